"""One folder for a run of any model: states, diagnostics, gauges, statistics and a grid.

A state file is the last thing that a cycle writes. So after a kill, all else reaches at least as
far as the last state, and a resumed run cuts it back to that.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from inspect import signature
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from firedrake import Function
from firedrake.mesh import MeshGeometry
from mpi4py import MPI
from pyadjoint import no_annotations

from balanced_adapt.base.arguments.fields import check_types, checked_sources
from balanced_adapt.base.arguments.parameters import GRAVITY, number, places, positive
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.extrusion import plan_of
from balanced_adapt.base.fem.fields import is_on_sphere, listed, parts
from balanced_adapt.base.geometry import sphere
from balanced_adapt.base.parallel import on_root, on_root_for_all
from balanced_adapt.files.runs import netcdf, series
from balanced_adapt.files.runs.holding import HeldFolder
from balanced_adapt.files.runs.state import projection_of, read_state, write_state

from .diagnostics import measure
from .recorders import GaugeRecorder, GridRecorder, Start, StatisticsRecorder
from .sampling import FlatFields, require_in_water

Points = Mapping[str, Sequence[float]] | Sequence[Sequence[float]]
_OUR_ATTRIBUTES = "index", "time", "gauges", "thetis", "gusto", *series.DIAGNOSTICS
_ROUNDING = 1e-9


class Scene(NamedTuple):
    """A model at one time, as its output needs it."""

    fields: Sequence[Function]
    time: float
    keywords: Mapping[str, Any]  # of write_state: f, the depth, the date, the labels and so on
    save: Callable[..., None]  # takes a path, and crs, strategy and attributes
    bed: Function | None = None  # if the model wets and dries


def named_points(given: Points, mesh: MeshGeometry) -> dict[str, np.ndarray]:
    """A list is numbered from 1. On a sphere, a pair is a longitude and a latitude."""
    rows = list(given.values()) if isinstance(given, Mapping) else given
    in_degrees = is_on_sphere(mesh) and {np.size(each) for each in rows} == {2}
    points = places("gauges", rows, 2 if in_degrees else mesh.geometric_dimension)
    points = sphere.from_degrees(points, Cells.of(mesh).radius) if in_degrees else points
    names = given if isinstance(given, Mapping) else range(1, len(points) + 1)
    return dict(zip(map(str, names), points, strict=True))


def _check_attributes(attributes: Any) -> None:
    if not isinstance(attributes, Mapping | None):
        raise TransferError(f"attributes is {attributes!r:.60}. Give a dict.")
    for name, value in (attributes or {}).items():
        netcdf.check_attribute(name, value)
        if name in _OUR_ATTRIBUTES:
            raise TransferError(f"A run keeps an attribute {name} of its own. Choose another name.")


class Output:
    """A folder that records a run. Give it to `adaptive_loop`, or call `write` yourself.

    :param every: the time between the grid's records. By default it has one for each state.
    :param grid: the number of the grid's cells along the longer side of the sea, or None.
    :param on: the mesh of the statistics. By default it is the first.
    :param gauges: a dict from names to points, or a list of points.
    :param crs: the mesh's projection, which a mesh from `read_mesh` knows already.
    :param overwrite: replace a run that the folder holds, once this one has done a cycle.
    :param resume: go on with a run that the folder holds, if there is one.
    :param arrival: how far the level must move for a wave to have arrived, in m.
    :param attributes: numbers and strings of your own, which each state file gets.

    >>> start = ba.ShallowWater(eddy(fd.SquareMesh(8, 8, 1e6)), f=1e-4, depth=50, dt=600)
    >>> output = ba.Output("out", grid=50, gauges={"middle": (5e5, 5e5)})
    >>> *_, model = ba.adaptive_loop(start, 1, 3600, output=output)
    >>> sorted(each.stem for each in output.path.iterdir())
    ['diagnostics', 'gauges', 'grid', 'state_0000', 'state_0001', 'statistics']
    """

    def __init__(
        self,
        path: str | PathLike[str],
        *,
        every: float | None = None,
        grid: int | None = 400,
        on: MeshGeometry | None = None,
        gauges: Points = (),
        crs: str | None = None,
        overwrite: bool = False,
        resume: bool = False,
        arrival: float = 0.01,
        attributes: Mapping[str, float | str] | None = None,
    ) -> None:
        if not isinstance(path, str | PathLike):
            raise TransferError(f"The output is {path!r:.60}. Give a folder's path, or an Output.")
        if not isinstance(on, MeshGeometry | None):
            raise TransferError(f"on is {on!r:.60}. Give the mesh for the statistics.")
        if not isinstance(grid, Integral | None) or (grid or 0) < 0:
            raise TransferError(f"grid is {grid!r}. Give a whole number of cells, or None.")
        _check_attributes(attributes)
        every = None if every is None else positive("every", every)
        arrival, folder = positive("arrival", arrival), HeldFolder(path, overwrite, resume)
        self.path, self.gauges = Path(path), gauges
        self._writer = Writer(folder, every, grid, on, gauges, crs, arrival, dict(attributes or {}))

    def write(self, fields: Function | Sequence[Function], time: float, **keywords: Any) -> None:
        """Record these fields as one step, and save them as the next state. Collective.

        Keywords are those of `write_state`, such as ``f`` and ``depth`` for the diagnostics. With
        ``resume``, the times that the folder held already are passed over.
        """
        check_types(given := listed(fields))
        plan: Any = checked_sources(given).plan
        time = number("time", time)
        if unknown := sorted(set(keywords) - set(signature(write_state).parameters)):
            raise TransferError(f"Unknown keyword {unknown[0]!r}. Give those of write_state.")
        _check_attributes(keywords.get("attributes"))
        writer = self._writer
        writer.crs = keywords.pop("crs", writer.crs)
        writer.strategy = keywords.pop("strategy", writer.strategy)
        save = partial(write_state, fields=given, time=time, **keywords)
        writer.hold(plan)
        writer.add(Scene(parts(given), time, keywords, save))

    def close(self) -> None:
        """Let another run have the folder. The loop does this by itself."""
        self._writer.release(has_failed=False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, *_: Any) -> None:
        self._writer.release(has_failed=kind is not None)


def writer_of(output: Output) -> "Writer":
    return output._writer  # noqa: SLF001


@dataclass
class Writer:
    """What stands behind an `Output`, whose arguments these are. The loop drives it directly.

    After `hold` and `begin`, each step goes to a `watcher`, and each cycle ends with `commit`.
    """

    folder: HeldFolder
    every: float | None
    grid: int | None
    on: MeshGeometry | None
    gauges: Points
    crs: str | None
    arrival: float
    attributes: dict[str, float | str]
    strategy: str | None = None  # the name of the run's transfer

    def __post_init__(self) -> None:
        self._history: list[dict[str, Any]] = []
        self._comm: MPI.Comm = MPI.COMM_SELF  # until it meets a mesh
        self._time = 0.0  # of the last step that has been noted
        self._has_begun, self._to_skip = False, 0
        self._resumed_at: float | None = None

    @property
    def cycles_done(self) -> int:
        return self._history[-1]["index"] if self._history else 0

    @property
    def time(self) -> float | None:
        """That of the last state."""
        return self._history[-1]["time"] if self._history else None

    @property
    def last_state(self) -> Path:
        return self.folder.present.state(self.cycles_done)

    def skip(self, cycles: int) -> int:
        """How many of a loop's cycles were done before the run was resumed."""
        skipped = min(cycles, self._to_skip)
        self._to_skip -= skipped
        return skipped

    def hold(self, plan: MeshGeometry, gauges: Points = ()) -> bool:
        """Take the folder, and write nothing yet. Returns whether there is a run to resume."""
        self._comm = plan.comm
        if self._has_begun:
            on_root(plan.comm, lambda: self.folder.hold_again(self.cycles_done))
            return self._to_skip > 0
        self.on = self.on or plan
        if is_on_sphere(self.on) != is_on_sphere(plan):
            raise TransferError("Only one of on and the model is on a sphere. Give one sea.")
        own, more = (named_points(each, plan) for each in (self.gauges, gauges))
        if own and more:
            raise TransferError("Both the loop and its Output have gauges. Give them to one.")
        self._points = own or more
        self._history = on_root_for_all(plan.comm, self.folder.hold)
        self._to_skip = self.cycles_done
        return bool(self._history)

    def release(self, has_failed: bool) -> None:
        try:
            if self._has_begun and not has_failed:
                on_root(self._comm, self.folder.replace_earlier_run)
        finally:
            self.folder.release()  # not collective, since the other ranks may not have failed

    def forget_first_state(self) -> None:
        """For a run that makes it afresh."""
        self._history = []

    def add(self, scene: Scene) -> None:
        """One step that is a whole cycle, unless the folder held its time already."""
        if not self._has_begun:
            self._resumed_at = self.time
            last = self._history and read_state(self.last_state, comm=self._comm)
            self.begin(scene._replace(fields=last.fields, time=last.time) if last else scene)
        elif self._resumed_at is None or scene.time > self._resumed_at:
            self._require_later(scene.time, or_same=False)
        if scene.time > self._time:
            self.watcher(scene)(scene.time)
        if scene.time > self._history[-1]["time"]:
            self.commit(scene)
        on_root(self._comm, self.folder.replace_earlier_run)

    def _require_later(self, time: float, or_same: bool) -> None:
        last = self._history[-1]["time"]
        if time < last - _ROUNDING * abs(last) or (time <= last and not or_same):
            raise TransferError(
                f"The time is {time:g}, and {self.folder.path} has got to {last:g}. Go on from "
                "there, or make a new Output."
            )

    @no_annotations
    def begin(self, scene: Scene) -> None:
        """With the run's first state, or with the last one of a run that resumes."""
        if self._has_begun:
            return self._begin_again(scene)
        flat, comm = FlatFields(scene.fields, scene.bed), self._comm
        cells, first = flat.cells, flat.moment(scene.time)
        crs, date = projection_of(cells.mesh(), self.crs), scene.keywords.get("start_date")
        labels = flat.labels(scene.keywords.get("labels") or {})
        self._header = series.Header(crs, cells.radius, date, labels)
        netcdf.check_projection(crs)
        points = np.reshape(list(self._points.values()), (-1, cells.dimension))
        if self._history:
            on_root(comm, self._require_same_files)
        else:
            require_in_water(cells, points, [f"The gauge {name}" for name in self._points])
        self._time, on = scene.time, Cells.of(plan_of(self.on))
        on_root(comm, lambda: self.folder.prepare(self.cycles_done if self._history else None))
        start = Start(comm, self.folder, self._header, self._history, first)
        self._recorders: list[GaugeRecorder | GridRecorder | StatisticsRecorder] = []
        if labels and self._points:
            self._recorders.append(GaugeRecorder(start, list(self._points), points))
        if labels and self.grid:
            self._recorders.append(GridRecorder(start, on, self.grid, self.every))
        if labels:
            self._recorders.append(StatisticsRecorder(start, on, self.arrival))
        self._has_begun, self.on = True, None
        if self._history:
            self._write_diagnostics()
        else:
            self.commit(scene)

    def _begin_again(self, scene: Scene) -> None:
        """For a further loop with the same `Output`."""
        self._require_later(scene.time, or_same=True)
        if self._time > self._history[-1]["time"] + _ROUNDING * abs(self._time):
            raise TransferError(
                f"The last loop ended within a cycle. Make a new Output for {self.folder.path}, "
                "with resume=True."
            )
        if scene.time > self._time + _ROUNDING * abs(self._time):
            self.watcher(scene)(scene.time)  # the user has stepped the model

    def _require_same_files(self) -> None:
        folder = self.folder.present
        size = series.grid_size(folder.grid)
        if size not in (0, self.grid) and (self.every or not self.grid):
            raise TransferError(f"{folder.grid} has {size} cells. Resume with grid={size}.")
        if folder.gauges.exists() and not self._points:
            raise TransferError(f"The run has {folder.gauges}. Resume with the same gauges.")

    def watcher(self, scene: Scene) -> Callable[..., None]:
        """To be called after each step on this mesh, as `FlatFields.moment` is."""
        flat = FlatFields(scene.fields, scene.bed)
        names, ours = list(flat.labels({})), list(self._header.labels)
        # Fields that were given no names have new ones on each mesh.
        is_shuffled = any(x != y and x in ours for x, y in zip(names, ours, strict=False))
        if is_shuffled or len(names) != len(ours):
            raise TransferError(f"{self.folder.path} records {ours}. Give those, and not {names}.")

        def watch(time: float, known: Sequence[np.ndarray] = ()) -> None:
            moment, self._time = flat.moment(time, known), time
            for recorder in self._recorders:
                recorder.note(moment)

        return watch

    @no_annotations
    def commit(self, scene: Scene) -> None:
        """Write all that has been noted, and then the state."""
        comm, index = self._comm, self.cycles_done + bool(self._history)
        if index:  # only a whole cycle shows that all of the input is good
            on_root(comm, self.folder.replace_earlier_run)
        folder, given = self.folder.present, scene.keywords
        row = measure(scene.fields, given.get("f"), given.get("g", GRAVITY), given.get("depth"))
        moment = FlatFields(scene.fields, scene.bed).moment(scene.time)
        for recorder in self._recorders:
            recorder.commit(index, moment)
        attributes = {"index": index, **row, **self.attributes, **(given.get("attributes") or {})}
        scene.save(folder.state(index), crs=self.crs, strategy=self.strategy, attributes=attributes)
        on_root(comm, lambda: folder.show_statistics(index))
        self._history.append({"index": index, "time": scene.time, **row})
        if index:
            values = {name: [value] for name, value in row.items()}
            on_root(comm, lambda: series.append(folder.diagnostics, [scene.time], values))
        else:
            self._write_diagnostics()

    def _write_diagnostics(self) -> None:
        given = self.folder.present.diagnostics, self._history, self.strategy or "", self._header
        on_root(self._comm, lambda: series.write_diagnostics(*given))
