"""Reads the elevation at fixed points, step by step."""

from collections.abc import Iterator, Sequence

import numpy as np
from firedrake import Function

from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.fields import mesh_of
from balanced_adapt.shallow_water.model import ShallowWater
from balanced_adapt.transfers.supermesh.shapes import Probe, Shapes

_ON_THE_SHORE = 1e-3  # how far a rounded point may lie inland, over the size of its cell
_MOST_READINGS = 200  # in a cycle


def probe_at(cells: Cells, points: np.ndarray) -> Probe:
    """Every rank reads every point."""
    return Probe(cells.comm, cells.count, Shapes.of(cells).locate(points, points))


def sizes_at(cells: Cells, points: np.ndarray) -> np.ndarray:
    """The longest sides of the cells that hold these points."""
    return probe_at(cells, points).in_cells(cells.longest_side[None]).astype(np.float32)


def require_in_water(cells: Cells, points: np.ndarray, flag: str, given: np.ndarray) -> None:
    gaps, rounding = np.full(len(points), np.inf), np.zeros(len(points))
    if np.isfinite(points).all():
        gaps = Shapes.of(cells).locate(points, points).distances
        rounding = _ON_THE_SHORE * sizes_at(cells, points)
    if len(dry := np.flatnonzero(gaps > rounding)):
        x, y = given[dry[0]]
        raise TransferError(
            f"{flag} {x:g} {y:g} lies {gaps[dry[0]]:,.0f} m from the water. Give a point in the "
            "sea, in the mesh file's coordinates."
        )


class Gauged(ShallowWater):
    """After each `advance`, ``readings`` has a row of the time and the elevations for each step."""

    gauges = np.empty((0, 2))
    readings: Sequence[Sequence[float]] = ()

    def let_waves_out(self, tags: tuple[int, ...]) -> None:
        self._radiating = tags

    def advance(self, duration: float) -> None:
        if not len(self.gauges):
            return super().advance(duration)
        (steps, dt), end, rows = self._steps_in(duration), self.time + duration, []
        for count in map(len, np.array_split(range(steps), min(steps, _MOST_READINGS))):
            super().advance(count * dt)
            rows.append(self.reading())
        self.time = rows[-1][0] = end
        self.readings = rows

    def reading(self) -> list[float]:
        cells = Cells.of(mesh_of(eta := self.fields[1]))
        probe = cells.derived(Gauged, lambda: probe_at(cells, self.gauges))
        return [self.time, *probe.in_cells(cells.read(eta)).tolist()]

    def forecast(self, duration: float) -> Iterator[Sequence[Function]]:
        self.gauges = self.gauges[:0]  # this is a copy, which the run never sees again
        return super().forecast(duration)
