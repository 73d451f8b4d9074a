"""Thetis on the sphere."""

import firedrake as fd
import numpy as np
import pytest
from support import passed_on_ranks

import balanced_adapt as ba
from balanced_adapt.base.fem.cells import Cells
from demos.globes import RADIUS, bell, continent, coriolis, direction, globe

thetis = pytest.importorskip("thetis", reason="Thetis is not installed")

DEPTH, SOURCE = 4000.0, (165, 65)


def make_solver(mesh, bathymetry):
    """The globe turns slowly, so that the wave stays a circle."""
    solver = thetis.solver2d.FlowSolver2d(mesh, bathymetry)
    solver.options.update(
        {
            "element_family": "rt-dg",
            "timestep": 900.0,
            "no_exports": True,
            "use_nonlinear_equations": False,
            "coriolis_frequency": fd.Function(bathymetry).interpolate(coriolis(mesh) / 10),
        }
    )
    solver.assign_initial_conditions(elev=bell(mesh, *SOURCE, 8e5))
    return solver


def test_the_mesh_follows_a_tsunami_over_the_date_line_and_a_pole(shared_path):
    start = ba.ThetisModel(make_solver, globe(2000, is_land=continent), DEPTH)
    options = {"metric": "look-ahead", "cells": 2500, "adapt_first": True}
    loop = ba.adaptive_loop(start, 4, 5400, transfer="balanced-quiet", **options)
    volumes, fronts = [], []
    for model in loop:
        cells = Cells.of(model.solver.mesh2d)
        angles = np.arccos(cells.corners.mean(axis=1) @ direction(*SOURCE) / RADIUS)
        fronts.append(RADIUS * np.median(np.concatenate(cells.comm.allgather(angles))))
        volumes.append(ba.volume(model.fields[1]))
    assert loop.transfers == 3 and volumes == pytest.approx([volumes[0]] * 4, rel=1e-6)
    reach = np.sqrt(9.81 * DEPTH) * model.time
    assert np.diff(fronts).min() > 0 and 0.7 * reach < fronts[-1] < 1.1 * reach
    # The crest has passed the pole, and stands as high beyond it as on the near side.
    crests = [
        fd.assemble(model.fields[1] * bell(model.solver.mesh2d, *place, 4e5) * fd.dx)
        for place in ((-15, 75), (165, 25))
    ]
    assert crests[0] > 0 and crests[0] == pytest.approx(crests[1], rel=0.15)

    model.save(shared_path / "run.nc")
    resumed = ba.ThetisModel.resume(make_solver, shared_path / "run.nc", DEPTH)
    for each in (model, resumed):
        each.advance(900)
    assert ba.l2_distance(model.fields[1], resumed.fields[1]) < 1e-7 * fd.norm(model.fields[1])


def test_a_loop_of_ones_own():
    old, new = (
        make_solver(mesh, fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(DEPTH))
        for mesh in (globe(1200), globe(1300))
    )
    old.fields.elev_2d.assign(2 * old.fields.elev_2d)
    with pytest.raises(ba.TransferError, match="'balanced-quiet'"):
        ba.transfer_thetis(old, new, "balanced")
    ba.transfer_thetis(old, new, "balanced-quiet")
    assert ba.volume(new.fields.elev_2d) == pytest.approx(ba.volume(old.fields.elev_2d), rel=1e-12)


@pytest.mark.alone
def test_on_two_ranks():
    assert passed_on_ranks(2, __file__, "-k", "tsunami") == 1
