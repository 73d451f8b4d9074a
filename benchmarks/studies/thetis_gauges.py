"""The time that Thetis takes to reach an error at its gauges, on fixed and on moving meshes.

Usage: python -m benchmarks thetis_gauges [FOLDER]
That runs the cyclone. With the folder of Thetis's example tohoku_inversion, it runs the tsunami.
"""

import logging
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from firedrake.mesh import MeshGeometry

import balanced_adapt as ba
from demos.report import table

from .. import cyclone
from ..gains import timed
from ..tsunami import Tsunami
from .aiming import FAR, Case, japan, on_fixed, record, relative_miss, still

PARTS = "the model", "building solvers", "metrics", "remeshing", "transfers", "files"
ROUNDS, LONG = 3, 60.0  # a run is repeated until it has had these turns, or these seconds


class Outcome(NamedTuple):
    cells: float
    error: float
    seconds: float
    shares: Sequence[float]


def outcome(case: Case, truth: np.ndarray, mesh: MeshGeometry, **options: Any) -> Outcome:
    """Everything is timed, from the first solver to the last file. Gives the median turn."""
    turns: list[Outcome] = []
    while len(turns) < ROUNDS and sum(each.seconds for each in turns) < LONG:
        seconds, (levels, cells, parts) = timed(partial(record, case, mesh, **options))
        error = relative_miss(levels, truth)
        turns.append(Outcome(cells, error, seconds, [parts.get(x, 0) / seconds for x in PARTS]))
    return sorted(turns, key=lambda each: each.seconds)[(len(turns) - 1) // 2]


def fixed(case: Case, truth: np.ndarray, meshes: Sequence[MeshGeometry]) -> list[Outcome]:
    return [outcome(case.in_one_interval(), truth, mesh, **still(mesh)) for mesh in meshes]


def adapted(case: Case, truth: np.ndarray, counts: Sequence[Any], **options: Any) -> list[Outcome]:
    """A count of None is the default: that of the first mesh."""
    run = partial(outcome, case, truth, case.mesh, adapt_first=True, **options)
    return [run(cells=each) for each in counts]


def seconds_to_reach(outcomes: Sequence[Outcome], error: float) -> str:
    """Along the line, in logarithms, through the two runs that enclose it or lie nearest."""
    runs = sorted(outcomes, key=lambda each: -each.error)
    first = min(max(sum(each.error > error for each in runs) - 1, 0), len(runs) - 2)
    errors, seconds = np.log([(each.error, each.seconds) for each in runs[first : first + 2]]).T
    found = np.exp(np.polyval(np.polyfit(errors, seconds, 1), np.log(error)))
    is_within = runs[-1].error <= error <= runs[0].error
    return f"{found:.3g}" + ("" if is_within else ", extrapolated")


def report(series: dict[str, list[Outcome]], errors: Sequence[float]) -> None:
    rows = [
        [name, f"{cells:,.0f}", f"{error:.2%}", f"{seconds:.3g}", *(f"{x:.1%}" for x in shares)]
        for name, outcomes in series.items()
        for cells, error, seconds, shares in outcomes
    ]
    print(table(["", "cells", "error", "s", *PARTS], rows), end="\n\n")
    rows = [[name, *(seconds_to_reach(x, e) for e in errors)] for name, x in series.items()]
    print(table(["s to an error of", *(f"{each:.2%}" for each in errors)], rows))


def tsunami(example: Path) -> None:
    sea, linear = Tsunami(example), japan(example, FAR, 6, 7200.0)
    make_solver = partial(sea.make_solver, step=30.0)
    case = linear._replace(start=lambda mesh: ba.ThetisModel(make_solver, mesh, sea.bed))
    truth = on_fixed(linear, 3)
    series = {
        "6 meshes": adapted(case, truth, (6000, 9000, 12_000), metric="gauges"),
        "fixed": fixed(case, truth, fd.MeshHierarchy(case.mesh, 2)),
    }
    report(series, [0.01, series["fixed"][-1].error])


def surge() -> None:
    start = partial(ba.ThetisModel, cyclone.make_solver, bathymetry=cyclone.depth)
    case = Case(start, cyclone.uniform(4), cyclone.GAUGES, 4, cyclone.DURATION / 4)
    one = case.in_one_interval()
    truth = record(case, case.mesh, cells=24_000, adapt_first=True)[0]
    other = record(one, case.mesh, cells=24_000, adapt_first=True, metric="gauges")[0]
    doubt = relative_miss(other, truth)
    print(f"A run on one fine mesh differs from the reference by {doubt:.3%}.", flush=True)
    series = {
        "4 meshes": adapted(case, truth, (1000, None, 4000)),
        "4 meshes, aimed": adapted(case, truth, (500, 1000, 2000), metric="gauges"),
        "1 mesh": adapted(one, truth, (2000, 4000, 8000)),
        "1 mesh, aimed": adapted(one, truth, (1000, 2000, 4000), metric="gauges"),
        "uniform": fixed(case, truth, [cyclone.uniform(each) for each in (6, 13, 20)]),
    }
    report(series, [0.005, series["uniform"][-1].error])


if __name__ == "__main__":
    logging.disable(logging.INFO)
    if sys.argv[1:]:
        tsunami(Path(sys.argv[1]))
    else:
        surge()
