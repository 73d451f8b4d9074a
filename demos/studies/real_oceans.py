"""A tide and a drifting eddy, run adaptively and compared with a fine fixed mesh.

Usage: python -m demos.studies.real_oceans [--mesh FILE --depth FILE --open-boundaries TAG...]
"""

from __future__ import annotations

import argparse
import time
from collections import deque
from typing import Any

import firedrake as fd
from firedrake.mesh import MeshGeometry

import balanced_adapt as ba
from balanced_adapt.adapt.metric import cell_count
from balanced_adapt.cli.cases import at_rest, set_geostrophic
from balanced_adapt.cli.settings import Settings, build_case
from balanced_adapt.fem.cells import mesh_of

from ..report import table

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


def compare(settings: Settings) -> list[list[str]]:
    case, _, remarks = build_case(settings)
    print(*remarks, sep="\n")
    first, interval = mesh_of(case.fields[0]), settings.interval or case.interval
    cells = settings.cells or cell_count(first)

    def start(mesh: MeshGeometry) -> ba.ShallowWater:
        u, eta = at_rest(mesh)
        ba.transfer(case.fields[1], eta)  # exact, since the meshes are nested
        set_geostrophic(u, eta, case.physics["f"])
        return ba.ShallowWater((u, eta), dt=interval / settings.steps, **case.physics)

    ends = {}
    for name, mesh in (("fine", fd.MeshHierarchy(first, 2)[-1]), ("first", first)):
        began, model = time.perf_counter(), start(mesh)
        model.advance(interval * settings.adapts)
        ends[f"{name} mesh, fixed"] = model.fields, time.perf_counter() - began, 0.0
    for name in ("balanced", "galerkin"):
        began, model = time.perf_counter(), start(first)
        hook = Timed(ba.get_transfer(name, **model.transfer_options))
        models = ba.adaptive_loop(
            model,
            settings.adapts,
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
    parser.add_argument("--open-boundaries", type=int, nargs="+")
    tide = vars(parser.parse_args())
    cases = {
        "eddy": Settings(depth=5.0, adapts=60, interval=86400.0, steps=48, cells=1500),
        "tide": Settings("tide", adapts=48, **{k: v for k, v in tide.items() if k != "cases"}),
    }
    for name in tide["cases"]:
        print(table(HEADER, compare(cases[name])))


if __name__ == "__main__":
    main()
