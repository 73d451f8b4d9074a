"""One folder for a run of any model: states, diagnostics, gauges, statistics and a grid.

A state file is the last thing that a cycle writes. So after a kill, all else reaches at least as
far as the last state, and a resumed run cuts it back to that.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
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
from balanced_adapt.transfers.water.bed import depth_on

from .diagnostics import measure
from .recorders import GaugeRecorder, GridRecorder, Record, StatisticsRecorder
from .sampling import Moment, Reading, require_in_water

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
        self.path, self._folder = Path(path), HeldFolder(path, overwrite, resume)
        self._every = None if every is None else positive("every", every)
        self._size = grid or None
        self._on, self.gauges, self._crs = on, gauges, crs
        self._arrival, self._attributes = positive("arrival", arrival), dict(attributes or {})
        self.may_replace = overwrite or resume
        self.strategy: str | None = None
        """The name of the run's transfer, for the files."""
        self._history: list[dict[str, Any]] = []
        self._comm: MPI.Comm = MPI.COMM_SELF  # until it meets a mesh
        self._time = 0.0  # of the last step that has been noted
        self._has_begun, self._to_skip = False, 0
        self._resumed_at: float | None = None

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
        self._crs = keywords.pop("crs", self._crs)
        self.strategy = keywords.pop("strategy", self.strategy)
        save = partial(write_state, fields=given, time=time, **keywords)
        scene = Scene(parts(given), time, keywords, save)
        self.hold(plan)
        if not self._has_begun:
            self._resumed_at = self.time
            last = self._history and read_state(self.last_state, comm=plan.comm)
            self.begin(scene._replace(fields=last.fields, time=last.time) if last else scene)
        elif self._resumed_at is None or time > self._resumed_at:
            self._require_later(time, or_same=False)
        if time > self._time:
            self.watcher(scene)(time)
        if time > self._history[-1]["time"]:
            self.commit(scene)
        on_root(self._comm, self._folder.replace_earlier_run)

    def _require_later(self, time: float, or_same: bool) -> None:
        last = self._history[-1]["time"]
        if time < last - _ROUNDING * abs(last) or (time <= last and not or_same):
            raise TransferError(
                f"The time is {time:g}, and {self.path} has got to {last:g}. Go on from there, or "
                "make a new Output."
            )

    def close(self) -> None:
        """Let another run have the folder. The loop does this by itself."""
        self.__exit__(None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, *_: Any) -> None:
        try:
            if kind is None and self._has_begun:
                on_root(self._comm, self._folder.replace_earlier_run)
        finally:
            self._folder.release()  # not collective, since the other ranks may not have failed

    # The rest is for the loop.

    @property
    def cycles_done(self) -> int:
        return self._history[-1]["index"] if self._history else 0

    @property
    def time(self) -> float | None:
        """That of the last state."""
        return self._history[-1]["time"] if self._history else None

    def skip(self, cycles: int) -> int:
        """How many of a loop's cycles were done before the run was resumed."""
        skipped = min(cycles, self._to_skip)
        self._to_skip -= skipped
        return skipped

    @property
    def last_state(self) -> Path:
        return self._folder.present.state(self.cycles_done)

    def hold(self, plan: MeshGeometry, gauges: Points = ()) -> bool:
        """Take the folder, and write nothing yet. Returns whether there is a run to resume."""
        if not self._has_begun:
            self._on = self._on or plan
            if is_on_sphere(self._on) != is_on_sphere(plan):
                raise TransferError("Only one of on and the model is on a sphere. Give one sea.")
            self._gauges, more = (named_points(each, plan) for each in (self.gauges, gauges))
            if self._gauges and more:
                raise TransferError("Both the loop and its Output have gauges. Give them to one.")
            self._gauges |= more
        self._comm = plan.comm
        if self._has_begun:
            on_root(plan.comm, lambda: self._folder.hold_again(self.cycles_done))
            return self._to_skip > 0
        self._history = on_root_for_all(plan.comm, self._folder.hold)
        self._to_skip = self.cycles_done
        return bool(self._history)

    def forget_first_state(self) -> None:
        """For a run that makes it afresh."""
        self._history = []

    @no_annotations
    def begin(self, scene: Scene) -> None:
        """With the run's first state, or with the last one of a run that resumes."""
        if self._has_begun:
            self._require_later(scene.time, or_same=True)
            if self._time > self._history[-1]["time"] + _ROUNDING * abs(self._time):
                raise TransferError(
                    f"The last loop ended within a cycle. Make a new Output for {self.path}, with "
                    "resume=True."
                )
            if scene.time > self._time + _ROUNDING * abs(self._time):
                self.watcher(scene)(scene.time)  # the user has stepped the model
            return
        reading, comm = Reading(scene.fields, scene.bed), scene.fields[0].comm
        cells, first = reading.cells, reading.moment(scene.time)
        crs, date = projection_of(cells.mesh(), self._crs), scene.keywords.get("start_date")
        self._setting = series.Setting(crs, cells.radius, date)
        labels = reading.labels(scene.keywords.get("labels") or {})
        record = Record(comm, labels, self._setting, self._history)
        netcdf.checked_projection(crs)
        points = np.reshape(list(self._gauges.values()), (-1, cells.dimension))
        if self._history:
            on_root(comm, self._require_same_files)
        else:
            require_in_water(cells, points, [f"The gauge {name}" for name in self._gauges])
        self._names = list(labels)
        self._start = self._history[0]["time"] if self._history else scene.time
        self._time, on = scene.time, Cells.of(plan_of(self._on))
        on_root(comm, lambda: self._folder.prepare(self.cycles_done if self._history else None))
        folder = self._folder.present
        self._gauge_recorder = self._grid = self._statistics = None
        if labels and self._gauges:
            self._gauge_recorder = GaugeRecorder(record, list(self._gauges), points)
            self._gauge_recorder.open(folder.gauges)
        if labels and self._size:
            self._grid = GridRecorder(record, on, self._size, self._every)
            self._grid.open(folder.grid, self._earlier_moments(first, comm))
        if labels:
            self._statistics = StatisticsRecorder(record, self._arrival)
            self._statistics.open(folder.statistics, on, first)
        self._has_begun, self._on = True, None
        if self._history:
            self._write_diagnostics()
            return
        if self._gauge_recorder:
            self._gauge_recorder.note(first)
        self.commit(scene)

    def _require_same_files(self) -> None:
        folder = self._folder.present
        size = series.grid_size(series.grid_axes(folder.grid))
        if size not in (0, self._size) and (self._every or not self._size):
            raise TransferError(f"{folder.grid} has {size} cells. Resume with grid={size}.")
        if folder.gauges.exists() and not self._gauges:
            raise TransferError(f"The run has {folder.gauges}. Resume with the same gauges.")

    def _earlier_moments(self, last: Moment, comm: MPI.Comm) -> Iterator[Moment]:
        for row in self._history:
            state = read_state(self._folder.present.state(row["index"]), comm=comm)
            bed = None if last.bed is None else depth_on(state.depth, state.mesh)
            moment = Reading(state.fields, bed).moment(state.time)
            yield moment._replace(values=moment.values[: len(last.values)])

    def watcher(self, scene: Scene) -> Callable[..., None]:
        """To be called after each step on this mesh, as `Reading.moment` is."""
        reading = Reading(scene.fields, scene.bed)
        names = list(reading.labels({}))
        # Fields that were given no names have new ones on each mesh.
        is_shuffled = any(
            x != y and x in self._names for x, y in zip(names, self._names, strict=False)
        )
        if is_shuffled or len(names) != len(self._names):
            raise TransferError(f"{self.path} records {self._names}. Give those, and not {names}.")

        def watch(time: float, known: Sequence[np.ndarray] = ()) -> None:
            moment, before, self._time = reading.moment(time, known), self._time, time
            if self._gauge_recorder:
                self._gauge_recorder.note(moment)
            if self._statistics:
                self._statistics.note(moment)
            if self._grid and self._grid.is_due(before - self._start, time - self._start):
                self._grid.write(self._folder.present.grid, moment)

        return watch

    @no_annotations
    def commit(self, scene: Scene) -> None:
        """Write all that has been noted, and then the state."""
        comm, index = self._comm, self.cycles_done + bool(self._history)
        if index:  # only a whole cycle shows that all of the input is good
            on_root(comm, self._folder.replace_earlier_run)
        folder, physics = self._folder.present, scene.keywords
        row = measure(
            scene.fields, physics.get("f"), physics.get("g", GRAVITY), physics.get("depth")
        )
        if self._gauge_recorder:
            self._gauge_recorder.write(folder.gauges)
        if self._grid and (self._every is None or not index):
            self._grid.write(folder.grid, Reading(scene.fields, scene.bed).moment(scene.time))
        if self._statistics:
            self._statistics.write(folder.coming_statistics(index))
        attributes = {
            "index": index,
            **row,
            **self._attributes,
            **(physics.get("attributes") or {}),
        }
        scene.save(
            folder.state(index), crs=self._crs, strategy=self.strategy, attributes=attributes
        )
        on_root(comm, lambda: folder.show_statistics(index))
        self._history.append({"index": index, "time": scene.time, **row})
        if index:
            values = {name: [value] for name, value in row.items()}
            on_root(comm, lambda: series.append(folder.diagnostics, [scene.time], values))
        else:
            self._write_diagnostics()

    def _write_diagnostics(self) -> None:
        given = self._folder.present.diagnostics, self._history, self.strategy or "", self._setting
        on_root(self._comm, lambda: series.write_diagnostics(*given))
