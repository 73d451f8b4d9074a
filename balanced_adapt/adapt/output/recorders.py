"""What a run records at every step: its gauges, its statistics and its regular grid.

Each opens its file when it is made, and goes on from it if the run has a ``history``. It gets a
`note` of each step, and a `commit` before each state is saved. All of this is collective.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.meshes import piece_from
from balanced_adapt.base.geometry import sphere
from balanced_adapt.base.notices import warn
from balanced_adapt.base.parallel import concatenated, extremes, on_root, on_root_for_all
from balanced_adapt.base.pieces.exchange import share
from balanced_adapt.base.pieces.listing import Listing
from balanced_adapt.files.runs import series, statistics
from balanced_adapt.files.runs.holding import HeldFolder
from balanced_adapt.files.runs.state import read_state
from balanced_adapt.transfers.water.bed import depth_on

from .sampling import FlatFields, Moment, Sampler

_ROUND_THE_GLOBE = 270  # degrees of longitude


class Start(NamedTuple):
    """What the recorders of a run begin with. None keeps it, since it holds a mesh."""

    comm: MPI.Comm
    folder: HeldFolder
    header: series.Header
    history: series.History
    moment: Moment  # the run's first, or the last of its history


class GaugeRecorder:
    def __init__(self, start: Start, names: list[str], points: np.ndarray) -> None:
        self._comm, self._folder, self._header, history, first = start
        self._sampler = Sampler(points[: 0 if start.comm.rank else None])
        self._rows: list[tuple[float, np.ndarray]] = []
        places = sphere.to_degrees(points) if start.header.radius else points
        path = start.folder.present.gauges
        on_root(start.comm, lambda: series.open_gauges(path, names, places, start.header, history))
        if not history:
            self.note(first)

    def note(self, moment: Moment) -> None:
        self._rows.append((moment.time, self._sampler(moment)))

    def commit(self, index: int, moment: Moment) -> None:
        if self._rows:
            (times, rows), self._rows = zip(*self._rows, strict=True), []
            values = dict(zip(self._header.labels, np.swapaxes(rows, 0, 1), strict=True))
            on_root(self._comm, lambda: series.append(self._folder.present.gauges, times, values))


class GridRecorder:
    """Square cells, ``size`` of them along the longer side of the sea."""

    def __init__(self, start: Start, cells: Cells, size: int, every: float | None) -> None:
        """If the file is of no use, it is made again from the earlier states."""
        comm, folder, header, history, first = start
        self._comm, self._folder, self._labels, self._every = comm, folder, header.labels, every
        self._origin, self._time = history[0]["time"] if history else first.time, first.time
        path = folder.present.grid
        kept = on_root_for_all(comm, lambda: series.growing_axes(path, size)) if history else None
        x, y = self._axes = kept or _axes(cells, size)
        points = np.stack(np.meshgrid(x, y[share(len(y), comm.rank, comm.size)]), -1).reshape(-1, 2)
        points = sphere.from_degrees(points, header.radius) if header.radius else points
        self._sampler = Sampler(points, has_land=True)
        if kept:
            on_root(comm, lambda: series.cut(path, history[-1]["time"]))
            return
        # Under another name, so that a kill leaves no file that lacks some of the states.
        draft = path.with_name(f".{path.stem}.0.partial.nc")
        on_root(comm, lambda: series.create_grid(draft, self._axes, header))
        for moment in _earlier_moments(start):
            self._append(draft, moment)
        on_root(comm, lambda: draft.replace(path))

    def note(self, moment: Moment) -> None:
        if self._every:
            since = np.array([self._time, moment.time]) - self._origin
            before, after = np.floor(since / self._every + 1e-9)
            if after > before:
                self._append(self._folder.present.grid, moment)
        self._time = moment.time

    def commit(self, index: int, moment: Moment) -> None:
        if not (self._every and index):
            self._append(self._folder.present.grid, moment)

    def _append(self, path: Path, moment: Moment) -> None:
        rows, shape = concatenated(self._comm, self._sampler(moment).T), map(len, self._axes[::-1])

        def append() -> None:
            records = rows.T.reshape(len(self._labels), 1, *shape)
            series.append(path, [moment.time], dict(zip(self._labels, records, strict=True)))

        on_root(self._comm, append)


def _earlier_moments(start: Start) -> Iterator[Moment]:
    for row in start.history:
        state = read_state(start.folder.present.state(row["index"]), comm=start.comm)
        bed = None if start.moment.bed is None else depth_on(state.depth, state.mesh)
        moment = FlatFields(state.fields, bed).moment(state.time)
        yield moment._replace(values=moment.values[: len(start.moment.values)])


def _axes(cells: Cells, size: int) -> list[np.ndarray]:
    corners = cells.corners.reshape(-1, cells.dimension)
    low, high = extremes(cells.comm, sphere.to_degrees(corners) if cells.radius else corners, 0)
    if cells.radius and high[0] - low[0] > _ROUND_THE_GLOBE:
        low, high = np.array([[-180.0, -90.0], [180.0, 90.0]])
    spacing = (high - low).max() / size
    counts = np.maximum(np.round((high - low) / spacing), 1).astype(int)
    return [
        middle + spacing * (np.arange(count) - (count - 1) / 2)
        for middle, count in zip((low + high) / 2, counts, strict=True)
    ]


class StatisticsRecorder:
    """Each rank has a share of the vertices. A dry moment counts for nothing."""

    def __init__(self, start: Start, cells: Cells, arrival: float) -> None:
        comm, folder, header, history, first = start
        self._comm, self._folder, self._header, self._arrival = comm, folder, header, arrival
        self._has_flow = "elevation" in header.labels and "velocity_x" in header.labels
        self._scalars = list(header.labels)[2 * self._has_flow :]
        path = folder.present.statistics
        has_file = bool(history) and on_root_for_all(comm, path.exists)
        totals = statistics.load(comm, path) if has_file else None
        if totals and totals.span[1] == history[-1]["time"]:
            self._totals, self._sampler = totals, Sampler(totals.vertices)
            return
        if totals:
            warn(comm, f"{path} does not end with the last state, so it starts afresh from there.")
        mesh = Listing(piece_from(cells)).tables
        self._sampler, count = Sampler(mesh.vertices), len(mesh.vertices)
        sums = {x: np.full(count, np.nan) for x in self._labels() if not x.endswith("_mean")}
        sums |= {f"{name}_sum": np.zeros(count) for name in self._scalars}
        sums["wet_time"] = np.zeros(count)
        if self._has_flow:
            sums["first_elevation"] = self._sampler(first)[2]
        self._totals = statistics.Totals(mesh.vertices, mesh.triangles, sums, (first.time,) * 2)
        self.note(first)

    def note(self, moment: Moment) -> None:
        rows, sums, (start, last) = self._sampler(moment), self._totals.sums, self._totals.span
        self._totals = self._totals._replace(span=(start, moment.time))
        step, scalars = moment.time - last, rows[2 * self._has_flow :]
        is_wet = True if moment.bed is None else ~np.isnan(scalars[0])
        if self._has_flow:
            self._note_flow(moment.time, rows[:3], is_wet)
        np.add(sums["wet_time"], step, out=sums["wet_time"], where=is_wet)
        for name, values in zip(self._scalars, scalars, strict=True):
            highest, total = sums[f"{name}_max"], sums[f"{name}_sum"]
            np.fmax(highest, values, out=highest)
            np.add(total, step * values, out=total, where=is_wet)

    def _note_flow(self, time: float, flow: np.ndarray, is_wet: Any) -> None:
        # A comparison with NaN is false, so the first water counts as higher, and as arriving.
        sums, (u, v, level) = self._totals.sums, flow
        sums["elevation_max_time"][is_wet & ~(level <= sums["elevation_max"])] = time
        sums["elevation_min_time"][is_wet & ~(level >= sums["elevation_min"])] = time
        has_moved = is_wet & ~(abs(level - sums["first_elevation"]) <= self._arrival)
        sums["arrival_time"][has_moved & np.isnan(sums["arrival_time"])] = time
        np.fmin(sums["elevation_min"], level, out=sums["elevation_min"])
        np.fmax(sums["speed_max"], np.sqrt(u * u + v * v), out=sums["speed_max"])

    def _labels(self) -> dict[str, dict[str, str]]:
        def of(name: str, word: str) -> dict[str, str]:
            own = self._header.labels[name]
            return {
                **own,
                "long_name": f"{word} {own['long_name']}",
                "cell_methods": f"time: {word}",
            }

        found = {f"{name}_max": of(name, "maximum") for name in self._scalars}
        found |= {f"{name}_mean": of(name, "mean") for name in self._scalars}
        if not self._has_flow:
            return found
        speed = {"long_name": "maximum speed", "units": "m s-1", "cell_methods": "time: maximum"}
        times = {
            "elevation_max_time": "time of the maximum elevation",
            "elevation_min_time": "time of the minimum elevation",
            "arrival_time": f"time at which the level first moved by {self._arrival:g} m",
        }
        found |= {"elevation_min": of("elevation", "minimum"), "speed_max": speed}
        return found | {name: {"long_name": text, "units": "time"} for name, text in times.items()}

    def commit(self, index: int, moment: Moment) -> None:
        sums, labels = self._totals.sums, self._labels()
        wet_time = np.where(sums["wet_time"] > 0, sums["wet_time"], np.nan)
        every = sums | {f"{name}_mean": sums[f"{name}_sum"] / wet_time for name in self._scalars}
        path, header = (
            self._folder.present.coming_statistics(index),
            self._header._replace(labels=labels),
        )
        statistics.save(self._comm, path, self._totals, every, header)
