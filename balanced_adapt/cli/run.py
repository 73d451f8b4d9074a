"""``balanced-adapt run``: a built-in case in the loop, with its output."""

from argparse import Namespace
from functools import partial
from typing import Any

from firedrake import COMM_WORLD
from firedrake.mesh import MeshGeometry

from balanced_adapt.adapt.loop.adaptive_loop import Loop, adaptive_loop
from balanced_adapt.adapt.loop.look_ahead import look_ahead_metric
from balanced_adapt.adapt.loop.stopwatch import Stopwatch, timed
from balanced_adapt.adapt.output.output import Output, writer_of
from balanced_adapt.adapt.remeshing.remesh import remesh
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.boundary import Boundary
from balanced_adapt.base.fem.cells import Cells, cell_count
from balanced_adapt.base.fem.fields import mesh_of
from balanced_adapt.base.labels import counted
from balanced_adapt.base.parallel import everywhere, on_root_for_all
from balanced_adapt.files.runs.folder import RunFolder
from balanced_adapt.files.runs.resuming import EarlierRun, require_inputs_spared, to_json
from balanced_adapt.hosts.animate import remesh_with_animate, require_animate
from balanced_adapt.shallow_water.model import ShallowWater
from balanced_adapt.transfers.registry import find_strategy, get_transfer

from .cases import CASES
from .console import say, show_progress, with_flags
from .settings import RunSettings, given_settings
from .setup import Setup, build_case, resumed_case
from .zoom import zoomed


def execute(arguments: Namespace) -> None:
    with (watch := Stopwatch()).running("set-up"):
        _run(arguments)
    say(watch.summary())


def _run(arguments: Namespace) -> None:
    folder = RunFolder(arguments.output)
    settings, earlier = on_root_for_all(COMM_WORLD, lambda: _settings(folder, arguments))
    everywhere(COMM_WORLD, lambda: find_strategy(settings.transfer))
    if settings.remesher == "animate":
        everywhere(COMM_WORLD, require_animate)
    setup = resumed_case(settings, earlier) if earlier else build_case(settings)
    output = Output(
        folder.path,
        grid=settings.grid,
        on=setup.sea.mesh,
        gauges=setup.gauges.tolist(),
        crs=setup.sea.crs,
        overwrite=arguments.overwrite,
        resume=arguments.resume,
        attributes={"settings": on_root_for_all(COMM_WORLD, lambda: to_json(vars(settings)))},
    )
    writer_of(output).strategy = settings.transfer  # the loop gets an operator, which has no name
    loop = _loop(settings, setup, output, is_new=not earlier)
    for remark in setup.sea.remarks:
        say(with_flags(remark))
    done = earlier.cycles_done if earlier else 0
    if earlier:
        say(f"Resuming from {folder.state(done)}.")
    show_progress((loop.status for _ in loop if loop.done > done), done, settings.adapts)
    _, series = on_root_for_all(COMM_WORLD, folder.read_series)
    say(
        f"Wrote {len(series['time'])} states to {arguments.output}. At the end: "
        f"{series['cells'][-1]:,} cells, imbalance {series['imbalance'][-1]:.1e}."
    )
    say(_of_transfers(loop.transfers, max(settings.adapts - done, 0), settings.transfer))


def _settings(folder: RunFolder, arguments: Namespace) -> tuple[RunSettings, EarlierRun | None]:
    given = given_settings(arguments)
    settings = RunSettings(**given)
    if arguments.resume and folder.states():
        earlier = EarlierRun(folder, vars(RunSettings()), given)
        return RunSettings(**earlier.settings), earlier
    if arguments.overwrite:
        require_inputs_spared(folder, vars(settings))
    elif not arguments.resume:
        folder.require_unused()  # before the work of reading the sea
    return settings, None


def _loop(settings: RunSettings, setup: Setup, output: Output, is_new: bool) -> Loop[ShallowWater]:
    case, looks_ahead = setup.case, settings.metric != "elevation"
    is_aimed = settings.metric == "gauges"  # from a mesh that a resumed run must have too
    (interval, steps), mesh = settings.timing(case), setup.sea.mesh
    wishes = {"cells": _cells_wanted(settings, mesh), **settings.sizes()}
    chosen: Any = remesh_with_animate if settings.remesher == "animate" else remesh
    remesher = timed("remeshing")(partial(chosen, max_cells=settings.max_cells))
    model = ShallowWater(case.fields, dt=interval / steps, **case.physics)

    def started_on(new: MeshGeometry) -> ShallowWater:
        return (
            model
            if new is mesh
            else model.with_fields(CASES[settings.case](new, setup.site).fields)
        )

    start = model
    if (is_new or is_aimed) and setup.site.source:
        start = started_on(zoomed(mesh, setup.site.source, settings, wishes["cells"], remesher))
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


def _cells_wanted(settings: RunSettings, mesh: MeshGeometry) -> int:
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
