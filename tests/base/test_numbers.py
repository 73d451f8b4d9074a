"""Any number, given to any argument, ends in a finite result or in a refusal."""

import firedrake as fd
import numpy as np
import pytest
from support import leaky, other_coast, smooth

import balanced_adapt as ba

EXTREMES = [1e300, -1e300, 1e-300, 0, -1, np.inf, np.nan, 10**400]


def stepped(state, duration=0.1, **given):
    model = ba.ShallowWater(state, **{"f": 1.0, "depth": 1.0, "dt": 0.05} | given)
    model.advance(duration)
    return [*model.fields, model.time]


def remeshed(state, cells=50, max_aspect=4, min_size=None, max_size=None, **given):
    sizes = {"min_size": min_size, "max_size": max_size}
    metric = ba.hessian_metric(state[1], cells, max_aspect=max_aspect, **sizes)
    return [metric, ba.remesh(metric.function_space().mesh(), metric, **given).coordinates]


def moved(state, **given):
    options = {"f": 1.0, "depth": 1.0, "conserve_energy": True} | given
    return ba.transfer(state, fd.UnitSquareMesh(2, 3), "balanced-quiet", **options)


def looped(state, adapts=1, interval=0.1, **given):
    model = ba.ShallowWater(state, f=1.0, depth=1.0, dt=0.05)
    return next(
        ba.adaptive_loop(model, adapts, interval, metric="look-ahead", **given), model
    ).fields


def saved(state, max_cells=100, tag=1, attribute=1, **given):
    ba.write_state("a.nc", state, open_boundaries=[tag], attributes={"a": attribute}, **given)
    return [*ba.read_state("a.nc").fields, ba.read_mesh("a.nc", max_cells=max_cells).coordinates]


def floored(state, min_depth):
    np.savetxt("d.csv", [(0, 0, 1), (2, 0, 2), (0, 2, 3)])
    return [ba.read_depth("d.csv", min_depth=min_depth)(state[0].function_space().mesh())]


def forced(state, level):
    return stepped(state, open_boundaries=[1], boundary_elevation=lambda _: level)


ARGUMENTS = {
    stepped: "duration f depth dt g drag time",
    forced: "level",
    remeshed: "cells max_aspect max_cells coast_tolerance min_size max_size",
    moved: "f g depth f_min max_uncovered",
    looped: "adapts interval cells coast_tolerance",
    saved: "time f g depth max_cells tag attribute",
    floored: "min_depth",
}


@leaky
@other_coast
@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:The new mesh has", "ignore:The coast")
@pytest.mark.filterwarnings("ignore:.*so the bed is flat", "ignore:.*The size holds")
@pytest.mark.parametrize(
    ("call", "name"), [(call, name) for call, names in ARGUMENTS.items() for name in names.split()]
)
def test_extreme_values(call, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mesh, refused = fd.UnitSquareMesh(3, 2), []
    for value in EXTREMES:
        try:
            results = call(smooth(mesh), **{name: value})
        except ba.TransferError:
            refused.append(value)
            continue
        for each in results:
            assert np.isfinite(each.dat.data_ro if hasattr(each, "dat") else each).all(), value
    assert np.nan in refused or name == "attribute"
