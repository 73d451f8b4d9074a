"""A tide and a drifting eddy, run adaptively and compared with a fine fixed mesh.

Usage: python -m demos.studies.real_oceans [--mesh FILE --depth FILE --open-boundaries TAG...]
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np

import balanced_adapt as ba
from balanced_adapt.adapt.metric import cell_count
from balanced_adapt.adapt.settings import Settings, build_case
from balanced_adapt.model.cases import Case, at_rest, set_geostrophic

from ..report import table

HEADER = ["run", "cells", "error of u", "error of η", "imbalance", "seconds", "in transfers"]


def refined(case: Case, levels: int, at_start: bool) -> ba.ShallowWater | Any:
    """The case's fields on its own mesh, with each cell split in four this many times."""
    mesh = case.fields[0].function_space().mesh()
    fields = at_rest(fd.MeshHierarchy(mesh, levels)[-1] if levels else mesh)
    if at_start:
        ba.get_transfer("galerkin")(case.fields[1], fields[1])
        set_geostrophic(*fields, case.physics["f"])
    return fields


def compare(settings: Settings, levels: int) -> list[Sequence[Any]]:
    case, _, remarks = build_case(settings)
    print(*remarks, sep="\n")
    interval = settings.interval or case.interval
    cells = settings.cells or cell_count(case.fields[0].function_space().mesh())

    def start(refinements: int) -> ba.ShallowWater:
        fields = refined(case, refinements, settings.case == "eddy")
        return ba.ShallowWater(fields, dt=interval / settings.steps, **case.physics)

    def row(name: str, model: ba.ShallowWater, began: float, transfers: float) -> list[Any]:
        seconds = time.perf_counter() - began
        pairs = zip(model.fields, truth.fields, strict=True)
        errors = [f"{ba.l2_distance(ours, true) / fd.norm(true):.2%}" for ours, true in pairs]
        count = cell_count(model.fields[0].function_space().mesh())
        balance = f"{ba.imbalance(*model.fields, f=model.f):.3g}"
        return [name, f"{count:,}", *errors, balance, f"{seconds:.0f}", f"{transfers:.1f}"]

    rows = []
    for name, refinements in (("fine fixed mesh", levels), ("first mesh, fixed", 0)):
        began, model = time.perf_counter(), start(refinements)
        model.advance(interval * settings.adapts)
        truth = model if refinements else truth  # noqa: F821
        rows.append(row(name, model, began, 0))
    for name in ("balanced", "galerkin"):
        began, model, spent = time.perf_counter(), start(0), []
        operator = ba.get_transfer(name, **model.transfer_options)

        def transfer(fields: Any, mesh: Any, operator: Any = operator, spent: Any = spent) -> Any:
            targets, before = at_rest(mesh), time.perf_counter()
            operator(fields, targets)
            spent.append(time.perf_counter() - before)
            return targets

        hooks = {"transfer": transfer, "metric": lambda m: ba.hessian_metric(m.fields[1], cells)}
        for each in ba.adaptive_loop(model, settings.adapts, interval, **hooks):
            model = each
        rows.append(row(f"`{name}`", model, began, float(np.sum(spent))))
    return list(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["eddy", "tide"])
    parser.add_argument("--mesh", help="for the tide; the built-in sea by default")
    parser.add_argument("--depth")
    parser.add_argument("--crs")
    parser.add_argument("--open-boundaries", type=int, nargs="+")
    given = vars(parser.parse_args())
    cases = {
        "eddy": Settings(depth=5.0, adapts=60, interval=86400.0, steps=48, cells=1500),
        "tide": replace(Settings(case="tide", adapts=48), **{k: given[k] for k in list(given)[1:]}),
    }
    for name in given["cases"]:
        print(table(HEADER, compare(cases[name], 2)))


if __name__ == "__main__":
    main()
