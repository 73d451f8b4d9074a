"""Looking ahead in Thetis, its first mesh, and its turbines."""

import importlib
import logging
from functools import partial

import firedrake as fd
import numpy as np
import pytest
from support import gap

import balanced_adapt as ba
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.cli.main import main
from balanced_adapt.hosts.thetis.forecast import Scout, can_stand_in
from balanced_adapt.hosts.thetis.run import Run
from demos.seas import bell

thetis = pytest.importorskip("thetis", reason="Thetis is not installed")
cases = importlib.import_module("thetis_cases")
cyclone = importlib.import_module("benchmarks.cyclone")

RADIUS, DEPTH = 30e3, 5500.0


def pulse(mesh, bed, change=lambda solver: None, height=1.0):
    solver = cases.solver_with(mesh, bed, 20.0)
    solver.options.swe_timestepper_options.solver_parameters = dict(cases.EXACT)
    forcing = change(solver)
    eta = fd.Constant(height) * fd.exp(-(((fd.SpatialCoordinate(mesh)[0] - 100e3) / RADIUS) ** 2))
    solver.assign_initial_conditions(elev=eta, uv=fd.as_vector([eta * (9.81 / DEPTH) ** 0.5, 0]))
    return solver, forcing


def channel(make_solver=pulse, **options):
    return ba.ThetisModel(make_solver, fd.RectangleMesh(60, 2, 600e3, 20e3), DEPTH, **options)


def crest(eta):
    x = np.arange(1e3, 599e3, 1e3)
    line = np.column_stack([x, np.full_like(x, 9e3)])
    return x[fd.PointEvaluator(eta.function_space().mesh(), line).evaluate(eta).argmax()]


@pytest.mark.parametrize("way", ["auto", "thetis"])
def test_the_forecast_has_no_gap_and_no_lag(way):
    model = channel(look_ahead=way)
    before = model.fields[1].copy(deepcopy=True)
    crests = [crest(fields[1]) for fields in model.forecast(1500.0)]
    assert gap(model.fields[1], before) == 0 == model.time
    model.advance(1500.0)
    assert abs(crest(model.fields[1]) - crests[-1]) < RADIUS / 5
    assert np.diff([100e3, *crests]).max() < RADIUS


def opened(key):
    def change(solver):
        value = fd.Constant(0)
        solver.bnd_functions["shallow_water"] = {2: {key: value}}
        return lambda time: value.assign(0.1 * (50 < time < 150))

    return change


def passing_drag(solver):
    drag = solver.options.linear_drag_coefficient = fd.Constant(0)
    return lambda time: drag.assign(0.1 * (30 < time < 150))


def wind_as(make):
    return lambda solver: solver.options.update({"wind_stress": make(solver.mesh2d)})


def in_crouzeix_raviart(mesh):
    return fd.Function(fd.VectorFunctionSpace(mesh, "CR", 1)).assign(1)


def option(**values):
    return lambda solver: solver.options.update(values)


@pytest.mark.parametrize(
    ("settings", "way", "by_thetis"),
    [
        ({}, "auto", False),
        ({"change": opened("elev")}, "auto", False),
        ({"change": opened("un")}, "auto", True),
        ({"height": 2000.0}, "auto", True),
        ({"change": option(linear_drag_coefficient=fd.Constant(0.01))}, "auto", False),
        ({"change": option(wind_stress=fd.Constant((1, 0)))}, "auto", False),
        ({"change": wind_as(in_crouzeix_raviart)}, "auto", False),
        ({"change": wind_as(lambda mesh: fd.SpatialCoordinate(mesh) / 1e6)}, "auto", True),
        ({"change": option(horizontal_viscosity=fd.Constant(1e8))}, "auto", True),
        ({"change": option(momentum_source_2d=fd.Constant((1, 0)))}, "auto", True),
        ({"change": lambda x: x.options.add_tracer_2d("dye_2d", "Dye", "Dye2d")}, "auto", True),
        (
            {"change": lambda x: x.options.add_tracer_2d("dye_2d", "Dye", "Dye2d")},
            "shallow-water",
            False,
        ),
        ({"change": option(use_wetting_and_drying=True)}, "auto", True),
        ({"change": option(verbose=1, norm_smoother=fd.Constant(0.1))}, "auto", False),
        ({"change": passing_drag}, "auto", False),
        ({}, "thetis", True),
    ],
)
def test_shallow_water_runs_ahead_where_the_flow_allows(settings, way, by_thetis):
    model = channel(partial(pulse, **settings), look_ahead=way)
    *_, last = model.forecast(200.0)
    assert (last[1] is model.fields[1]) == by_thetis and len(last) == len(model.fields)


