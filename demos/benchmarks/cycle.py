"""The time and peak memory of each part of an adaptive cycle. It may run under mpiexec.

Usage: python -m demos.benchmarks.cycle [CELLS [CYCLES]]
"""

from __future__ import annotations

import sys
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

import balanced_adapt as ba

from ..report import table
from .contests import DAY, DriftingEddy
from .measure import memory

COMM = fd.COMM_WORLD


def main(cells: int = 20_000, cycles: int = 6) -> None:
    records = defaultdict(list)

    def measured(name: str, action: Callable[..., Any], *arguments: Any) -> Any:
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        began = time.perf_counter()
        result = action(*arguments)
        seconds = COMM.allreduce(time.perf_counter() - began, MPI.MAX)
        records[name].append((seconds, COMM.allreduce(memory("VmHWM"), MPI.MAX) / 2**20))
        return result

    sea = DriftingEddy()
    model = sea.start(sea.uniform(round((cells / 2) ** 0.5)))
    transfer = ba.get_transfer("balanced", **model.transfer_options)
    for _ in range(cycles):
        metric = measured("metric", ba.hessian_metric, model.fields[1], cells)
        mesh = measured("remesh", ba.remesh, metric.function_space().mesh(), metric)
        model = model.with_fields(measured("transfer", transfer, model.fields, mesh))
        measured("set-up and first step", model.advance, model.dt)
        measured("one more step", model.advance, model.dt)
        measured("18 steps", model.advance, 9 * DAY)
    rows = []
    for name, found in records.items():
        seconds, peak = np.median(found[cycles // 3 :], axis=0)  # the first cycles compile
        rows.append([name, f"{seconds:.3g}", f"{peak:.0f}"])
    fd.PETSc.Sys.Print(table([f"{cells:,} cells", "s", "peak MiB on one rank"], rows))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
