"""``balanced-adapt run``: a built-in case in the loop, saved after every cycle."""

import json
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
from firedrake import COMM_WORLD, Function
from firedrake.mesh import MeshGeometry

from balanced_adapt.adapt.loop.adaptive_loop import adaptive_loop
from balanced_adapt.adapt.loop.look_ahead import look_ahead_metric
from balanced_adapt.adapt.loop.stopwatch import Stopwatch, timed
from balanced_adapt.adapt.remeshing.remesh import remesh
from balanced_adapt.base.arguments.parameters import Parameter
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.boundary import Boundary
from balanced_adapt.base.fem.cells import Cells, cell_count
from balanced_adapt.base.fem.fields import mesh_of
from balanced_adapt.base.labels import counted
from balanced_adapt.base.parallel import everywhere, on_root, on_root_for_all
from balanced_adapt.files.runs.atomic import remove
from balanced_adapt.files.runs.folder import RunFolder, write_gauges
from balanced_adapt.files.runs.grid import grid_size, write_grid
from balanced_adapt.files.runs.state import read_state, write_state
from balanced_adapt.hosts.animate import remesh_with_animate, require_animate
from balanced_adapt.transfers.balance.diagnostics import imbalance, volume
from balanced_adapt.transfers.registry import find_strategy, get_transfer
from balanced_adapt.transfers.water.energy import energy

from .cases import Case
from .console import say, show_progress, with_flags
from .earlier_release import resumed_case
from .gauges import Gauged
from .sea import Source
from .settings import Settings, given_settings
from .setup import build_case
from .zoom import zoomed


def execute(arguments: Namespace) -> None:
    with (watch := Stopwatch()).running("set-up"):
        _run(arguments)
    say(watch.summary())


def _run(arguments: Namespace) -> None:
    given = given_settings(arguments)
    run = Simulation(
        arguments.output, given, resume=arguments.resume, overwrite=arguments.overwrite
    )
    settings = run.settings
    if settings.remesher == "animate":
        everywhere(COMM_WORLD, require_animate)
    for line in run.start(remesh_with_animate if settings.remesher == "animate" else remesh):
        say(with_flags(line))
    cycles = max(settings.adapts - run.done, 0)
    show_progress(run.cycles(), run.done, settings.adapts)
    run.finish()
    last = run.history[-1]
    say(
        f"Wrote {len(run.history)} states to {arguments.output}. At the end: {last['cells']:,} "
        f"cells, imbalance {last['imbalance']:.1e}."
    )
    say(_of_transfers(run.transfers, cycles, settings.transfer))


def _of_transfers(transfers: int, cycles: int, strategy: str) -> str:
    if transfers:
        made = counted(transfers, "transfer")
        return f"It made {made} in {counted(cycles, 'cycle')}, by {strategy}."
    if not cycles:
        return "It made no transfer, since there was no cycle to run. Raise --adapts for more."
    return (
        f"It made no transfer: one mesh suited the {counted(cycles, 'cycle')}, so --transfer had "
        "no effect. A run with --metric elevation remeshes in every cycle."
    )


def measure(
    fields: Sequence[Function], f: Parameter | None, g: float, depth: Parameter | None
) -> dict[str, float]:
    """The series of ``diagnostics.nc``. One that needs an unknown parameter is NaN."""
    u, eta = fields[:2]
    cells, flat = Cells.of(mesh_of(u)), eta.ufl_element().degree() == 0
    return {
        "imbalance": np.nan if f is None or flat else imbalance(u, eta, f=f, g=g),
        "volume": volume(eta),
        "energy": np.nan if depth is None else energy(u, eta, depth=depth, g=g),
        "area": cells.total(cells.area),
        "cells": cell_count(mesh_of(u)),
    }


