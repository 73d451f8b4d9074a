"""``balanced-adapt plot``"""

from argparse import Namespace
from pathlib import Path

from balanced_adapt.files.plots.runs import plot_runs
from balanced_adapt.files.runs.folder import RunFolder

from .console import say


def execute(arguments: Namespace) -> None:
    folders = [RunFolder(each) for each in arguments.folders]
    output = Path(arguments.output or arguments.folders[0])
    for path in plot_runs(folders, output, animate=not arguments.no_animation):
        say(f"Wrote {path}")
