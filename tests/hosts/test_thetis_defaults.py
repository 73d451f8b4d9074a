"""With no option given, a Thetis run keeps its water, its land, its walls and its balance."""

import importlib
from functools import partial

import firedrake as fd
import numpy as np
import pytest
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, taylor_test
from support import carved, gap

import balanced_adapt as ba
from balanced_adapt.shallow_water.model import at_rest

thetis = pytest.importorskip("thetis", reason="Thetis is not installed")
cases = importlib.import_module("thetis_cases")


def square(columns, rows=None):
    return fd.SquareMesh(columns, rows or columns, 1e4)


def hump(mesh, bed, height=0.5, **options):
    solver, (x, y) = cases.solver_with(mesh, bed, 50.0, **options), fd.SpatialCoordinate(mesh) / 1e3
    solver.options.swe_timestepper_options.solver_parameters = cases.EXACT | {"snes_rtol": 1e-12}
    solver.assign_initial_conditions(elev=height * fd.exp(-((x - 3) ** 2) - (y - 5) ** 2))
    return solver


def water(model):
    return fd.assemble(model.solver.depth.get_total_depth(model.fields[1]) * fd.dx)


def step(mesh):
    x, y = fd.SpatialCoordinate(mesh)
    return fd.conditional(x + 0.3 * y < 6100, 20, 5)


def sampled_bank(mesh):
    return fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(cases.bank(mesh))


@pytest.mark.filterwarnings("ignore:The water's volume changed")
@pytest.mark.parametrize("bed", [cases.bank, step, sampled_bank])
def test_each_mesh_holds_the_same_water_at_the_same_level(bed, tmp_path):
    leaks = []
    for options in ({"conserve_volume": False}, {}):
        model = ba.ThetisModel(hump, square(9), bed, **options)
        first, level = water(model), ba.volume(model.fields[1])
        *_, model = ba.adaptive_loop(model, 2, 100.0)
        leaks.append(abs(water(model) / first - 1))
    assert leaks[1] < 1e-11 and leaks[0] > 1e-5
    assert ba.volume(model.fields[1]) == pytest.approx(level, rel=1e-8)
    beds = [model.solver.fields.bathymetry_2d]
    assert beds[0].dat.data_ro.min() >= 5 - 1e-9 and beds[0].dat.data_ro.max() <= 20 + 1e-9
    model.save(tmp_path / "state.nc")
    beds.append(ba.ThetisModel.resume(hump, tmp_path / "state.nc", bed).solver.fields.bathymetry_2d)
    assert ba.l2_distance(*beds) < 1e-12 * fd.norm(beds[0])


def test_wetting_keeps_the_volume():
    changes = []
    for options in ({}, {"conserve_volume": False}):
        bed = fd.Function(fd.FunctionSpace(survey := square(40), "CG", 1))
        bed.interpolate(cases.bowl_bed(survey))
        model = ba.ThetisModel(cases.bowl, square(14), bed, **options)
        first = water(model)
        model.with_fields(ba.transfer(model.fields, square(15, 16)))
        changes.append(abs(water(model) / first - 1))
    assert changes[0] < 1e-13 and changes[1] > 1e-7


@pytest.mark.parametrize(("wets", "least"), [(True, -4), (False, 1)])
def test_a_beach_stays_land_if_the_solver_wets(tmp_path, wets, least):
    rows = [(x, y, 6 - x / 1e3) for x in np.linspace(0, 1e4, 21) for y in (0, 5e3, 1e4)]
    np.savetxt(path := tmp_path / "beach.csv", rows, delimiter=",", header="x,y,depth", comments="")
    make = partial(cases.solver_with, dt=50.0, use_wetting_and_drying=wets)
    model = ba.ThetisModel(make, square(10), ba.read_depth(path))
    model.with_fields(ba.transfer(model.fields, square(10, 8)))
    model.save(tmp_path / "state.nc")
    for each in (model, ba.ThetisModel.resume(make, tmp_path / "state.nc", ba.read_depth(path))):
        assert each.solver.fields.bathymetry_2d.dat.data_ro.min() == pytest.approx(least)


def test_a_coast_from_a_file_without_tags_is_a_wall(tmp_path):
    def level_sea(mesh, bed):
        solver = cases.solver_with(mesh, bed, 100.0, use_nonlinear_equations=False)
        solver.options.swe_timestepper_options.solver_parameters["snes_type"] = "ksponly"
        solver.assign_initial_conditions(elev=fd.Constant(1.0))
        return solver

    bare = carved(6, 6)
    bare.coordinates.dat.data[:] *= 6e4
    with pytest.raises(ba.TransferError, match="no tag, and Thetis puts no wall.*read_mesh"):
        ba.ThetisModel(level_sea, bare, 50.0)
    ba.write_state(tmp_path / "sea.nc", at_rest(bare))
    model = ba.ThetisModel(level_sea, ba.read_mesh(tmp_path / "sea.nc"), 50.0)
    model.advance(500.0)
    assert np.ptp(model.fields[1].dat.data_ro) < 1e-9


