"""A run with a fixed explicit step, stable on its first mesh, stays so in the loop."""

import importlib
from functools import partial

import firedrake as fd
import numpy as np
import pytest
from support import import_gusto, largest

import balanced_adapt as ba
from balanced_adapt.adapt.loop.step_limit import inscribed_radii
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.fields import mesh_of

pytest.importorskip("thetis", reason="Thetis is not installed")
cases = importlib.import_module("thetis_cases")
study = importlib.import_module("benchmarks.studies.thetis_lens")
pytestmark = pytest.mark.filterwarnings("ignore:.*(clear_rtree|PyOP2.Global has no comm)")
unproven = pytest.mark.filterwarnings("ignore:The time step is explicit and fixed")


def least_radius(model):
    return inscribed_radii(Cells.of(mesh_of(model.fields[0]))).min()


def peak(model, adapts, interval, field=1, **options):
    """Infinite if the run blows up."""
    try:
        *_, model = ba.adaptive_loop(model, adapts, interval, **options)
    except (fd.ConvergenceError, ba.TransferError) as error:
        assert isinstance(error, fd.ConvergenceError) or "NaN or infinite" in str(error)
        return np.inf
    return np.nan_to_num(largest(model.fields[field]), nan=np.inf)


def wave(mesh, bed, dt):
    solver = cases.solver_with(mesh, bed, dt, swe_timestepper_type="SSPRK33")
    solver.options.swe_timestepper_options.use_automatic_timestep = False
    x, y = fd.SpatialCoordinate(mesh) / 500
    solver.assign_initial_conditions(elev=0.5 * fd.exp(-((x - 6) ** 2) - (y - 10) ** 2))
    return solver


def waves(dt):
    return ba.ThetisModel(partial(wave, dt=dt), fd.SquareMesh(12, 12, 1e4), 20.0)


@unproven
def test_waves_get_the_smallest_cells_that_the_step_allows(tmp_path):
    model = waves(2.0)
    first = least_radius(model)
    *_, model = ba.adaptive_loop(model, 2, 40.0)
    assert 14 * 2.0 / 0.23 < least_radius(model) < 0.8 * first and largest(model.fields[1]) < 0.2
    assert peak(waves(2.0), 2, 40.0, suit_step=False) > 10
    model.save(tmp_path / "state.nc")
    resumed = ba.ThetisModel.resume(partial(wave, dt=2.0), tmp_path / "state.nc", 20.0)
    assert resumed.step_limit.evidence.is_fitted
    assert resumed.step_limit.evidence.courant == model.step_limit.evidence.courant


def test_a_metric_of_ones_own_heeds_the_step_unless_it_has_a_min_size():
    def metric(model, **sizes):
        return ba.hessian_metric(model.fields[1], 288, **sizes)

    (model,) = ba.adaptive_loop(waves(2.0), 1, 2.0, metric=metric)
    assert least_radius(model) > 14 * 2.0 / 0.23
    with pytest.warns(ba.TransferWarning, match="as long as is known to be stable"):
        (model,) = ba.adaptive_loop(waves(2.0), 1, 2.0, metric=partial(metric, min_size=100))
    assert least_radius(model) < 100


def test_a_step_that_leaves_no_room_keeps_the_mesh():
    fixed, model = waves(4.0), waves(4.0)
    fixed.advance(120.0)
    with pytest.warns(ba.TransferWarning, match="leaves no room.*Shorten the step"):
        *_, model = loop = ba.adaptive_loop(model, 2, 60.0)
    assert loop.transfers == 0 and ba.l2_distance(model.fields[1], fixed.fields[1]) < 1e-9


