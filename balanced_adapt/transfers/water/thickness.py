"""Water and tracers in a column whose thickness is any expression, as with wetting and drying.

Integrals are Firedrake's, by its default quadrature, so they are the ones that a model reports.
"""

from functools import cached_property
from typing import Any

import numpy as np
from firedrake import Function
from ufl import derivative

from balanced_adapt.base.fem.basins import is_continuous
from balanced_adapt.base.fem.calculus import ratio, to_degree
from balanced_adapt.base.fem.cells import loads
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
        growth = derivative(self._thicknesses[1], elevation, one)

        def measure() -> tuple[np.ndarray, np.ndarray]:
            return self._loads(1, 0), loads(self._cells[1], growth, 0)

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
        was = self._loads(0, reference.degree_of(len(before)))
        now = self._loads(1, reference.degree_of(len(values)))
        wanted = self._totals(0, was * before) + self._added(to_degree(values, 0))
        values = spread(
            values, wanted, lambda x: self._totals(1, now * x), self._bodies[1], low, high
        )
        cells.write(new, values)

    def restore_content(self, old: Function, new: Function, bounded: bool) -> None:
        """Like `restore_tracer`, for a field that is the concentration times the thickness."""
        donor, cells = self._cells
        before, values = donor.read(old), cells.read(new)
        was = self._thickness(0, reference.degree_of(len(before)))
        now = self._thickness(1, reference.degree_of(len(values)))
        space = cells.space(new.function_space())
        carried = space.read(space.project(self._supermesh.project([was], [space.degree])[0]))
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
        return self._supermesh.project([self._thickness(0, 1)], [0])[0][0]

    def _thickness(self, side: int, degree: int) -> np.ndarray:
        """As cell values."""
        return reference.inverse_mass(degree) @ (self._loads(side, degree) / self._cells[side].area)

    def _loads(self, side: int, degree: int) -> np.ndarray:
        return loads(self._cells[side], self._thicknesses[side], degree)
