"""What more ranks gain: in a whole cycle, in steps, and in transfers. Linux only."""

import argparse
import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from demos.report import table

from .launch import launched

METHODS = [f"{name} unbalanced" for name in ("galerkin", "balanced", "balanced-quiet")]


def show(header: list[str], rows: list[list[Any]]) -> None:
    cells = [[f"{x:.3g}" if isinstance(x, float) else x for x in row] for row in rows]
    print(table(header, cells), end="\n\n", flush=True)


def gain(one: float, two: float) -> list[float]:
    return [one, two, one / two]


def in_turns(runs: list[Callable[[], dict]]) -> list[dict[str, float]]:
    """Each run's median seconds for each stage. They take turns, so that drift hits all alike."""
    rounds = [[run() for run in runs] for _ in range(3)]
    return [
        {key: np.median([x[key]["seconds"] for x in turns]) for key in turns[0] if key != "cells"}
        for turns in zip(*rounds, strict=True)
    ]


def cycles(cells: int, folder: str) -> None:
    request = {"cells": cells, "path": f"{folder}/state.nc"}
    runs = [partial(launched, "cycle", request, ranks) for ranks in (1, 2)]
    one, two = in_turns(runs)
    four, names, rows = launched("cycle", request, 4), list(one), []
    for name in names:
        memory = np.array(four[name]["memory"]) / 2**20
        times = gain(one[name], two[name])
        rows.append([name, *times, f"{memory.max():.0f}", memory.max() / memory.mean()])
    totals = (sum(run[name] for name in names if name != "read") for run in (one, two))
    rows.append(["all but reading", *gain(*totals), "", ""])
    header = ["1 rank, s", "2 ranks, s", "speed-up", "fullest of 4, MiB", "over the mean"]
    show([f"{four['cells']:,} cells", *header], rows)


def accuracy(cells: int, _: str) -> None:
    whole, cut = (launched("accuracy", {"cells": cells, "in_parts": x}, 2) for x in (False, True))
    rows = [[key, whole[key], cut[key], f"{cut[key] / whole[key]:.4g}"] for key in whole]
    show(["a front", "one part", "parts", "ratio"], rows)


def gains(request: dict[str, Any]) -> list[list[Any]]:
    one, two = in_turns([partial(launched, "measure", request, ranks) for ranks in (1, 2)])
    return [[name.split()[0], *gain(one[name], two[name])] for name in one]


def steps(*_: Any) -> None:
    rows = gains({"task": "steps", "sizes": [300, 1000, 3000, 10_000, 100_000]})
    show(["one step, by cells", "1 rank, s", "2 ranks, s", "speed-up"], rows)


def transfers(cells: int, _: str) -> None:
    cells = min(cells, 300_000)
    request = {"task": "transfers", "kind": "uniform", "cells": cells, "methods": METHODS}
    rows = gains(request | {"repeats": 5})
    rows += gains({"task": "plain_solve", "cells": cells})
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