@pytest.mark.parametrize(
    ("name", "drag", "miss"),  # the quadratic one lags behind the pulse
    [("linear_drag_coefficient", 2e-4, 0.02), ("quadratic_drag_coefficient", 40, 0.05)],
)
def test_a_drag_that_is_slight_in_each_step_adds_up_in_the_forecast(name, drag, miss):
    model = channel(partial(pulse, change=option(**{name: fd.Constant(drag)})))
    before = fd.norm(model.fields[1])
    *_, (_, foreseen) = model.forecast(1500.0)
    assert foreseen is not model.fields[1]
    model.advance(1500.0)
    assert fd.norm(foreseen) == pytest.approx(fd.norm(model.fields[1]), rel=miss)
    assert fd.norm(foreseen) < 0.9 * before


def test_no_wind_blows_in_the_forecast_before_it_begins():
    def gust(solver):
        wind = solver.options.wind_stress = fd.Constant((0, 0))
        return lambda time: wind.assign((float(time > 3000), 0))

    model = channel(partial(pulse, change=gust, height=0.0))
    run = Run.of(model.solver)
    scout = Scout(run.solver, run.forcings[0])
    for u, _ in scout.forecast(6000.0):
        assert (fd.norm(u) > 0) == (scout.time > 3000)


def test_the_forecast_of_a_surge_has_its_wind_its_low_and_its_drag():
    mesh = fd.RectangleMesh(36, 8, 900e3, 150e3)

    def after_landfall(**left_out):
        make_solver = partial(cyclone.make_solver, **left_out)
        model = ba.ThetisModel(make_solver, mesh, cyclone.depth)
        model.advance(21 * 3600.0)
        return model

    def miss(**left_out):
        model = after_landfall(**left_out).with_fields(before)
        *_, foreseen = model.forecast(3600.0)
        assert foreseen[1] is not model.fields[1]
        pairs = zip(foreseen, truth.fields, strict=True)
        return max(ba.l2_distance(found, true) / fd.norm(true) for found, true in pairs)

    truth = after_landfall()
    before = [each.copy(deepcopy=True) for each in truth.fields]
    truth.advance(3600.0)
    misses = [
        miss(**{name: None})
        for name in ("wind_stress", "atmospheric_pressure", "manning_drag_coefficient")
    ]
    assert miss() < min(0.1, min(misses) / 2)


def test_shallow_water_does_not_stand_in_for_drag_along_a_wall():
    for key, is_known in (("elev", True), ("drag", False)):  # Thetis cannot start that from rest
        model = channel(partial(pulse, change=opened(key)))
        assert can_stand_in(Run.of(model.solver).solver) == is_known


def test_a_wave_leaves_the_forecast_as_it_leaves_thetis():
    def radiating(solver):
        solver.bnd_functions["shallow_water"] = {2: {"elev": fd.Constant(0), "un": fd.Constant(0)}}

    model = channel(partial(pulse, change=radiating))
    before = fd.norm(model.fields[1])
    *_, (_, foreseen) = model.forecast(3000.0)
    assert foreseen is not model.fields[1] and fd.norm(foreseen) < 0.05 * before


def test_a_first_state_that_was_set_by_hand_is_not_lost():
    model = channel()
    model.solver.fields.elev_2d.assign(1)
    with pytest.raises(ba.TransferError, match="Set the first state in make_solver"):
        next(ba.adaptive_loop(model, 1, 20.0, adapt_first=True))


