"""Reads a model's fields at fixed points, on whichever mesh they lie."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from firedrake import Function

from balanced_adapt.base.arguments.fields import is_state
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.extrusion import common_plan, is_extruded
from balanced_adapt.base.fem.fields import is_real, mesh_of
from balanced_adapt.base.geometry import sphere
from balanced_adapt.files.runs import netcdf
from balanced_adapt.transfers.supermesh.shapes import NUDGE, Places, Probe, Shapes

_ON_THE_SHORE = 1e-3  # how far a rounded point may lie inland, over the size of its cell
_ASLANT = np.array([0.7213, 0.5417, 0.4316])  # along no edge that a mesh is likely to have


class FlatFields:
    """The fields that are recorded at points: the flow and the scalars, unless they have layers."""

    def __init__(self, fields: Sequence[Function], bed: Function | None = None) -> None:
        """With a ``bed``, there is no water where that lies above the elevation."""
        self.cells = Cells.of(common_plan(fields))
        self.has_flow = is_state(fields) and not is_extruded(mesh_of(fields[0]))
        flow = fields[:2] if self.has_flow else ()
        rest = fields[2:] if is_state(fields) else fields
        flat = (x for x in rest if not (x.ufl_shape or is_real(x) or is_extruded(mesh_of(x))))
        self._fields, self._bed = [*flow, *flat], bed

    def labels(self, given: Any) -> dict[str, dict[str, str]]:
        """For each row that a `Sampler` gives. ``given`` has the user's, by a field's name."""
        found = {}
        if self.has_flow:
            of_axis = netcdf.velocity_on_sphere if self.cells.radius else netcdf.velocity
            found = {f"velocity_{axis}": of_axis(axis) for axis in "xy"}
            found["elevation"] = netcdf.ELEVATION
        for each in self._fields[2 * self.has_flow :]:
            name = netcdf.variable_name(each.name(), found)
            found[name] = {"long_name": each.name(), **given.get(each.name(), {})}
        return found

    def moment(self, time: float, known: Sequence[np.ndarray] = ()) -> "Moment":
        """The cell values of the first fields may be ``known`` already."""
        values = [*known, *map(self.cells.read, self._fields[len(known) :])]
        bed = None if self._bed is None else self.cells.read(self._bed)
        return Moment(time, self.cells, values, bed)


class Moment(NamedTuple):
    time: float
    cells: Cells
    values: list[np.ndarray]
    bed: np.ndarray | None


class Sampler:
    """Collective, and each rank has points of its own. Where the ground is dry it reads NaN."""

    def __init__(self, points: np.ndarray, has_land: bool = False) -> None:
        """Unless there ``has_land`` among them, a point off the mesh reads the nearest water."""
        self.points, self._has_land = points, has_land
        self._cells: Cells | None = None

    def __call__(self, moment: Moment) -> np.ndarray:
        """A row for each component of each field."""
        if moment.cells is not self._cells:
            self._locate(moment.cells)
        read = [self._probe.in_cells(each) for each in moment.values]
        if read[0].ndim == 2 and moment.cells.radius:
            read[0] = np.einsum("dp,drp->rp", read[0], self._east_north)
        rows = np.vstack(read)
        if moment.bed is not None:
            rows[:, self._probe.in_cells(moment.bed) + rows[2] <= 0] = np.nan
        if not self._has_land:
            return rows
        every = np.full((len(rows), len(self.points)), np.nan)
        every[:, self._is_wet] = rows
        return every

    def _locate(self, cells: Cells) -> None:
        # A point on an edge reads the same side of a jump, however the cells are numbered.
        nudge = NUDGE * np.sqrt(cells.total(cells.area) / cells.comm.allreduce(cells.count))
        scouts = sphere.onto(self.points + nudge * _ASLANT[: cells.dimension], cells.radius)
        places = Shapes.of(cells).locate(self.points, scouts)
        self._is_wet = (places.distances <= 10 * nudge) | (not self._has_land)
        self._probe = Probe(cells.comm, cells.count, Places(*(x[self._is_wet] for x in places)))
        if cells.radius:
            self._east_north = sphere.east_north(self.points[self._is_wet])
        self._cells = cells


def probe_at(cells: Cells, points: np.ndarray) -> Probe:
    return Probe(cells.comm, cells.count, Shapes.of(cells).locate(points, points))


def sizes_at(cells: Cells, points: np.ndarray) -> np.ndarray:
    """The longest sides of the cells that hold these points."""
    return _sizes(cells, probe_at(cells, points))


def _sizes(cells: Cells, probe: Probe) -> np.ndarray:
    return probe.in_cells(cells.longest_side[None]).astype(np.float32)


def require_in_water(cells: Cells, points: np.ndarray, names: Sequence[str]) -> None:
    """Every rank gives every point."""
    gaps, rounding = np.full(len(points), np.inf), np.zeros(len(points))
    if np.isfinite(points).all():
        places = Shapes.of(cells).locate(points, points)
        gaps = places.distances
        rounding = _ON_THE_SHORE * _sizes(cells, Probe(cells.comm, cells.count, places))
    if len(dry := np.flatnonzero(gaps > rounding)):
        raise TransferError(
            f"{names[dry[0]]} lies {gaps[dry[0]]:,.0f} m from the water. Give a point in the sea, "
            "in the coordinates of the mesh."
        )
