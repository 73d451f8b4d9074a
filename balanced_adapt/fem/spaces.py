"""Firedrake's function spaces, seen as maps between their coefficients and cell values."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ..arrays.numbering import Numbering
from ..arrays.steps import Values, plain
from ..errors import TransferError
from ..geometry import reference
from ..solvers.assembly import assemble
from ..solvers.solver import Solver
from .calculus import Geometry, to_degree
from .flux import FluxSpace
from .tables import numbering_of, one_component, tabulate

LAGRANGE = ("Lagrange", "Discontinuous Lagrange")
_FLUX = ("Raviart-Thomas", "Brezzi-Douglas-Marini")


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
        raise TransferError(
            f"Fields in {element} cannot be transferred. Project them into a Lagrange (CG or DG), "
            "Raviart-Thomas or Brezzi-Douglas-Marini space first."
        )
    if element.embedded_superdegree > reference.MAX_DEGREE:
        raise TransferError(
            f"{element} is of too high a degree. Use degree {reference.MAX_DEGREE} or less."
        )
    return (FluxSpace if flux else LagrangeSpace)(space, geometry)
