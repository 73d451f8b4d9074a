"""Error against time, for fixed and adaptive runs: make benchmark-adaptive

Usage: python -m demos.benchmarks.work_precision [FOLDER], which holds the North Sea's files.
"""

from __future__ import annotations

import gc
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import firedrake as fd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

import balanced_adapt as ba

from ..report import save, table
from ..seas import cell_count, mesh_of
from .contests import DriftingEddy, Sea, Tide

Run = Callable[[], Sequence[fd.Function]]
FIELDS = "velocity", "elevation"


def errors(fields: Sequence[fd.Function], truth: Sequence[fd.Function]) -> list[float]:
    return [ba.l2_distance(a, b) / fd.norm(b) for a, b in zip(fields, truth, strict=True)]


def on_fixed_meshes(sea: Any, sizes: Sequence[int]) -> list[Run]:
    """Making the mesh is not timed."""
    return [partial(Sea.fixed, sea, sea.uniform(size)) for size in sizes]


def contest(
    name: str, series: dict[str, list[Run]], references: tuple[Run, Run], panels: Sequence[Any]
) -> None:
    """The first reference has half the cells of the second, and shows how good that one is."""
    rough, truth = (each() for each in references)
    # Their meshes are unrelated, so their errors add in square, and the first's square is at
    # least twice the second's.
    doubt = [each / 3**0.5 for each in errors(rough, truth)]
    rows = [["reference", f"{cell_count(mesh_of(truth[0])):,}", "", *(f"{x:.3%}" for x in doubt)]]
    del rough
    least = [1.0, 1.0]
    for label, runs in series.items():
        runs[0]()  # compiles
        points = []
        for run in runs:
            gc.collect()
            began = time.perf_counter()
            fields = run()
            seconds, found = time.perf_counter() - began, errors(fields, truth)
            points.append((seconds, *found))
            least = list(map(min, least, found))
            cells = f"{cell_count(mesh_of(fields[0])):,}"
            rows.append([label, cells, f"{seconds:.2f}", *(f"{x:.3%}" for x in found)])
        times, *columns = zip(*points, strict=True)
        for axes, column in zip(panels, columns, strict=False):
            axes.loglog(times, [100 * x for x in column], marker="o", label=label)
    print(table([name, "cells", "s", "error of u", "error of η"], rows))
    for axes, field, error, bound in zip(panels, FIELDS, least, doubt, strict=False):
        print(f"The reference's {field} is {error / bound:.1f} times better than any run's.")
        axes.set(title=f"{name}: {field}", xlabel="seconds", ylabel="error (%)")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter("")
        axes.grid(alpha=0.3)
    panels[0].legend(fontsize=8)
    print(flush=True)


def main() -> None:
    figure = Figure((13, 4.2), layout="constrained")
    panels, eddy = figure.subplots(1, 3), DriftingEddy()
    series = {"uniform": on_fixed_meshes(eddy, (60, 120, 186, 240))}
    for cycles in (1, 4):
        runs = [partial(eddy.adaptive, cells, cycles) for cells in (1000, 2000, 3500, 6000)]
        series[f"adaptive, {cycles} {'mesh' if cycles == 1 else 'meshes'}"] = runs
    references = (partial(eddy.adaptive, cells, drafts=[8000]) for cells in (35_000, 70_000))
    contest("drifting eddy", series, tuple(references), panels[:1])

    if sys.argv[1:]:
        tide = Tide(Path(sys.argv[1]))
        series = {"fixed": on_fixed_meshes(tide, (0, 1))}
        series["adaptive, 1 mesh"] = [partial(tide.adaptive, n) for n in (14_000, 20_000)]
        series["adaptive, 1 mesh"].append(partial(tide.adaptive, 41_000, drafts=[20_000]))
        for name in ("balanced-quiet", "galerkin"):
            often = partial(tide.adaptive, cycles=16, transfer=name, keep=False)
            series[f"16 meshes, {name}"] = [partial(often, n) for n in (14_000, 28_000)]
        references = (partial(tide.adaptive, n, drafts=[60_000]) for n in (350_000, 700_000))
        contest("North Sea tide", series, tuple(references), panels[1:])
    save(figure, Path("build/benchmark/work-precision.png"))


if __name__ == "__main__":
    main()