def test_a_setting_that_was_changed_by_hand_is_not_lost():
    model = channel(partial(pulse, change=opened("elev")))
    model.solver.bnd_functions["shallow_water"][2]["elev"].assign(1)
    with pytest.raises(ba.TransferError, match="would undo your changes to bnd_functions.*elev"):
        next(ba.adaptive_loop(model, 1, 20.0, adapt_first=True))


def test_a_uniform_farm_can_be_remeshed():
    def uniform(solver):
        options = thetis.TidalTurbineFarmOptions()
        options.turbine_density = fd.Constant(1e-6)
        solver.options.tidal_turbine_farms["everywhere"] = [options]

    (model,) = ba.adaptive_loop(
        channel(partial(pulse, change=uniform)), 1, 20.0, transfer="galerkin"
    )
    assert model.time == 20


def test_shallow_water_gets_a_tide_that_varies_along_the_boundary():
    def make_solver(mesh, bed):
        solver = cases.solver_with(mesh, bed, 50.0, use_nonlinear_equations=False)
        solver.options.swe_timestepper_options.solver_parameters = dict(cases.EXACT)
        clock, y = fd.Constant(0), fd.SpatialCoordinate(mesh)[1]
        solver.bnd_functions["shallow_water"] = {1: {"elev": fd.sin(clock / 600) ** 2 * y / 1e4}}
        return solver, clock.assign

    model = ba.ThetisModel(make_solver, fd.SquareMesh(12, 12, 1e4), 5.0)
    *_, (_, foreseen) = model.forecast(1000.0)
    model.advance(1000.0)
    assert ba.l2_distance(foreseen, model.fields[1]) < 0.05 * fd.norm(foreseen)
    with pytest.raises(ba.TransferError, match="auto, shallow-water, thetis"):
        channel(look_ahead="cheap")


def test_the_first_mesh_the_gauges_the_banners_and_the_pictures(tmp_path, caplog, capsys):
    def make_solver(mesh, bed):
        solver = cases.solver_with(mesh, bed, 10.0, output_directory=str(tmp_path / "out"))
        thetis.print_output("my own line")
        solver.assign_initial_conditions(elev=0.1 * bell(mesh, (5e3, 5e3), 700))
        solver.add_callback(thetis.TimeSeriesCallback2D(solver, ["elev_2d"], 30, 5e3, "shore"))
        cases.add_gauges(solver)
        return solver

    disc = fd.UnitDiskMesh(3)
    disc.coordinates.dat.data[:] = 5e3 * (disc.coordinates.dat.data_ro + 1)
    model = ba.ThetisModel(make_solver, disc, 20.0)
    assert sorted(model.gauges) == [(30, 5e3), (2100, 3300)]
    options = {"metric": "look-ahead", "cells": 600, "adapt_first": True, "progress": True}
    loop = ba.adaptive_loop(
        model, 2, 60.0, transfer="balanced-quiet", coast_tolerance=1e3, **options
    )
    logging.getLogger("thetis_output").addHandler(caplog.handler)
    caplog.clear()
    for model in loop:
        model.save(tmp_path / f"at_{model.time:g}.nc")
    logging.getLogger("thetis_output").removeHandler(caplog.handler)
    assert caplog.text.count("my own line") == 2 and "2D mesh" not in caplog.text
    assert "2/2: 2 min" in capsys.readouterr().out and loop.seconds["building solvers"] > 0
    area = fd.assemble(1 * fd.dx(model.solver.mesh2d))
    assert loop.transfers == 1 and area < 7.3e7 and np.isfinite(model.fields[1].at((30, 5e3)))
    with pytest.raises(ba.TransferError, match="under way"):
        next(ba.adaptive_loop(model, 1, 10.0, adapt_first=True))
    assert main(["plot", str(tmp_path)]) == 0 and (tmp_path / "maps.png").exists()


