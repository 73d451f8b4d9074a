"""Firedrake's project and our strategies side by side. Linux only, since it reads /proc."""

import argparse
import os
import tempfile
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from balanced_adapt.base.arrays.phases import PHASES
from demos.report import save, table

from .launch import launched

PEER = "firedrake unbalanced"
STRATEGIES = ["galerkin", "balanced", "balanced-quiet"]
UNBALANCED = [f"{name} unbalanced" for name in STRATEGIES]
OURS = [*UNBALANCED, "balanced balanced"]


def measure(task: str, environment: dict | None = None, **request: Any) -> dict:
    return launched("measure", {"task": task, **request}, env={**os.environ, **(environment or {})})


def label(method: str) -> str:
    name, state = method.split()
    return "Firedrake's project" if name == "firedrake" else f"{name}, {state} state"


def one_core(problems: list[tuple[str, int]], folder: Path) -> None:
    results, rows = {}, []
    for kind, cells in problems:
        found = measure("transfers", kind=kind, cells=cells, methods=[*OURS, PEER], repeats=5)
        results[kind, cells] = found
        for method in (PEER, *OURS):
            run, count = found[method], found["cells"]
            row = [Path(kind).stem, f"{count:,.0f}", label(method), f"{run['seconds']:.3g}"]
            row += [f"{found[PEER]['seconds'] / run['seconds']:.1f}"]
            row += [f"{1e6 * run['seconds'] / count:.2f}", f"{run['memory'] / count:.0f}"]
            shares = [run[name] / run["seconds"] for name in PHASES[1:]]
            rows.append(
                row + [f"{each:.0%}" * (method != PEER) for each in (*shares, 1 - sum(shares))]
            )
    header = ["mesh", "cells", "method", "s", "speed-up", "µs/cell", "B/cell", *PHASES[1:], "other"]
    print(table(header, rows), end="\n\n", flush=True)

    figure = Figure((10, 4), layout="constrained")
    for axes, kind in zip(figure.subplots(1, 2, sharey=True), ("uniform", "graded"), strict=True):
        runs = [found for (each, _), found in results.items() if each == kind]
        for method in (PEER, *OURS):
            costs = [1e6 * run[method]["seconds"] / run["cells"] for run in runs]
            axes.loglog([run["cells"] for run in runs], costs, marker="o", label=label(method))
        axes.set(title=f"{kind} meshes", xlabel="cells", ylabel="µs for each cell")
        axes.label_outer()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    save(figure, folder / "scaling.png")


def growth(sizes: list[int]) -> None:
    found = measure("scaling", sizes=sizes, methods=STRATEGIES, rounds=7)
    rows = [
        [name, f"{1e6 * a:.2f}", f"{1e6 * b:.2f}", f"{b / a:.2f}"] for name, (a, b) in found.items()
    ]
    header = ["method", *(f"µs/cell at {size:,}" for size in sizes), "ratio"]
    print(table(header, rows), end="\n\n", flush=True)


def first_call() -> None:
    rows = []
    for method in (PEER, *UNBALANCED):
        with tempfile.TemporaryDirectory() as empty:
            names = "PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME"
            caches = {name: f"{empty}/{name}" for name in names}
            request = {"kind": "uniform", "cells": 2000, "methods": [method], "repeats": 1}
            found = measure("transfers", caches, warm=False, **request)
        rows.append([label(method), f"{found[method]['seconds']:.2f}"])
    print(table(["first call, empty caches, 2,000 cells", "s"], rows), end="\n\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    sizes = [10_000, 2 * 192 * 215, 100_000, 1_000_000]
    parser.add_argument("--cells", type=int, nargs="+", default=sizes)
    parser.add_argument("--mesh", type=Path, help="a real mesh to add, such as the North Sea")
    parser.add_argument("--parts", nargs="+", default=["one-core", "growth", "first-call"])
    parser.add_argument("--output", type=Path, default=Path("build/benchmark"))
    arguments = parser.parse_args()
    problems = [(kind, cells) for kind in ("uniform", "graded") for cells in arguments.cells]
    if arguments.mesh:
        problems.append((str(arguments.mesh), 10_000))
    if "one-core" in arguments.parts:
        one_core(problems, arguments.output)
    if "growth" in arguments.parts and len(arguments.cells) > 1:
        growth(sorted(arguments.cells)[-2:])
    if "first-call" in arguments.parts:
        first_call()


if __name__ == "__main__":
    main()