class Simulation:
    """Call `start`, exhaust `cycles`, then `finish`. Nothing is written until the input is good."""

    def __init__(
        self, output: str | PathLike[str], given: dict[str, Any], *, resume: bool, overwrite: bool
    ) -> None:
        self.transfers = 0
        self._folder = RunFolder(output)
        self._staging = overwrite and on_root_for_all(COMM_WORLD, self._folder.holds_a_run)
        self.history: list[dict[str, Any]] = (
            on_root_for_all(COMM_WORLD, self._folder.history) if resume else []
        )
        if not (self.history or overwrite):
            on_root(COMM_WORLD, self._folder.require_unused)
        if self.history and "settings" not in self.history[-1]:
            raise TransferError(
                f"The states in {output} are not from 'run'. Choose another folder."
            )
        self.settings = Settings(**given)
        if self.history:
            saved = self.history[-1]["settings"]
            self.settings = on_root_for_all(COMM_WORLD, lambda: Settings.resumed(saved, given))
            if not self.settings.grid:  # it may have been added after the last state
                self.settings.grid = on_root_for_all(COMM_WORLD, lambda: grid_size(self._folder))
        if overwrite:
            on_root(COMM_WORLD, lambda: self._folder.require_spared(self.settings.input_files()))
        everywhere(COMM_WORLD, lambda: find_strategy(self.settings.transfer))

    @property
    def done(self) -> int:
        """The number of remeshes so far."""
        return self.history[-1]["index"]

    def start(self, remesher: Callable[..., MeshGeometry]) -> list[str]:
        """Set the model up. Returns remarks for the user."""
        settings = self.settings
        setup = (
            resumed_case(settings, self._folder, self.history)
            if self.history
            else build_case(settings)
        )
        case, case_on, self._crs, remarks, gauges, radiating, source = setup
        self._interval, steps = settings.timing(case)
        mesh, looks_ahead = mesh_of(case.fields[0]), settings.metric == "look-ahead"
        self._cells = settings.cells or cell_count(mesh)
        if looks_ahead and not settings.cells:
            # A ragged coast uses up the cells of a mesh that was made to follow it.
            coast = mesh.comm.allreduce(len(Boundary.of(Cells.of(mesh)).cells))
            self._cells = max(self._cells, min(6 * coast, settings.max_cells))
        self._wishes = {"cells": self._cells, **settings.sizes()}
        self._remesher = timed("remeshing")(partial(remesher, max_cells=settings.max_cells))
        if self._cells > settings.max_cells:
            raise TransferError(
                f"{self._cells:,} cells are above the limit of {settings.max_cells:,}. Ask for "
                "fewer, or raise --max-cells."
            )
        self._model = Gauged(case.fields, dt=self._interval / steps, **case.physics)
        self._model.gauges = gauges
        self._model.let_waves_out(radiating)
        if not self.history:
            self._fit_first_mesh(case_on, source)
        options = {**self._model.transfer_options, "max_uncovered": settings.max_uncovered}
        self._transfer = get_transfer(settings.transfer, **options)
        self._record = on_root_for_all(COMM_WORLD, settings.to_json)
        if self.history:
            state = read_state(self._folder.state(self.done))
            self._model = self._model.with_fields(state.fields)
            self._model.time = state.time
            remarks.append(f"Resuming from {self._folder.state(self.done)}.")
        on_root(COMM_WORLD, self._folder.prepare)
        if not self.history:
            self._save(0)
        return remarks

    def _fit_first_mesh(
        self, case_on: Callable[[MeshGeometry], Case], source: Source | None
    ) -> None:
        settings = self.settings

        def start_on(mesh: MeshGeometry) -> None:
            if mesh is not mesh_of(self._model.fields[0]):
                self._model = self._model.with_fields(case_on(mesh).fields)

        mesh = mesh_of(self._model.fields[0])
        if source:
            mesh = zoomed(mesh, source, settings, self._cells, self._remesher)
            start_on(mesh)
        if settings.metric == "look-ahead" and settings.adapts:
            for _ in range(2):  # the second look ahead sees what the given mesh could not
                with timed("metrics"):
                    metric = look_ahead_metric(self._model, self._interval, **self._wishes)
                mesh = self._remesher(mesh, metric)
                start_on(mesh)

    def cycles(self) -> Iterator[str]:
        """Yields the time, the cells and the transfers after each, in words."""
        looks_ahead = self.settings.metric == "look-ahead"
        loop = adaptive_loop(
            self._model,
            self.settings.adapts - self.done,
            self._interval,
            transfer=self._transfer,
            metric="look-ahead" if looks_ahead else "present",
            fields=None if looks_ahead else [1],
            remesher=self._remesher,
            keep_mesh=looks_ahead and self.settings.remesher == "mmg",
            **self._wishes,
        )
        try:
            for model in loop:
                self._model, self.transfers = model, loop.transfers
                self._replace_earlier_run()
                self._save(self.done + 1)
                yield loop.status
            self._replace_earlier_run()
        except TransferError:
            on_root(COMM_WORLD, lambda: remove([self._folder.staged]))
            raise

    def _replace_earlier_run(self) -> None:
        """Only a whole cycle shows that all of the input is good, so this waits for one."""
        if self._staging:
            on_root(COMM_WORLD, self._folder.replace_run)
            self._staging = False

    @timed("files")
    def finish(self) -> None:
        self._write_series()  # a crash may have come between the last state and its series
        if size := self.settings.grid:
            write_grid(COMM_WORLD, self._folder, size)

    @timed("files")
    def _save(self, index: int) -> None:
        model = self._model
        row: dict[str, Any] = {
            "index": index,
            **measure(model.fields, model.f, model.g, model.depth),
        }
        if len(model.gauges):  # in each state, so that a resumed run has the whole record
            readings = model.readings if index else [model.reading()]
            row["gauges"] = json.dumps({"places": model.gauges.tolist(), "readings": readings})
        if index:  # it would lack this state
            on_root(COMM_WORLD, lambda: remove([self._folder.grid]))
        write_state(
            self._folder.staged if self._staging else self._folder.state(index),
            model.fields,
            time=model.time,
            strategy=self.settings.transfer,
            crs=self._crs,
            attributes={**row, "settings": self._record},
            **model.transfer_options,
        )
        self.history.append({**row, "time": model.time})
        if not self._staging:
            self._write_series()

    def _write_series(self) -> None:
        on_root(COMM_WORLD, lambda: self._folder.write_series(self.history, self.settings.transfer))
        if "gauges" in self.history[0]:
            on_root(COMM_WORLD, lambda: write_gauges(self._folder.gauges, self.history, self._crs))
