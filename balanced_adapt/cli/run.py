"""``balanced-adapt run``"""

from __future__ import annotations

from argparse import Namespace
from dataclasses import fields

from firedrake import COMM_WORLD

from ..adapt.remeshing import remesh
from ..hosts.animate import remesh_with_animate, require_animate
from ..parallel import everywhere
from .console import progress, say
from .settings import Settings
from .simulation import Run


def execute(arguments: Namespace) -> None:
    given = {each.name: getattr(arguments, each.name) for each in fields(Settings)}
    given = {key: value for key, value in given.items() if value is not None}
    run = Run(arguments.output, given, resume=arguments.resume, overwrite=arguments.overwrite)
    settings = run.settings
    if settings.remesher == "animate":
        everywhere(COMM_WORLD, require_animate)
    for line in run.start(remesh_with_animate if settings.remesher == "animate" else remesh):
        say(line)
    for _ in progress(run.cycles(), settings.transfer, run.done, settings.adapts):
        pass
    run.finish()
    last = run.history[-1]
    say(
        f"Wrote {len(run.history)} states to {arguments.output}. At the end: {last['cells']:,} "
        f"cells, imbalance {last['imbalance']:.1e}."
    )
    say(run.watch.summary())
