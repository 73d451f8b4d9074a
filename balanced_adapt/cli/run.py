"""``balanced-adapt run``: a built-in case in the loop, with its output."""

from argparse import Namespace
from functools import partial
from typing import Any

from firedrake import COMM_WORLD
from firedrake.mesh import MeshGeometry

from balanced_adapt.adapt.loop.adaptive_loop import Loop, adaptive_loop
from balanced_adapt.adapt.loop.look_ahead import look_ahead_metric
from balanced_adapt.adapt.loop.stopwatch import Stopwatch, timed
from balanced_adapt.adapt.output.output import Output
from balanced_adapt.adapt.remeshing.remesh import remesh
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.boundary import Boundary
from balanced_adapt.base.fem.cells import Cells, cell_count
from balanced_adapt.base.fem.fields import mesh_of
from balanced_adapt.base.labels import counted
from balanced_adapt.base.parallel import everywhere, on_root, on_root_for_all
from balanced_adapt.files.runs.folder import RunFolder
from balanced_adapt.files.runs.series import grid_axes, grid_size
from balanced_adapt.hosts.animate import remesh_with_animate, require_animate
from balanced_adapt.shallow_water.model import ShallowWater
from balanced_adapt.transfers.registry import find_strategy, get_transfer

from .console import say, show_progress, with_flags
from .earlier_release import resumed_case
from .settings import Settings, given_settings
from .setup import Setup, build_case
from .zoom import zoomed


def execute(arguments: Namespace) -> None:
    with (watch := Stopwatch()).running("set-up"):
        _run(arguments)
    say(watch.summary())


def _run(arguments: Namespace) -> None:
    folder, settings, history = _settings_and_history(arguments)
    if settings.remesher == "animate":
        everywhere(COMM_WORLD, require_animate)
    setup = resumed_case(settings, folder, history) if history else build_case(settings)
    output = Output(
        folder.path,
        grid=settings.grid,
        on=mesh_of(setup.case.fields[0]),
        gauges=setup.gauges.tolist(),
        crs=setup.crs,
        overwrite=arguments.overwrite,
        resume=arguments.resume,
        attributes={"settings": on_root_for_all(COMM_WORLD, settings.to_json)},
    )
    output.strategy, done = settings.transfer, history[-1]["index"] if history else 0
    loop = _loop(settings, setup, output, is_new=not history)
    for line in setup.remarks + ([f"Resuming from {folder.state(done)}."] if history else []):
        say(with_flags(line))
    show_progress((loop.status for _ in loop if loop.done > done), done, settings.adapts)
    _, series = on_root_for_all(COMM_WORLD, folder.read_series)
    say(
        f"Wrote {len(series['time'])} states to {arguments.output}. At the end: "
        f"{series['cells'][-1]:,} cells, imbalance {series['imbalance'][-1]:.1e}."
    )
    say(_of_transfers(loop.transfers, max(settings.adapts - done, 0), settings.transfer))


def _settings_and_history(arguments: Namespace) -> tuple[RunFolder, Settings, list[dict[str, Any]]]:
    folder, given = RunFolder(arguments.output), given_settings(arguments)
    history = on_root_for_all(COMM_WORLD, folder.history) if arguments.resume else []
    settings = Settings(**given)
    if history and "settings" not in history[-1]:
        raise TransferError(
            f"The states in {folder.path} are not from 'run'. Choose another folder."
        )
    if history:
        saved = history[-1]["settings"]
        settings = on_root_for_all(COMM_WORLD, lambda: Settings.resumed(saved, given))
        if axes := on_root_for_all(COMM_WORLD, lambda: grid_axes(folder.grid)):
            settings.grid = given.get("grid") or grid_size(axes)  # it may have come later
    elif arguments.overwrite:
        on_root(COMM_WORLD, lambda: folder.require_spared(settings.input_files()))
    elif not arguments.resume:
        on_root(COMM_WORLD, folder.require_unused)  # before the work of reading the sea
    everywhere(COMM_WORLD, lambda: find_strategy(settings.transfer))
    return folder, settings, history


def _loop(settings: Settings, setup: Setup, output: Output, is_new: bool) -> Loop[ShallowWater]:
    case, looks_ahead = setup.case, settings.metric != "elevation"
    is_aimed = settings.metric == "gauges"  # from a mesh that a resumed run must have too
    (interval, steps), mesh = settings.timing(case), mesh_of(case.fields[0])
    wishes = {"cells": _cells_wanted(settings, mesh), **settings.sizes()}
    chosen: Any = remesh_with_animate if settings.remesher == "animate" else remesh
    remesher = timed("remeshing")(partial(chosen, max_cells=settings.max_cells))
    model = ShallowWater(
        case.fields, dt=interval / steps, radiating=setup.radiating, **case.physics
    )

    def started_on(new: MeshGeometry) -> ShallowWater:
        return model if new is mesh else model.with_fields(setup.case_on(new).fields)

    start = model
    if (is_new or is_aimed) and setup.source:
        start = started_on(zoomed(mesh, setup.source, settings, wishes["cells"], remesher))
    if is_new and settings.metric == "look-ahead" and settings.adapts:
        for _ in range(2):  # the second look ahead sees what the given mesh could not
            with timed("metrics"):
                metric = look_ahead_metric(start, interval, **wishes)
            start = started_on(remesher(mesh_of(start.fields[0]), metric))
    options = {**model.transfer_options, "max_uncovered": settings.max_uncovered}
    return adaptive_loop(
        start,
        settings.adapts,
        interval,
        transfer=get_transfer(settings.transfer, **options),
        metric=settings.metric if looks_ahead else "present",
        fields=None if looks_ahead else [1],
        remesher=remesher,
        keep_mesh=looks_ahead and settings.remesher == "mmg",
        adapt_first=is_aimed and started_on,
        output=output,
        **wishes,
    )


def _cells_wanted(settings: Settings, mesh: MeshGeometry) -> int:
    count = settings.cells or cell_count(mesh)
    if settings.metric != "elevation" and not settings.cells:
        # A ragged coast uses up the cells of a mesh that was made to follow it.
        coast = mesh.comm.allreduce(len(Boundary.of(Cells.of(mesh)).cells))
        count = max(count, min(6 * coast, settings.max_cells))
    if count > settings.max_cells:
        raise TransferError(
            f"{count:,} cells are above the limit of {settings.max_cells:,}. Ask for fewer, or "
            "raise --max-cells."
        )
    return count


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
