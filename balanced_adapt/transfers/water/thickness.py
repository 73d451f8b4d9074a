"""Water and tracers in a column whose thickness is any expression, as with wetting and drying.

Integrals are Firedrake's, by its default quadrature, so they are the ones that a model reports.
"""

from functools import cached_property
from typing import Any

import numpy as np
from firedrake import Function, FunctionSpace, TestFunction, assemble, derivative, dx

from balanced_adapt.base.fem.basins import is_continuous
from balanced_adapt.base.fem.calculus import ratio, to_degree
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.geometry import reference

from ..supermesh.bounds import limit_to, spread, value_range
from ..supermesh.supermesh import Supermesh
from .bodies import WaterBodies


class Columns:
    """The thickness of the water on both meshes of a transfer. Every method is collective."""

    def __init__(self, supermesh: Supermesh, old: Any, new: Any) -> None:
        self._supermesh, self._thicknesses = supermesh, (old, new)
        self._cells = supermesh.donor, supermesh.target
        self._water = WaterBodies.of(supermesh)
        self._totals, self._bodies = self._water.totals, self._water.of_cells

    def volumes(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of each body of water, before and after."""
        return self._totals(0, self._loads(0, 0)), self._totals(1, self._loads(1, 0))

    def restore_volume(self, elevation: Function, open_tags: tuple[int, ...]) -> None:
        """Shift this elevation, on which the new thickness depends, in each closed basin."""
        one = Function(elevation.function_space()).assign(1)

        def measure() -> tuple[np.ndarray, np.ndarray]:
            return self._loads(1, 0), self._loads(1, 0, lambda x: derivative(x, elevation, one))

        water = WaterBodies.of(self._supermesh, is_continuous(elevation))
        water.restore_volume(elevation, open_tags, self._loads(0, 0), measure)

    def restore_tracer(self, old: Function, new: Function, bounded: bool) -> None:
        """Give a concentration that has been moved the mass that it had.

        Water that the transfer added or took away counts with the concentration where that was.
        So mass is kept whenever volume is, and a uniform tracer stays uniform either way.
        """
        donor, cells = self._cells
        low, high = value_range(donor, old)
        if bounded:
            limit_to(cells, new, low, high)
        before, values = donor.read(old), cells.read(new)
        loads = [
            self._loads(i, reference.degree_of(len(x))) for i, x in enumerate((before, values))
        ]
        wanted = self._totals(0, loads[0] * before) + self._added(to_degree(values, 0))
        values = spread(
            values, wanted, lambda x: self._totals(1, loads[1] * x), self._bodies[1], low, high
        )
        cells.write(new, values)

    def restore_content(self, old: Function, new: Function, bounded: bool) -> None:
        """Like `restore_tracer`, for a field that is the concentration times the thickness."""
        donor, cells = self._cells
        before, values = donor.read(old), cells.read(new)
        degrees = [reference.degree_of(len(x)) for x in (before, values)]
        loads = [self._loads(i, degree) for i, degree in enumerate(degrees)]
        was, now = (
            reference.inverse_mass(degree) @ (load / each.area)
            for degree, load, each in zip(degrees, loads, self._cells, strict=True)
        )
        space = cells.space(new.function_space())
        carried = space.read(space.project(self._supermesh.project([was], degrees[1:])[0]))
        concentration = ratio(to_degree(values, 0), to_degree(carried, 0))
        change = space.read(space.project(concentration * (now - carried)))
        cells.write(new, values + change)
        if bounded:
            low, high = value_range(donor, old)
            slack = cells.comm.allreduce(abs(change).max(initial=0), max)
            limit_to(
                cells, new, max(low - slack, 0 * low) if low >= 0 else low - slack, high + slack
            )
        values = cells.read(new)
        wanted = self._totals(0, donor.integrals(before)) + self._added(concentration)
        missing = wanted - self._totals(1, cells.integrals(values))
        shares = ratio(missing, self._totals(1, cells.integrals(abs(values))))
        cells.write(new, values + shares[self._bodies[1]] * abs(values))

    def _added(self, concentration: np.ndarray) -> np.ndarray:
        """The tracer in the water that each body has gained."""
        cells = self._cells[1]
        weights = abs(self._loads(1, 0)[0] - self._carried * cells.area) + 1e-30 * cells.area
        typical = ratio(self._totals(1, weights * concentration), self._totals(1, weights))
        before, after = self.volumes()
        return typical * (after - before)

    @cached_property
    def _carried(self) -> np.ndarray:
        """The old thickness, averaged over each new cell."""
        thickness = reference.inverse_mass(1) @ (self._loads(0, 1) / self._cells[0].area)
        return self._supermesh.project([thickness], [0])[0][0]

    def _loads(self, side: int, degree: int, change: Any = None) -> np.ndarray:
        """The thickness's integral against each of a cell's basis functions."""
        cells: Cells = self._cells[side]
        variant = {"variant": "equispaced"} if degree else {}
        space = FunctionSpace(cells.mesh(), "DG", degree, **variant)
        form = self._thicknesses[side] * TestFunction(space) * dx
        return cells.read(assemble(change(form) if change else form), space)
