"""Raviart-Thomas and Brezzi-Douglas-Marini vectors, whose normal component is continuous.

*Local* coefficients are those of each cell, shaped (basis functions, cells).
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ..arrays.numbering import Numbering
from ..arrays.steps import Values, step
from ..geometry import reference
from ..solvers.assembly import assemble
from ..solvers.solver import Solver
from .calculus import Geometry, pseudo_inverse, quadratic_form, to_degree
from .tables import numbering_of, one_component, tabulate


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
    """On a curved cell the vectors are no polynomials, and cell values are a fit to them."""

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
