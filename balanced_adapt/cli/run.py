"""``balanced-adapt run``"""

from __future__ import annotations

from argparse import Namespace

from firedrake import COMM_WORLD

from ..hosts.animate import remesh_with_animate, require_animate
from ..labels import counted
from ..loop.stopwatch import Stopwatch
from ..parallel import everywhere
from ..remeshing.remesh import remesh
from .console import say, show_progress, with_flags
from .settings import given_settings
from .simulation import Run


def execute(arguments: Namespace) -> None:
    with (watch := Stopwatch()).running("set-up"):
        _run(arguments)
    say(watch.summary())


def _run(arguments: Namespace) -> None:
    given = given_settings(arguments)
    run = Run(arguments.output, given, resume=arguments.resume, overwrite=arguments.overwrite)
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
