"""An adaptive Thetis run whose meshes are made in parts, on one rank and on two."""

import importlib
import sys

import firedrake as fd
import pytest
from support import ROOT, python

import balanced_adapt as ba
from balanced_adapt.adapt.remeshing import parts
from balanced_adapt.base.fem.cells import cell_count
from demos.seas import bell

pytest.importorskip("thetis", reason="Thetis is not installed")
cases = importlib.import_module("thetis_cases")


def hump(mesh, bed):
    solver = cases.solver_with(mesh, bed, 20.0)
    solver.assign_initial_conditions(elev=bell(mesh, (80e3, 90e3), 15e3))
    return solver


def adaptive_run(path):
    parts.ONE_PART = 700
    model = ba.ThetisModel(hump, fd.SquareMesh(20, 20, 200e3), 1000.0)
    options = {"metric": "look-ahead", "cells": 1500, "adapt_first": True, "keep_mesh": False}
    *_, model = ba.adaptive_loop(model, 3, 120.0, transfer="balanced-quiet", **options)
    model.save(path)


@pytest.mark.alone
def test_two_ranks_agree_with_one_within_the_error_of_either(tmp_path):
    for ranks in (1, 2):
        result = python(__file__, tmp_path / f"{ranks}.nc", ranks=ranks, path=[ROOT / "tests"])
        assert result.returncode == 0, result.stderr[-3000:]
    reference = ba.ThetisModel(hump, fd.SquareMesh(60, 60, 200e3), 1000.0)
    reference.advance(360.0)
    one, two = (ba.read_state(tmp_path / f"{ranks}.nc") for ranks in (1, 2))
    assert [cell_count(x.mesh) for x in (one, two)] == pytest.approx([1500] * 2, rel=0.15)
    for first, second, exact in zip(one.fields, two.fields, reference.fields, strict=True):
        errors = [ba.l2_distance(each, exact) for each in (first, second)]
        assert max(errors) < 0.02 * fd.norm(exact)
        assert ba.l2_distance(first, second) < min(errors)


if __name__ == "__main__":
    adaptive_run(sys.argv.pop())
