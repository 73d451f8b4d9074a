"""Calculus on cell values, one cell at a time."""

from functools import cached_property, reduce
from math import prod
from operator import add

import numpy as np
from mpi4py import MPI

from ..arrays.derived import Deriving
from ..arrays.steps import Values, einsum, plain, reshaped, step
from ..errors import UnsupportedError
from ..geometry import reference, sphere
from ..geometry.triangulation import signed_areas
from ..parallel import extremes


class Box:
    """The bounding box of the points that all ranks hold."""

    def __init__(self, comm: MPI.Comm, points: np.ndarray) -> None:
        axes = points.reshape(-1, points.shape[-1]).T
        self.low, self.high = np.transpose([extremes(comm, x) for x in axes])
        self.empty = np.isinf(self.low[0])

    def __str__(self) -> str:
        return " to ".join(f"({', '.join(f'{x:g}' for x in end)})" for end in (self.low, self.high))


class Geometry(Deriving):
    """The flat triangles that this rank owns, with ``corners`` shaped (cells, 3, dimension).

    With three coordinates they lie on a sphere of some ``radius``, which for the plane is zero.
    """

    def __init__(self, comm: MPI.Comm, corners: np.ndarray) -> None:
        self.comm, self.corners = comm, corners
        self.count, _, self.dimension = corners.shape
        self.radius = _radius(comm, corners) if self.dimension == 3 else 0.0
        self.determinant = 2 * signed_areas(corners)
        self.area = abs(self.determinant) / 2
        u, v = self.jacobian().swapaxes(0, 1)
        self.longest_side = np.sqrt(np.maximum.reduce([dot(x, x) for x in (u, v, v - u)]))

    @property
    def shadows(self) -> np.ndarray:
        """The areas of the surface that the cells cover."""
        return self.radius**2 * sphere.solid_angles(self.corners) if self.radius else self.area

    @property
    def senses(self) -> np.ndarray:
        """One where the corners run anticlockwise about the vertical, and otherwise minus one."""
        return np.sign(self.determinant)

    @cached_property
    def box(self) -> Box:
        return Box(self.comm, self.corners)

    @cached_property
    def periods(self) -> np.ndarray:
        """The period in x and in y, or zero."""
        return np.zeros(self.dimension)

    @cached_property
    def has_slivers(self) -> bool:
        """Whether any cell is over 30 times as long as it is wide."""
        return bool(self.comm.allreduce(int((self.longest_side**2 > 60 * self.area).any())))

    def jacobian(self) -> np.ndarray:
        """Shaped (direction in space, reference direction, cells)."""
        by_axis = np.ascontiguousarray(self.corners.T)
        return by_axis[:, 1:] - by_axis[:, :1]

    def stretch(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The true `jacobian` and the size of its determinant, with an axis for reference places.

        That is the last but one, and has length one if the cells are flat.
        """
        return self.jacobian()[:, :, None], abs(self.determinant)[None]

    @cached_property
    def inverse_jacobian(self) -> np.ndarray:
        """Shaped (reference direction, direction in space, cells)."""
        if self.radius:
            return pseudo_inverse(self.jacobian())
        (a, b), (c, d) = self.jacobian()
        return np.array([[d, -b], [-c, a]]) / self.determinant

    def points(self, places: np.ndarray, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Where these reference places lie in each cell: (places, cells, dimension)."""
        origin, first, second = self.corners[cells].transpose(1, 0, 2)
        x, y = places.T[:, :, None, None]
        return sphere.onto(origin + (x * (first - origin) + y * (second - origin)), self.radius)

    def perpendicular(self, vector: Values) -> Values:
        """z x u, where z is the vertical."""
        if not self.radius:
            return step(
                lambda x: np.array([-x[1], x[0]]), lambda y: np.array([y[1], -y[0]]), vector
            )
        u, v = self.jacobian().swapaxes(0, 1)
        up = (np.cross(u, v, axis=0) * self.senses / abs(self.determinant))[:, None]
        return step(lambda x: np.cross(up, x, axis=0), lambda y: np.cross(y, up, axis=0), vector)

    def gradient(self, scalar: Values) -> Values:
        table = reference.derivative(reference.degree_of(scalar.shape[-2]))
        local = reshaped(np.concatenate(table) @ scalar, (2, table.shape[1], self.count))
        return einsum("rdc,rnc->dnc", self.inverse_jacobian, local)

    def basis_hessians(self) -> np.ndarray:
        """The four second derivatives of each P2 basis function: (4, nodes, cells)."""
        table = np.einsum("ri,sin->rsn", reference.derivative(1)[:, 0], reference.derivative(2))
        inverse = self.inverse_jacobian
        return np.einsum("rsn,rac,sbc->abnc", table, inverse, inverse).reshape(4, 6, self.count)

    def load(self, values: Values, degree: int) -> Values:
        """The integrals of a field against each basis function of this degree."""
        return (reference.mass(degree, reference.degree_of(values.shape[-2])) @ values) * self.area

    def gradient_load(self, vector: Values, degree: int) -> Values:
        """The integrals of a vector field against the gradient of each basis function."""
        table = np.concatenate(reference.derivative(degree))
        local = einsum("rdc,dnc->rnc", self.inverse_jacobian, self.load(vector, degree - 1))
        return table.T @ reshaped(local, (len(table), self.count))

    def stiffness(
        self, degree: int, weight: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The weights and tables of the cell matrices of (weight grad u, grad v)."""
        table, factors = reference.derivative(degree), [1.0] if weight is None else weight
        masses = reference.weighted_mass(degree - 1, reference.degree_of(len(factors)))
        products = np.einsum("rni,knm,smj->rskij", table, masses, table)
        weights, tables = quadratic_form(self.inverse_jacobian, self.area, products)
        if weight is not None:
            weights = (weights[:, None] * weight).reshape(3 * len(weight), self.count)
        return weights, np.concatenate(tables)

    def weights(self, degree: int) -> np.ndarray:
        """The integral of each basis function over each cell."""
        return reference.mass(degree, 0) * self.area

    def integrals(self, values: np.ndarray) -> np.ndarray:
        """The integral over each cell."""
        return self.load(values, 0)[..., 0, :]

    def squares(self, values: Values) -> np.ndarray:
        """The integral of the square over each cell."""
        values = plain(values)
        degree = reference.degree_of(values.shape[-2])
        rows = values.reshape(prod(values.shape[:-2]), *values.shape[-2:])
        return np.einsum("knc,knc->c", rows, reference.mass(degree, degree) @ rows) * self.area

    def total(self, per_cell: np.ndarray) -> float:
        return self.comm.allreduce(float(per_cell.sum()))

    def integral(self, values: np.ndarray) -> float:
        return self.total(self.integrals(values))

    def mean(self, values: np.ndarray) -> float:
        return self.integral(values) / self.total(self.area)

    def norm(self, values: Values) -> float:
        return float(np.sqrt(self.total(self.squares(values))))


def _radius(comm: MPI.Comm, corners: np.ndarray) -> float:
    least, greatest = extremes(comm, np.sqrt(dot(corners.T, corners.T)))
    if not least > (1 - 2 * sphere.ROUGHNESS) * greatest:
        raise UnsupportedError(
            "A mesh lies on a surface in 3D that is not a sphere about the origin. Its vertices "
            f"are {least:.9g} to {greatest:.9g} from there. Move them onto one, or onto a plane "
            "with two coordinates."
        )
    return float(f"{(least + greatest) / 2:.13g}")  # so that remeshing does not let it drift


def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Along the first axis."""
    return np.einsum("d...,d...->...", first, second)


def pseudo_inverse(matrices: np.ndarray) -> np.ndarray:
    """Of matrices shaped (rows, 2, ...)."""
    u, v = matrices.swapaxes(0, 1)
    # Each column less its part along the other, which keeps the digits of a sliver.
    across = u - v * (dot(u, v) / dot(v, v)), v - u * (dot(u, v) / dot(u, u))
    return np.array([each / dot(each, own) for each, own in zip(across, (u, v), strict=True)])


def quadratic_form(
    rows: np.ndarray, scale: np.ndarray, products: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Weights and tables for the sum over r, s of scale (rows[r] . rows[s]) products[r, s]."""
    u, v = rows
    weights = np.array([dot(u, u), dot(u, v), dot(v, v)]) * scale
    return weights, np.array([products[0, 0], products[0, 1] + products[1, 0], products[1, 1]])


def to_degree(values: Values, degree: int) -> Values:
    """Project cell values onto another degree in each cell."""
    old = reference.degree_of(values.shape[-2])
    return values if old == degree else reference.projection(old, degree) @ values


def weighted(values: Values, weight: np.ndarray) -> Values:
    """A field times a scalar weight, projected in each cell onto the field's own degree."""
    degree = reference.degree_of(values.shape[-2])
    masses = reference.weighted_mass(degree, reference.degree_of(len(weight)))
    tables = reference.inverse_mass(degree) @ masses
    terms = (table @ values * factor for table, factor in zip(tables, weight, strict=True))
    return reduce(add, terms)


def inverses(matrices: np.ndarray) -> np.ndarray:
    """Of matrices shaped (n, n, cells). Those that are singular give values that are not finite."""
    if len(matrices) != 3:
        try:
            return np.linalg.inv(matrices.T).T
        except np.linalg.LinAlgError:
            return np.full_like(matrices, np.nan)
    # For the usual size, cofactors are ten times as quick. Scaled, their products stay in range.
    with np.errstate(all="ignore"):
        scale = 1 / abs(matrices[0]).sum(axis=0)
        a = np.ascontiguousarray(matrices) * scale
        pairs = (1, 2), (2, 0), (0, 1)
        minors = np.array(
            [[a[i, k] * a[j, m] - a[i, m] * a[j, k] for i, j in pairs] for k, m in pairs]
        )
        return minors * (scale / (a[0] * minors[:, 0]).sum(axis=0))


def ratio(top: np.ndarray | float, bottom: np.ndarray) -> np.ndarray:
    """Zero where the bottom is not positive."""
    return np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom > 0)