def test_the_mesh_aims_at_the_gauges_of_thetiss_own_callbacks():
    def make_solver(mesh, bed):
        solver = cases.solver_with(mesh, bed, 10.0, use_nonlinear_equations=False)
        solver.assign_initial_conditions(elev=0.1 * bell(mesh, (5e3, 5e3), 600))
        cases.add_gauges(solver)  # in the south-west
        return solver

    def share_in_the_west(metric):
        model = ba.ThetisModel(make_solver, fd.SquareMesh(20, 20, 1e4), 20.0)
        *_, model = ba.adaptive_loop(model, 2, 140.0, metric=metric, adapt_first=True)
        return np.mean(model.solver.mesh2d.coordinates.dat.data_ro[:, 0] < 5e3)

    assert share_in_the_west("look-ahead") < 0.6 < 0.8 < share_in_the_west("gauges")


def test_the_first_state_is_as_sharp_as_the_adapted_mesh_allows():
    def error(**options):
        model = ba.ThetisModel(pulse, fd.RectangleMesh(12, 2, 600e3, 100e3), DEPTH)
        next(ba.adaptive_loop(model, 1, 20.0, transfer="galerkin", cells=600, **options))
        return ba.l2_distance(model.fields[1], truth.fields[1])

    truth = ba.ThetisModel(pulse, fd.RectangleMesh(200, 2, 600e3, 100e3), DEPTH)
    truth.advance(20.0)
    assert error(adapt_first=True) < error() / 3


def farm(mesh, bed, discrete):
    solver = cases.solver_with(mesh, bed, 50.0, horizontal_viscosity=fd.Constant(5.0))
    solver.options.swe_timestepper_options.solver_parameters = dict(cases.EXACT)
    if discrete:
        options = thetis.DiscreteTidalTurbineFarmOptions()
        options.turbine_options.diameter = 20
        options.turbine_coordinates = [[fd.Constant(x), fd.Constant(300)] for x in (460, 540)]
        solver.options.discrete_tidal_turbine_farms["everywhere"] = [options]
    else:
        options = thetis.TidalTurbineFarmOptions()
        options.turbine_density = 1e-3 * bell(mesh, (500, 300), 25)
        solver.options.tidal_turbine_farms["everywhere"] = [options]
    speed = fd.Constant(0)
    solver.bnd_functions["shallow_water"] = {2: {"un": speed}, 1: {"elev": fd.Constant(0)}}
    solver.assign_initial_conditions(uv=fd.as_vector((1e-3, 0)))
    return solver, lambda time: speed.assign(3 * fd.tanh(time / 2000))


@pytest.mark.parametrize("discrete", [True, False])
def test_turbines_stay_resolved(discrete, tmp_path):
    def in_farm(mesh):
        return (
            np.hypot(*(Cells.of(mesh).corners.mean(axis=1) - (540 if discrete else 500, 300)).T)
            < 15
        ).sum()

    mesh = fd.RectangleMesh(50, 30, 1000, 600)
    size = 60 - 54 * bell(mesh, (500, 300), 150) ** 0.1
    metric = fd.Function(fd.TensorFunctionSpace(mesh, "CG", 1))
    mesh = ba.remesh(mesh, metric.interpolate(fd.Identity(2) / size**2))
    model = ba.ThetisModel(make := partial(farm, discrete=discrete), mesh, 50.0)
    count = model.solver.tidal_farms[0].number_of_turbines()
    for _ in ba.adaptive_loop(model, 3, 50.0, transfer="galerkin"):
        assert model.solver.tidal_farms[0].number_of_turbines() == pytest.approx(count, rel=0.02)
        assert in_farm(model.solver.mesh2d) > in_farm(mesh) / 2
    model.save(tmp_path / "farm.nc")
    again = ba.ThetisModel.resume(make, tmp_path / "farm.nc", 50.0)
    assert again.needed_size.dat.data_ro.min() == model.needed_size.dat.data_ro.min()
    blind = {"transfer": "galerkin", "metric": lambda x: ba.hessian_metric(x.fields[1], 12)}
    with pytest.warns(ba.TransferWarning) as caught:
        list(ba.adaptive_loop(model, 3, 50.0, **blind))
    assert any("max_size=model.needed_size" in str(each.message) for each in caught)
