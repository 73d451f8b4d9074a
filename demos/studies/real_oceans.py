"""A tide and a drifting eddy, run adaptively and compared with a fine fixed mesh.

Usage: python -m demos.studies.real_oceans [--mesh FILE --depth FILE --open-boundaries TAG]
"""

from __future__ import annotations

import argparse
import time
from collections import deque
from typing import Any

import firedrake as fd
from firedrake.mesh import MeshGeometry

import balanced_adapt as ba

from ..report import table
from ..seas import at_rest, cell_count, first_state, m2_tide, mesh_of, set_geostrophic

HEADER = ["run", "cells", "error of u", "error of η", "imbalance", "seconds", "in transfers"]


class Timed:
    """A transfer hook that adds up the time it takes."""

    def __init__(self, operator: ba.TransferOperator) -> None:
        self.operator, self.seconds = operator, 0.0

    def __call__(self, fields: Any, mesh: MeshGeometry) -> Any:
        targets, began = at_rest(mesh), time.perf_counter()
        self.operator(fields, targets)
        self.seconds += time.perf_counter() - began
        return targets


def compare(
    state: ba.State, adapts: int, interval: float, cells: int, **physics: Any
) -> list[list[str]]:
    first = state.mesh
    physics |= {"f": state.f, "depth": state.depth, "open_boundaries": state.open_boundaries}

    def start(mesh: MeshGeometry) -> ba.ShallowWater:
        u, eta = at_rest(mesh)
        ba.transfer(state.fields[1], eta)  # exact, since the meshes are nested
        set_geostrophic(u, eta, state.f)
        return ba.ShallowWater((u, eta), **physics)

    ends = {}
    for name, mesh in (("fine", fd.MeshHierarchy(first, 2)[-1]), ("first", first)):
        began, model = time.perf_counter(), start(mesh)
        model.advance(interval * adapts)
        ends[f"{name} mesh, fixed"] = model.fields, time.perf_counter() - began, 0.0
    for name in ("balanced", "galerkin"):
        began, model = time.perf_counter(), start(first)
        hook = Timed(ba.get_transfer(name, **model.transfer_options))
        models = ba.adaptive_loop(
            model,
            adapts,
            interval,
            transfer=hook,
            metric=lambda current: ba.hessian_metric(current.fields[1], cells),
        )
        (model,) = deque(models, maxlen=1)
        ends[f"`{name}`"] = model.fields, time.perf_counter() - began, hook.seconds

    rows = []
    for name, (fields, seconds, transfers) in ends.items():
        pairs = zip(fields, ends["fine mesh, fixed"][0], strict=True)
        errors = [f"{ba.l2_distance(ours, true) / fd.norm(true):.2%}" for ours, true in pairs]
        balance = f"{ba.imbalance(*fields, f=model.f):.3g}"
        count = f"{cell_count(mesh_of(fields[0])):,}"
        rows.append([name, count, *errors, balance, f"{seconds:.0f}", f"{transfers:.1f}"])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["eddy", "tide"])
    parser.add_argument("--mesh", help="for the tide; the built-in sea by default")
    parser.add_argument("--depth")
    parser.add_argument("--crs")
    parser.add_argument("--open-boundaries")
    given = vars(parser.parse_args())
    cases = given.pop("cases")
    if "eddy" in cases:
        print(table(HEADER, compare(first_state("--depth", 5), 60, 86400.0, 1500, dt=1800.0)))
    if "tide" in cases:
        flags = [f"--{key.replace('_', '-')}={value}" for key, value in given.items() if value]
        state = first_state("tide", *flags)
        forcing = {"boundary_elevation": m2_tide, "drag": 2e-5, "dt": 300.0}
        print(table(HEADER, compare(state, 48, 3600.0, cell_count(state.mesh), **forcing)))


if __name__ == "__main__":
    main()
