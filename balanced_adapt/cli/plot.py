"""``balanced-adapt plot``"""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from ..output.folder import RunFolder
from ..plots.runs import plot_runs
from .console import say


def execute(arguments: Namespace) -> None:
    folders = [RunFolder(each) for each in arguments.folders]
    output = Path(arguments.output or arguments.folders[0])
    for path in plot_runs(folders, output, animate=not arguments.no_animation):
        say(f"Wrote {path}")
