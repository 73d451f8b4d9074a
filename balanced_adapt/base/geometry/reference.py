"""Polynomials on the reference triangle (0, 0), (1, 0), (0, 1).

Every field is handled as *cell values*: an array shaped (..., nodes, cells) of its values at
the equally spaced lattice of its degree, in each cell that this rank owns. Integrals here are
means over the triangle.
"""

from functools import cache

import numpy as np
from FIAT.quadrature_schemes import create_quadrature
from FIAT.reference_element import UFCTriangle
from numpy.polynomial import Polynomial

MAX_DEGREE = 10
SIDE_ENDS = np.array([[1, 2], [0, 2], [0, 1]])
"""The corners at the ends of each side. Side i lies opposite corner i."""


@cache
def degree_of(nodes: int) -> int:
    return round((np.sqrt(8 * nodes + 1) - 3) / 2)


@cache
def _indices(degree: int) -> np.ndarray:
    steps = range(degree + 1)
    return np.array([(degree - i - j, i, j) for j in steps for i in steps if i + j <= degree])


def lattice(degree: int) -> np.ndarray:
    return _indices(degree)[:, 1:] / degree if degree else np.full((1, 2), 1 / 3)


def side_nodes(degree: int) -> np.ndarray:
    """The nodes along each side, from its first end to its second."""
    return np.array([np.flatnonzero(_indices(degree)[:, side] == 0) for side in range(3)])


def barycentric(points: np.ndarray) -> np.ndarray:
    return np.array([1 - points[:, 0] - points[:, 1], points[:, 0], points[:, 1]])


def basis(degree: int, points: np.ndarray) -> np.ndarray:
    """The lattice's Lagrange basis, shaped (nodes, points)."""
    scaled = degree * barycentric(points)
    factors = [np.ones_like(scaled)]
    for i in range(degree):
        factors.append(factors[-1] * (scaled - i) / (i + 1))
    return np.array([factors[a][0] * factors[b][1] * factors[c][2] for a, b, c in _indices(degree)])


def side_basis(degree: int, positions: np.ndarray) -> np.ndarray:
    """The basis along a side, at positions from 0 to 1."""
    return basis(degree, np.column_stack([positions, np.zeros_like(positions)]))[: degree + 1]


@cache
def side_quadrature(points: int) -> tuple[np.ndarray, np.ndarray]:
    positions, weights = np.polynomial.legendre.leggauss(points)
    return (positions + 1) / 2, weights / 2


@cache
def side_mass(degree: int) -> np.ndarray:
    positions, weights = side_quadrature(degree + 1)
    values = side_basis(degree, positions)
    return (values * weights) @ values.T


@cache
def quadrature(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights that are exact to rounding for polynomials of this degree."""
    if degree <= 4:
        # FIAT lists this rule to 15 digits, which would show in the volume.
        root = np.sqrt(38 - 44 * np.sqrt(0.4))
        spread = np.sqrt(213125 - 53320 * np.sqrt(10))
        orbits = (8 - np.sqrt(10) + np.array([root, -root])) / 18
        points = [p for a in orbits for p in ((a, a), (a, 1 - 2 * a), (1 - 2 * a, a))]
        return np.array(points), np.repeat((620 + np.array([spread, -spread])) / 3720, 3)
    rule = create_quadrature(UFCTriangle(), degree, "canonical")
    return np.array(rule.get_points()), 2 * np.array(rule.get_weights())


def mass_quadrature(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Few points, with positive weights, that are exact for this degree's mass matrix."""
    if degree > 1:
        return quadrature(2 * degree)
    points = lattice(degree) / 2 + 1 / 6
    return points, np.full(len(points), 1 / len(points))


def snap(matrix: np.ndarray) -> np.ndarray:
    """Remove the rounding from entries that are whole numbers."""
    return np.where(abs(matrix - matrix.round()) < 1e-13, matrix.round(), matrix)


@cache
def mass(rows: int, columns: int) -> np.ndarray:
    """The mass matrix between the bases of two degrees."""
    points, weights = quadrature(rows + columns)
    return (basis(rows, points) * weights) @ basis(columns, points).T


@cache
def weighted_mass(degree: int, weight_degree: int) -> np.ndarray:
    """One mass matrix for each basis function of the weight."""
    points, weights = quadrature(2 * degree + weight_degree)
    values = basis(degree, points)
    return np.einsum("kp,ip,jp->kij", basis(weight_degree, points) * weights, values, values)


@cache
def inverse_mass(degree: int) -> np.ndarray:
    return np.linalg.inv(mass(degree, degree))


@cache
def projection(old: int, new: int) -> np.ndarray:
    """Projects cell values to another degree. It is exact when the degree does not fall."""
    if new >= old:
        return snap(basis(old, lattice(new)).T)
    return inverse_mass(new) @ mass(new, old)


@cache
def derivative(degree: int) -> np.ndarray:
    """Takes cell values to those of d/dx and d/dy, one degree lower: (2, nodes, nodes)."""
    factors = [Polynomial([1.0])]
    for i in range(degree):
        factors.append(factors[-1] * Polynomial([-i, degree]) / (i + 1))
    where = barycentric(lattice(max(degree - 1, 0)))
    columns = []
    for index in _indices(degree):
        a, b, c = (factors[i](z) for i, z in zip(index, where, strict=True))
        da, db, dc = (factors[i].deriv()(z) for i, z in zip(index, where, strict=True))
        columns.append([(a * db - da * b) * c, (a * dc - da * c) * b])
    return snap(np.moveaxis(np.array(columns), 0, -1))
