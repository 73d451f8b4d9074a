"""The time and the added memory of each part of one adaptive cycle, printed as JSON.

It may run under mpiexec.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import firedrake as fd
from mpi4py import MPI

import balanced_adapt as ba
from demos.seas import cell_count

from .contests import DriftingEddy
from .resident import peak, start_watch

COMM, STEPS = fd.COMM_WORLD, 50


def cycle(cells: int, path: str) -> dict[str, Any]:
    records: dict[str, Any] = {}

    def measured(name: str, action: Callable[[], Any]) -> Any:
        before = start_watch()
        COMM.Barrier()
        began = time.perf_counter()
        result = action()
        seconds = COMM.allreduce(time.perf_counter() - began, MPI.MAX)
        records[name] = {"seconds": seconds, "memory": COMM.allgather(peak() - before)}
        return result

    sea = DriftingEddy()
    old = sea.start(sea.uniform(round((cells / 2) ** 0.5)))
    metric = measured("metric", lambda: ba.hessian_metric(old.fields[1], cells))
    mesh = measured("remesh", lambda: ba.remesh(metric.function_space().mesh(), metric))
    transfer = ba.get_transfer("balanced", **old.transfer_options)
    model = measured("transfer", lambda: old.with_fields(transfer(old.fields, mesh)))
    measured("set-up and first step", lambda: model.advance(model.dt))
    measured(f"{STEPS - 1} more steps", lambda: model.advance((STEPS - 1) * model.dt))
    measured("write", lambda: ba.write_state(path, model.fields, **model.transfer_options))
    measured("read", lambda: ba.read_state(path))
    return {"cells": cell_count(mesh), **records}


if __name__ == "__main__":
    request = json.loads(sys.argv.pop())
    cycle(**request | {"cells": 2000})  # compiles, and starts Mmg
    fd.PETSc.Sys.Print(json.dumps(cycle(**request)))
