"""The time and memory of a transfer between extruded meshes, against the number of layers.

Usage: python -m benchmarks extruded [CELLS]
"""

import sys
from collections.abc import Callable
from typing import Any

import firedrake as fd
from firedrake.petsc import PETSc

import balanced_adapt as ba
from demos.report import table

from .measure import timed
from .studies.layers import F, field, hump, over_seamount, salinity

LAYERS = 1, 10, 20, 40


def transfer(name: str, cells: int, layers: int) -> Callable[[], Any]:
    """Over a seamount, far from balance, and with a new operator each time."""
    side = round((cells / 2.24) ** 0.5)
    space = "CG2xDG0" if name == "balanced" else "DG1xDG1"
    sides = []
    for salt in over_seamount((side, round(1.12 * side)), layers, space, salinity):
        mesh = salt.function_space().mesh()
        flow = fd.as_vector([hump(mesh, 0.4), hump(mesh, 0.3, 0.4)]) * salinity(mesh)
        u = field(mesh, space.replace("CG2", "DG1"), "velocity", 2).interpolate(flow)
        sides.append([u, field(mesh, "CG2xR0", "elevation").interpolate(hump(mesh, 0.2)), salt])
    return lambda: ba.get_transfer(name, f=F, active_fields=3)(*sides)


def main(cells: int = 20_000) -> None:
    PETSc.Log.begin()
    rows = []
    for name in ("galerkin", "collocation", "balanced"):
        transfer(name, 500, 2)()  # compiles
        actions = [transfer(name, cells, layers) for layers in LAYERS]
        memory = [timed(action, trim=True)["memory"] / 2**20 for action in actions]
        # The sizes take turns, so that a machine's drift hits all alike.
        rounds = [[timed(action)["seconds"] for action in actions] for _ in range(3)]
        seconds = [min(each) for each in zip(*rounds, strict=True)]
        cost = [f"{s:.2f} s, {m:.0f} MiB" for s, m in zip(seconds, memory, strict=True)]
        rows.append([name, *cost, f"{seconds[LAYERS.index(20)] / seconds[0]:.1f}"])
    PETSc.Sys.Print(table([f"{cells:,} columns", *map(str, LAYERS), "20 layers over 1"], rows))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