def rising_current(mesh, bed):
    """Dye in a given current, which is slight for 3,000 s, and then 1 m/s."""
    solver = cases.solver_with(mesh, bed, 100.0, tracer_only=True, use_limiter_for_tracers=False)
    solver.options.add_tracer_2d("dye_2d", "Dye", "Dye2d")
    solver.options.tracer_timestepper_type = "SSPRK33"
    solver.options.tracer_timestepper_options.use_automatic_timestep = False
    x, y = fd.SpatialCoordinate(mesh) / 1e4
    solver.assign_initial_conditions(dye=fd.exp(-800 * ((x - 0.2) ** 2 + (y - 0.5) ** 2)))
    swirl, speed = fd.perp(fd.grad(fd.sin(fd.pi * x) * fd.sin(fd.pi * y))), fd.Constant(0)

    def update_forcings(time):
        speed.assign(np.clip((time - 3000) / 1000, 0.01, 1))
        solver.fields.uv_2d.interpolate(speed * 1e4 / fd.pi * swirl)

    return solver, update_forcings


@unproven
def test_a_current_that_outruns_its_cells_gets_larger_ones():
    def start():
        return ba.ThetisModel(rising_current, fd.SquareMesh(10, 10, 1e4), 20.0)

    options = {"field": 2, "fields": ["dye_2d"], "cells": 600}
    with pytest.warns(ba.TransferWarning, match="The time step (allows|leaves)"):
        assert peak(start(), 3, 3000.0, **options) < 1.2
    assert peak(start(), 3, 3000.0, suit_step=False, **options) > 10


@unproven
def test_internal_waves_and_viscosity_in_three_dimensions():
    def make(mesh, bed):
        solver = study.solver_on(mesh, bed, 2, timestep=400.0)
        solver.options.horizontal_viscosity = fd.Constant(100)
        solver.initialize()
        x, y, z = fd.SpatialCoordinate(solver.mesh)
        patch = fd.exp(-((x - 2e4) ** 2 + (y - 2e4) ** 2) / 6e3**2)
        solver.assign_initial_conditions(salt=35 - (1 + patch) * (1 + z / study.DEPTH))
        return solver

    def start():
        return ba.ThetisModel(make, fd.SquareMesh(3, 3, study.WIDTH), study.DEPTH)

    first, run = least_radius(model := start()), {"field": 2, "metric": "present", "cells": 1500}
    with pytest.warns(ba.TransferWarning, match="allows fewer cells"):
        assert peak(model, 1, 6000.0, **run) < 0.1
    assert least_radius(model) < first
    assert peak(start(), 1, 6000.0, **run, suit_step=False) > 1


@unproven
def test_gustos_transport():
    import_gusto()
    vortex, globes = map(importlib.import_module, ("demos.gusto_vortex", "demos.globes"))

    def start():
        return ba.GustoModel(partial(vortex.make_stepper, dt=750.0), globes.globe(600))

    first = least_radius(model := start())
    *_, model = ba.adaptive_loop(model, 3, 6000.0, adapt_first=True)
    assert least_radius(model) < first and fd.norm(model.fields[0]) < 1.1 * fd.norm(
        start().fields[0]
    )
    unlimited = {"suit_step": False, "overlap": 0}
    assert peak(start(), 3, 6000.0, adapt_first=True, cells=1200, **unlimited) == np.inf


@pytest.mark.parametrize("automatic", [False, True])
def test_a_sphere_of_curved_cells(automatic):
    def make(mesh, bed):
        options = {"element_family": "bdm-dg", "swe_timestepper_type": "SSPRK33"}
        solver = cases.solver_with(mesh, bed, 100.0, use_nonlinear_equations=False, **options)
        solver.options.swe_timestepper_options.use_automatic_timestep = automatic
        solver.assign_initial_conditions(elev=fd.exp(5 * (fd.SpatialCoordinate(mesh)[2] / 6e6 - 1)))
        return solver

    mesh = fd.IcosahedralSphereMesh(6e6, 2, degree=2)
    mesh.init_cell_orientations(fd.SpatialCoordinate(mesh))
    assert 0.8 < peak(ba.ThetisModel(make, mesh, 4000.0), 2, 300.0) < 1.1