def test_a_hot_start_on_another_mesh_is_in_balance(tmp_path):
    def solver_on(mesh, bed, **options):
        linear = {"element_family": "dg-cg", "use_nonlinear_equations": False}
        rotating = {"coriolis_frequency": fd.Constant(1e-4), "fields_to_export": []}
        return cases.solver_with(mesh, bed, 600.0, **linear | rotating | options)

    def eddy(mesh, bed):
        exports = {"no_exports": False, "output_directory": str(tmp_path)}
        exports |= {"fields_to_export_hdf5": ["uv_2d", "elev_2d"], "simulation_export_time": 600.0}
        solver, (x, y) = solver_on(mesh, bed, **exports), fd.SpatialCoordinate(mesh) * fd.pi / 1e6
        eta = at_rest(mesh)[1].interpolate(0.1 * (fd.sin(x) * fd.sin(y)) ** 16)
        solver.assign_initial_conditions(elev=eta, uv=9.81e4 * fd.perp(fd.grad(eta)))
        return solver

    def hot(mesh, bed):
        solver = solver_on(mesh, bed)
        solver.load_state(1, outputdir=str(tmp_path))
        return solver

    (first := ba.ThetisModel(eddy, fd.SquareMesh(14, 14, 1e6), 50.0)).advance(600.0)
    model = ba.ThetisModel(hot, mesh := fd.SquareMesh(17, 15, 1e6), 50.0)
    assert ba.imbalance(*model.fields, f=1e-4) < 1e-7
    assert ba.imbalance(*ba.transfer(first.fields, mesh), f=1e-4) > 1e-2


@pytest.mark.parametrize("bounded", [True, False])
def test_scalars_keep_their_range_without_the_limiter(bounded):
    def make(mesh, bed):
        solver = cases.solver_with(mesh, bed, 50.0, use_limiter_for_tracers=False)
        solver.options.add_tracer_2d("dye_2d", "Dye", "Dye2d")
        solver.add_new_field(fd.Function(bed.function_space()), "age_2d", "Age", "Age")
        return solver

    model = ba.ThetisModel(make, mesh := square(8), 20.0, bounded=bounded)
    for label in ("dye_2d", "age_2d"):
        model.solver.fields[label].interpolate(step(mesh))
    model.with_fields(ba.transfer(model.fields, square(9, 11)))
    for label in ("dye_2d", "age_2d"):
        values = model.solver.fields[label].dat.data_ro
        assert (values.min() > 5 - 1e-12 and values.max() < 20 + 1e-12) == bounded


def test_transfer_thetis_is_quiet_unasked():
    def solver_on(mesh):
        return hump(mesh, sampled_bank(mesh), element_family="dg-cg")

    (old := solver_on(square(12))).options.simulation_end_time = 100.0
    old.iterate()
    flows, mesh = [], square(13, 14)
    for name in ((), ("balanced-quiet",), ("balanced",)):
        ba.transfer_thetis(old, new := solver_on(mesh), *name)
        flows.append(new.fields.uv_2d)
    assert gap(flows[0], flows[1]) == 0 and gap(flows[0], flows[2]) > 1e-4


@pytest.mark.usefixtures("tape")
def test_a_nonlinear_run_has_an_exact_gradient():
    height = fd.Function(fd.FunctionSpace(mesh := square(5), "R", 0)).assign(0.5)
    continue_annotation()

    def make(new, bed):
        return hump(new, bed, height if new is mesh else 0.5, element_family="dg-cg")

    loop = ba.adaptive_loop(ba.ThetisModel(make, mesh, cases.bank), 2, 50.0, cells=80)
    *_, model = loop
    value = fd.assemble(model.fields[1] ** 4 * fd.dx)
    functional = ReducedFunctional(value, Control(height))
    assert loop.transfers and functional(height) == pytest.approx(value, rel=1e-8)
    assert taylor_test(functional, height, height.copy(deepcopy=True)) > 1.95


@pytest.mark.usefixtures("tape")
@pytest.mark.parametrize("stepper", ["CrankNicolson", "DIRK22"])
def test_the_gradient_is_exact_where_the_forcing_assigns_a_constant(stepper):
    height = fd.Function(fd.FunctionSpace(first := square(5), "R", 0)).assign(0.5)
    tide = fd.Constant(0.2)
    continue_annotation()

    def make(mesh, bed):
        wind = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1))
        options = {"element_family": "dg-cg", "swe_timestepper_type": stepper, "wind_stress": wind}
        solver = cases.solver_with(mesh, bed, 50.0, **options)
        solver.options.swe_timestepper_options.solver_parameters = dict(cases.EXACT)
        solver.bnd_functions["shallow_water"] = {1: {"elev": tide}}
        x = fd.SpatialCoordinate(mesh)[0] / 1e4
        solver.assign_initial_conditions(elev=tide + (height if mesh is first else 1) * x)

        def update_forcings(time):
            tide.assign(np.sin(time / 200))
            wind.interpolate(fd.as_vector([tide, x]))

        return solver, update_forcings

    given = {"metric": "present", "remesher": lambda *_: square(6)}
    *_, model = ba.adaptive_loop(ba.ThetisModel(make, first, cases.bank), 2, 200.0, **given)
    value, last_tide = fd.assemble(model.fields[1] ** 4 * fd.dx), float(tide)
    functional = ReducedFunctional(value, Control(height))
    slope = float(functional.derivative(apply_riesz=True))
    assert functional(height) == pytest.approx(value, rel=1e-8)
    assert float(functional.derivative(apply_riesz=True)) == pytest.approx(slope, rel=1e-8)
    assert taylor_test(functional, height, height.copy(deepcopy=True)) > 1.95
    assert float(tide) == last_tide
