"""One measurement in a process of its own, printed as JSON. It may run under mpiexec."""

import ctypes
import gc
import json
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

import balanced_adapt as ba
from balanced_adapt.base.arrays.phases import PHASES, event
from balanced_adapt.base.parallel import Delivery
from demos.seas import at_rest, cell_count

from .problems import F, G, depths, meshes, state
from .resident import memory

COMM = fd.COMM_WORLD


def timed(action: Callable[[], Any], trim: bool = False) -> dict[str, float]:
    gc.collect()
    PETSc.garbage_cleanup(COMM)
    if trim:  # otherwise memory that was freed earlier would hide some of the peak
        ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    resident, before = memory("VmRSS"), {name: event(name).getPerfInfo() for name in PHASES}
    COMM.Barrier()
    start = time.perf_counter()
    action()
    result = {"seconds": COMM.allreduce(time.perf_counter() - start, MPI.MAX)}
    result["memory"] = COMM.allreduce(memory("VmHWM") - resident)
    after = {name: event(name).getPerfInfo() for name in PHASES}
    result |= {name: after[name]["time"] - before[name]["time"] for name in PHASES}
    for key in ("numMessages", "messageLength", "numReductions"):
        result[key] = COMM.allreduce(after["transfer"][key] - before["transfer"][key], MPI.MAX)
    return result


def move(method: str, source: Any, target: Any, depth: Any) -> None:
    if method == "firedrake":
        for old, new in zip(source, target, strict=True):
            new.project(old)
    else:
        # A new operator knows no mesh.
        ba.get_transfer(method, f=F, g=G, depth=depth)(source, target)


def transfers(kind: str, cells: int, methods: list[str], repeats: int, warm: bool = True) -> dict:
    """``methods`` such as "balanced unbalanced": a strategy, and the state that it moves."""
    if warm:  # compile everything first
        small = meshes("uniform", 200)
        for method in sorted({each.split()[0] for each in methods}):
            move(method, state(small[0], False), at_rest(small[1]), depths("uniform", small))
    donor, target = meshes(kind, cells)
    depth = depths(kind, [donor, target])
    states = {"balanced": state(donor, True), "unbalanced": state(donor, False)}
    runs: dict[str, list[dict]] = {name: [] for name in methods}
    for turn in range(repeats):  # in turns, so that a machine's drift hits all alike
        for name in methods:
            method, which = name.split()
            if method != "firedrake" or turn == 0 or cells < 2e5:
                action = partial(move, method, states[which], at_rest(target), depth)
                runs[name].append(timed(action, trim=turn == 0))
    medians = {
        name: sorted(found, key=lambda run: run["seconds"])[len(found) // 2]
        | {"memory": found[0]["memory"]}
        for name, found in runs.items()
    }
    return {"cells": cell_count(donor), **medians}


def scaling(sizes: list[int], methods: list[str], rounds: int) -> dict:
    """Seconds for each cell. The sizes take turns, so that a machine's drift hits all alike."""
    pairs = [meshes("uniform", cells) for cells in sizes]
    problems = [(state(a, False), at_rest(b), depths("uniform", [a, b])) for a, b in pairs]
    counts, results = [cell_count(donor) for donor, _ in pairs], {}
    for method in methods:
        times = [
            [timed(partial(move, method, *problem))["seconds"] for problem in problems]
            for _ in range(rounds)
        ]
        results[method] = (np.median(times, axis=0) / counts).tolist()
    return results


def plain_solve(cells: int) -> dict:
    """A fixed number of PETSc's conjugate gradient iterations: what the machine allows."""
    space = at_rest(meshes("uniform", cells)[0])[1].function_space()
    form = fd.dot(fd.grad(fd.TrialFunction(space)), fd.grad(fd.TestFunction(space))) * fd.dx
    matrix, ksp = fd.assemble(form).petscmat, PETSc.KSP().create(COMM)
    ksp.setOperators(matrix)
    ksp.setType("cg")
    ksp.getPC().setType("jacobi")
    ksp.setTolerances(rtol=0, max_it=200)
    solution, load = matrix.createVecs()
    solution.setRandom()
    matrix.mult(solution, load)
    runs = [timed(lambda: ksp.solve(load, solution))["seconds"] for _ in range(3)]
    return {"CG": {"seconds": min(runs)}}


def steps(sizes: list[int]) -> dict:
    """The time of one step of `ShallowWater`, once it is set up."""
    results = {}
    for cells in sizes:
        model = ba.ShallowWater(state(meshes("uniform", cells)[0], False), f=F, depth=50.0, dt=600)
        model.advance(model.dt)
        count = max(20, 1_000_000 // cells)
        seconds = timed(partial(model.advance, count * model.dt))["seconds"]
        results[cells] = {"seconds": seconds / count}
    return results


def exchanges(cells: int) -> dict:
    """How often all ranks exchange rows in one remesh, and the bytes sent for each cell."""
    mesh, sent = meshes("uniform", cells)[0], []
    metric, swapped = ba.hessian_metric(state(mesh, False)[1], cells), Delivery._swapped  # noqa: SLF001

    def counted(delivery: Delivery, rows: np.ndarray, *counts: np.ndarray) -> np.ndarray:
        sent.append(rows.nbytes * (1 - counts[0][COMM.rank] / max(len(rows), 1)))
        return swapped(delivery, rows, *counts)

    with mock.patch.object(Delivery, "_swapped", counted):
        count = cell_count(ba.remesh(mesh, metric))
    return {"exchanges": len(sent), "bytes": COMM.allreduce(sum(sent)) / count}


if __name__ == "__main__":
    PETSc.Log.begin()
    warnings.simplefilter("ignore", ba.TransferWarning)
    tasks: dict[str, Callable[..., dict]] = {
        f.__name__: f for f in (transfers, scaling, plain_solve, steps, exchanges)
    }
    request = json.loads(sys.argv[1])
    PETSc.Sys.Print(json.dumps(tasks[request.pop("task")](**request), default=float))
