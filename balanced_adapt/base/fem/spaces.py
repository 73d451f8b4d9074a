"""Firedrake's function spaces, seen as maps between their coefficients and cell values.

*Local* coefficients are those of each cell, shaped (basis functions, cells).
"""

from __future__ import annotations

from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ..arrays.numbering import Numbering
from ..arrays.steps import Values, plain, step
from ..errors import UnsupportedError
from ..geometry import reference
from ..solvers.assembly import assemble
from ..solvers.solver import Solver
from .calculus import Geometry, pseudo_inverse, quadratic_form, to_degree

LAGRANGE = ("Lagrange", "Discontinuous Lagrange")
_FLUX = ("Raviart-Thomas", "Brezzi-Douglas-Marini")


class FluxRule:
    """The vectors at the points of a quadrature rule, by the Piola map of each cell."""

    def __init__(self, space: FluxSpace, points: np.ndarray, weights: np.ndarray) -> None:
        self.points, self.weights = points, weights[:, None]
        self.basis = reference.basis(space.degree, points).T @ space.table
        jacobian, size = space.geometry.stretch(points)
        self.piola, self._areas = jacobian * (space.senses / size), size / 2

    def vectors(self, local: Values) -> Values:
        return step(self._vectors, self._vectors_transpose, local)

    def load(self, vectors: Values) -> Values:
        """The integrals of vectors at the points against each basis function."""
        return step(self._vectors_transpose, self._vectors, vectors * (self.weights * self._areas))

    def _vectors(self, local: np.ndarray) -> np.ndarray:
        return np.einsum("drqc,rqc->dqc", self.piola, self.basis @ local)

    def _vectors_transpose(self, vectors: np.ndarray) -> np.ndarray:
        return (self.basis.mT @ np.einsum("drqc,dqc->rqc", self.piola, vectors)).sum(axis=0)

    def mass(self, factor: np.ndarray | float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """The weights and tables of the mass matrix, with a factor at the points."""
        products = np.einsum("rqi,sqj->rsqij", self.basis * self.weights, self.basis)
        weights, tables = quadratic_form(self.piola.swapaxes(0, 1), self._areas * factor, products)
        if weights.shape[1] == 1:
            tables = tables.sum(axis=1, keepdims=True)
        return np.concatenate(weights), np.concatenate(tables)

    def mass_solver(self, numbering: Numbering) -> Solver:
        return Solver(numbering, lambda: assemble(numbering, *self.mass()))


class FluxSpace:
    """Raviart-Thomas or Brezzi-Douglas-Marini vectors, whose normal component is continuous.

    On a curved cell the vectors are no polynomials, and cell values are a fit to them.
    """

    continuous = nodal = False

    def __init__(self, space: Any, geometry: Geometry) -> None:
        self.geometry, self.senses = geometry, geometry.senses
        self.degree = space.ufl_element().embedded_superdegree
        self.stream_degree = self.degree + (space.ufl_element().family() != "Raviart-Thomas")
        self.nodes = reference.lattice(self.degree)
        self.numbering = numbering_of(space, geometry, slice(None))
        self.table = tabulate(space, self.nodes)
        self.on_sides = np.array([*one_component(space).entity_dofs()[1].values()])
        """The basis functions that cross each side."""
        # Up to degree 2 the fit passes through every point, so that projecting it loses nothing.
        self.rule = FluxRule(self, *reference.mass_quadrature(self.degree))
        self._at_points = reference.basis(self.degree, self.rule.points).T
        self._fit = reference.inverse_mass(self.degree) @ (self._at_points * self.rule.weights).T

    def read(self, unknowns: Values) -> Values:
        return self.values(self.numbering.gather(unknowns))

    def values(self, local: Values) -> Values:
        return self._fit @ self.rule.vectors(local)

    def load(self, values: Values) -> Values:
        """The integrals of cell values against each basis function, in each cell."""
        return self.rule.load(self._at_points @ to_degree(values, self.degree))

    def project(self, values: Values) -> Values:
        return self._mass(self.numbering.add(self.load(values)))

    write = from_nodes = project

    @cached_property
    def _mass(self) -> Solver:
        return self.rule.mass_solver(self.numbering)

    def _at_nodes(self) -> FluxRule:
        return FluxRule(self, self.nodes, np.ones(len(self.nodes)))

    def to_exact(self, unknowns: np.ndarray) -> np.ndarray:
        """The true values at `nodes`."""
        return self._at_nodes().vectors(self.numbering.gather(unknowns))

    def from_exact(self, values: np.ndarray) -> np.ndarray:
        pulled = np.einsum("rdnc,dnc->rnc", pseudo_inverse(self._at_nodes().piola), values)
        return self.numbering.pick(
            np.linalg.pinv(np.concatenate(self.table)) @ np.concatenate(pulled)
        )


class LagrangeSpace:
    """Polynomials in each cell, continuous or not, with any number of components."""

    def __init__(self, space: Any, geometry: Geometry) -> None:
        self.geometry = geometry
        self.degree = space.ufl_element().degree()
        self.continuous = space.ufl_element().family() == "Lagrange"
        self.stream_degree = self.degree + 1
        """The highest degree of a streamfunction whose flow lies in the space."""
        table = tabulate(space, reference.lattice(self.degree))
        permutes = np.isin(table, (0, 1)).all() and (table.sum(axis=1) == 1).all()
        self.numbering = numbering_of(space, geometry, table.argmax(1) if permutes else slice(None))
        self._table = None if permutes else table
        self._inverse = None if permutes else np.linalg.inv(table)
        element = one_component(space).fiat_equivalent
        functionals = [each.get_point_dict() for each in element.dual_basis()]
        self.nodal = permutes or all(len(points) == 1 for points in functionals)
        """Whether each coefficient is the value at one of `nodes`."""
        self.nodes = reference.lattice(self.degree)
        if self.nodal and not permutes:
            self.nodes = np.array([next(iter(points)) for points in functionals])

    def read(self, unknowns: Values) -> Values:
        local = self.numbering.gather(unknowns)
        return local if self._table is None else self._table @ local

    def _local(self, values: Values) -> Values:
        return values if self._inverse is None else self._inverse @ values

    def write(self, values: Values) -> Values:
        """The coefficients of cell values that lie in the space."""
        return self.numbering.pick(self._local(to_degree(values, self.degree)))

    def from_nodes(self, values: Values) -> Values:
        """The coefficients for values at `nodes`. Cells that share a node are averaged."""
        return self.numbering.average(values if self.nodal else self._local(values))

    def to_exact(self, unknowns: np.ndarray) -> np.ndarray:
        """The values at `nodes`. For a nodal element they are its coefficients, bit for bit."""
        return self.numbering.gather(unknowns) if self.nodal else self.read(unknowns)

    def from_exact(self, values: np.ndarray) -> np.ndarray:
        return self.numbering.pick(values) if self.nodal else self.write(values)

    def project(self, values: Values) -> Values:
        """The coefficients of the field that is nearest to these cell values in L2."""
        if not self.continuous:
            return self.write(values)
        # Solving for a correction keeps constants exact, and saves iterations.
        values = to_degree(values, self.degree)
        guess = self.numbering.average(self._local(values))
        load = self.load(values - self.read(guess))
        return guess + self._mass(load, rounding(self.numbering, guess))

    def load(self, values: Values) -> Values:
        """The integrals of cell values against each basis function."""
        load = self.geometry.load(values, self.degree)
        return self.numbering.add(load if self._table is None else self._table.T @ load)

    @cached_property
    def _mass(self) -> Solver:
        table = reference.mass(self.degree, self.degree)
        if self._table is not None:
            table = self._table.T @ table @ self._table
        numbering, area = self.numbering, self.geometry.area
        return Solver(numbering, lambda: assemble(numbering, area[None], table[None]))


Space = LagrangeSpace | FluxSpace


def rounding(numbering: Numbering, unknowns: Values) -> float:
    """The norm of an error that is lost in the rounding of the smallest component."""
    squares = numbering.comm.allreduce((plain(unknowns) ** 2).sum(axis=-1))
    return 2e-15 * float(np.sqrt(np.min(squares)))


def make_space(space: Any, geometry: Geometry) -> Space:
    element = space.ufl_element()
    base = one_component(space)
    flux = element.family() in _FLUX and base is space.finat_element
    if not (flux or element.family() in LAGRANGE) or base.complex.is_macrocell():
        raise UnsupportedError(
            f"Fields in {element} cannot be transferred. Project them into a Lagrange (CG or DG), "
            "Raviart-Thomas or Brezzi-Douglas-Marini space first."
        )
    if element.embedded_superdegree > reference.MAX_DEGREE:
        raise UnsupportedError(
            f"{element} is of too high a degree. Use degree {reference.MAX_DEGREE} or less."
        )
    return (FluxSpace if flux else LagrangeSpace)(space, geometry)


def numbering_of(space: Any, geometry: Geometry, order: np.ndarray | slice) -> Numbering:
    ids = space.cell_node_map().values.T[order]
    if geometry.comm.size > 1:
        ids = space.dof_dset.scalar_lgmap.indices.take(ids)
    return Numbering(geometry.comm, ids, space.node_set.size)


def one_component(space: Any) -> Any:
    element = space.finat_element
    return getattr(element, "base_element", element)


def tabulate(space: Any, places: np.ndarray) -> np.ndarray:
    """The element's basis at reference places: (..., places, basis functions)."""
    return _tabulated(one_component(space), tuple(map(tuple, places)))


@lru_cache(256)
def _tabulated(element: Any, places: tuple[tuple[float, ...], ...]) -> np.ndarray:
    table = element.fiat_equivalent.tabulate(0, np.array(places))[0, 0]
    return reference.snap(np.moveaxis(table, 0, -1))
