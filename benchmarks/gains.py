"""Error against time, for fixed and adaptive runs."""

import argparse
import gc
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from demos.report import save, table
from demos.seas import cell_count, mesh_of

from .contests import QUIET, DriftingEddy, KelvinPulse, Sea, Tide
from .tsunami import Tsunami

Run = Callable[[], tuple[float, Sequence[fd.Function]]]
FIELDS = "velocity", "elevation"
ROUNDS, LONG = 3, 10.0  # a run is repeated until it has had these turns, or these seconds


class Contest(NamedTuple):
    sea: Sea
    series: dict[str, list[Run]]
    field: int
    errors: Sequence[float] = ()  # at which to compare; or else at the finest fixed mesh's


def timed(run: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    gc.collect()
    began = time.perf_counter()
    fields = run(*arguments)
    return time.perf_counter() - began, fields


def fixed(sea: Any, sizes: Sequence[int]) -> list[Run]:
    """Making the mesh is not timed."""
    return [lambda size=size: timed(sea.fixed, sea.uniform(size)) for size in sizes]  # type: ignore[misc]


def adaptive(sea: Sea, sizes: Sequence[int], *more: Any) -> list[Run]:
    return [partial(timed, sea.adaptive, cells, *more) for cells in sizes]


def moving(sea: Sea, meshes: int, sizes: Sequence[int]) -> dict:
    return {
        f"{meshes} meshes, {name}": adaptive(sea, sizes, meshes, (), name)
        for name in (QUIET, "galerkin")
    }


def by_default(sea: Sea, meshes: int, sizes: Sequence[int]) -> dict:
    choices = {"default options": {}, "the same with galerkin": {"transfer": "galerkin"}}
    return {
        f"{meshes} intervals, {label}": [
            partial(timed, partial(sea.by_default, cells, meshes, **options)) for cells in sizes
        ]
        for label, options in choices.items()
    }


def contests(names: Sequence[str], meshes: Path | None) -> Iterator[tuple[str, Contest]]:
    sea: Any
    if "kelvin" in names:
        series = {"uniform": fixed(sea := KelvinPulse(), (200, 305))}
        series["1 mesh"] = adaptive(sea, (14_000, 30_000), 1, [4000])
        series |= moving(sea, 8, (1300, 2700)) | by_default(sea, 8, (2500, 5000))
        yield "Kelvin pulse", Contest(sea, series, 0, (0.02, 0.01))
    if "eddy" in names:
        series = {"uniform": fixed(sea := DriftingEddy(), (60, 150, 200))}
        series["1 mesh"] = adaptive(sea, (2500, 4000))
        series |= moving(sea, 4, (3000, 4000))
        series["4 intervals, keeping meshes"] = adaptive(sea, (3000, 4000), 4, (), QUIET, True)
        yield "drifting eddy", Contest(sea, series, 0, [0.005])
    if "tsunami" in names and (example := tohoku_example()):
        series = {"fixed": fixed(sea := Tsunami(example), (0, 1, 2))}
        series |= moving(sea, 3, (11_000, 15_000))
        yield "tsunami in Thetis", Contest(sea, series, 1)
    if "tide" in names and meshes:
        series = {"fixed": fixed(sea := Tide(meshes), (0, 1))}
        series["1 mesh"] = adaptive(sea, (14_000, 22_000))
        yield "North Sea tide", Contest(sea, series | by_default(sea, 16, [14_000]), 1)


def tohoku_example() -> Path | None:
    thetis = find_spec("thetis")
    example = thetis and Path(str(thetis.origin)).resolve().parents[1] / "examples/tohoku_inversion"
    if example and example.is_dir():
        return example
    print("The tsunami is left out: it needs a clone of Thetis, with its examples, on the path.")
    return None


def measure(contest: Contest) -> dict[str, np.ndarray]:
    """For each series, rows of cells, seconds and errors. The runs take turns, against drift."""
    sea, times, found = contest.sea, defaultdict(list), {}
    for transfer in (QUIET, "galerkin"):
        sea.adaptive(14_000, 2, (), transfer)  # compiles
    for _ in range(ROUNDS):
        for run in (each for runs in contest.series.values() for each in runs):
            if sum(times[run]) < LONG:
                seconds, fields = run()
                times[run].append(seconds)
                if run not in found:
                    found[run] = cell_count(mesh_of(fields[0])), *sea.errors(fields)
                del fields
    return {
        label: np.array([[found[x][0], np.median(times[x]), *found[x][1:]] for x in runs])
        for label, runs in contest.series.items()
    }


def time_to_reach(rows: np.ndarray, field: int, error: float) -> str:
    """By interpolation of the logarithms, and never beyond the runs."""
    errors, seconds = np.log(rows[np.argsort(rows[:, 2 + field])][:, [2 + field, 1]]).T
    if not errors[0] <= np.log(error) <= errors[-1]:
        return ""
    return f"{np.exp(np.interp(np.log(error), errors, seconds)):.3g}"


def report(name: str, contest: Contest, results: dict[str, np.ndarray]) -> None:
    sea, field = contest.sea, contest.field
    rows = [
        [label, f"{cells:,.0f}", f"{seconds:.3g}", *(f"{x:.2%}" for x in errors)]
        for label, found in results.items()
        for cells, seconds, *errors in found
    ]
    print(table([name, "cells", "s", "error of u", "error of η"], rows), end="\n\n")
    errors = contest.errors or [next(iter(results.values()))[-1, 2 + field]]
    rows = [[key, *(time_to_reach(x, field, e) for e in errors)] for key, x in results.items()]
    print(table([f"s to an error of {FIELDS[field]} of", *(f"{e:.1%}" for e in errors)], rows))
    for run, status in sea.statuses.items():
        print(f"Asked for {run}, it ended with {status}.")
    for run in contest.series.get("4 intervals, keeping meshes", ()):
        run()
        print(f"Keeping meshes: {sea.loop.status}.")
    if sea.reference_cells:
        # Their meshes are unrelated, so their errors add in square, and the rougher one's square
        # is at least twice the other's.
        doubt = np.array(sea.errors(sea.reference(sea.reference_cells // 2))) / 3**0.5
        print(f"The reference's own errors are about {doubt[0]:.2%} and {doubt[1]:.2%}.")
    print(flush=True)


def draw(axes: Any, name: str, field: int, results: dict[str, np.ndarray]) -> None:
    for label, rows in results.items():
        kinds = "1 mesh", QUIET, "the same", "galerkin", "keeping", "default"
        colour = next((f"C{i}" for i, kind in enumerate(kinds) if kind in label), "black")
        axes.loglog(rows[:, 1], 100 * rows[:, 2 + field], marker="o", color=colour, label=label)
    axes.set(title=name, xlabel="seconds", ylabel=f"error of {FIELDS[field]} (%)")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=["kelvin", "eddy", "tsunami", "tide"])
    parser.add_argument("--meshes", type=Path, help="the folder with the North Sea's files")
    arguments, done = parser.parse_args(), []
    for name, contest in contests(arguments.cases, arguments.meshes):
        done.append((name, contest.field, results := measure(contest)))
        report(name, contest, results)
    figure = Figure((11, 4 * -(-len(done) // 2) or 1), layout="constrained")
    for index, each in enumerate(done, 1):
        draw(figure.add_subplot(-(-len(done) // 2), 2, index), *each)
    save(figure, Path("build/benchmark/work-precision.png"))


if __name__ == "__main__":
    main()
