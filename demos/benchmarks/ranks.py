"""What more ranks gain: in a whole cycle, in steps, and in transfers. Linux only."""

from __future__ import annotations

import argparse
import tempfile
from typing import Any

import numpy as np

from ..report import table
from . import earlier_release
from .launch import launched

METHODS = [f"{name} unbalanced" for name in ("galerkin", "balanced", "balanced-quiet")]


def show(header: list[str], rows: list[list[Any]]) -> None:
    cells = [[f"{x:.3g}" if isinstance(x, float) else x for x in row] for row in rows]
    print(table(header, cells), end="\n\n", flush=True)


def gain(one: float, two: float) -> list[float]:
    return [one, two, one / two]


def cycles(cells: int, folder: str) -> None:
    request = {"cells": cells, "path": f"{folder}/state.nc"}
    one, two = (launched("cycle", request, ranks) for ranks in (1, 2))
    old = None
    if earlier_release.is_at_hand():
        with earlier_release.unpacked() as place:
            old = launched("cycle", request | {"remesh_only": True}, 2, **place)
    four, names, rows = launched("cycle", request, 4), list(one)[1:], []
    for name in names:
        memory = np.array(four[name]["memory"]) / 2**20
        times = gain(one[name]["seconds"], two[name]["seconds"])
        rows.append([name, *times, f"{memory.max():.0f}", memory.max() / memory.mean()])
    totals = (sum(run[name]["seconds"] for name in names if name != "read") for run in (one, two))
    rows.append(["all but reading", *gain(*totals), "", ""])
    header = ["1 rank, s", "2 ranks, s", "speed-up", "fullest of 4, MiB", "over the mean"]
    show([f"{two['cells']:,} cells", *header], rows)
    if old:
        then, now = (run["remesh"]["seconds"] for run in (old, two))
        print(f"On two ranks, 0.2.0 makes {old['cells']:,} cells in {then:.3g} s.", end=" ")
        print(f"This release takes {now / then:.2f} of that.\n", flush=True)


def accuracy(cells: int, _: str) -> None:
    whole, cut = (launched("accuracy", {"cells": cells, "in_parts": x}, 2) for x in (False, True))
    rows = [[key, whole[key], cut[key], f"{cut[key] / whole[key]:.4g}"] for key in whole]
    show(["a front", "one part", "parts", "ratio"], rows)


def in_turns(request: dict[str, Any], names: list[str]) -> list[list[Any]]:
    """One rank and two take turns, so that a machine's drift hits both alike."""
    runs = [[launched("measure", request, ranks) for ranks in (1, 2)] for _ in range(3)]
    times = (np.median([[x[name]["seconds"] for x in pair] for pair in runs], 0) for name in names)
    return [[name.split()[0], *gain(*each)] for name, each in zip(names, times, strict=True)]


def steps(*_: Any) -> None:
    sizes = [300, 1000, 3000, 10_000, 100_000]
    rows = in_turns({"task": "steps", "sizes": sizes}, list(map(str, sizes)))
    show(["one step, by cells", "1 rank, s", "2 ranks, s", "speed-up"], rows)


def transfers(cells: int, _: str) -> None:
    cells = min(cells, 300_000)
    request = {"task": "transfers", "kind": "uniform", "cells": cells, "methods": METHODS}
    rows = in_turns(request | {"repeats": 5}, METHODS)
    rows += in_turns({"task": "plain_solve", "cells": cells}, ["CG"])
    show([f"{cells:,} cells", "1 rank, s", "2 ranks, s", "speed-up"], rows)
    traffic = launched("measure", request | {"repeats": 1}, 8)
    keys = "numMessages", "messageLength", "numReductions"
    rows = [[name.split()[0], *(f"{traffic[name][key]:,.0f}" for key in keys)] for name in METHODS]
    show(["the busiest of 8 ranks", "messages", "bytes", "reductions"], rows)
    found = launched("measure", {"task": "exchanges", "cells": cells}, 8)
    print(
        "There a remesh makes {exchanges} exchanges, of {bytes:.0f} bytes a cell.".format(**found)
    )


def main() -> None:
    known = {each.__name__: each for each in (cycles, accuracy, steps, transfers)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=1_000_000)
    parser.add_argument("--parts", nargs="+", choices=known, default=list(known))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.parts:
            known[name](arguments.cells, folder)


if __name__ == "__main__":
    main()
