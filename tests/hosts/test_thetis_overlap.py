"""In Thetis, both solvers take a few steps at a remesh, and the run cannot tell."""

import csv
import importlib
from functools import partial

import firedrake as fd
import h5py
import numpy as np
import pytest
from pyadjoint import Control, ReducedFunctional, continue_annotation, taylor_test
from support import largest, passed_on_ranks

import balanced_adapt as ba

thetis = pytest.importorskip("thetis", reason="Thetis is not installed")
cases = importlib.import_module("thetis_cases")
study = importlib.import_module("benchmarks.studies.overlap")
state = importlib.import_module("test_thetis_state")
basin, square, flat = state.basin, state.square, state.flat

pytestmark = pytest.mark.filterwarnings("ignore:.*(clear_rtree|PyOP2.Global has no comm)")
wind = None


def overlapped(model, mesh, steps=8, **options):
    """After two steps on the first mesh."""
    model.advance(2 * model.solver.dt)
    given = {"metric": "present", "remesher": lambda *_: mesh}
    (model,) = ba.adaptive_loop(model, 1, steps * model.solver.dt, **given, **options)
    return model


@pytest.mark.parametrize("pair", study.PAIRS)
@pytest.mark.parametrize("low", [0.0, 5000.0])
def test_a_remesh_under_a_storm_adds_a_thousandth_of_the_zigzag(pair, low):
    case = study.Case(partial(study.storm, low=low, element_family=pair), study.shelf())
    ways = None, study.WAYS["galerkin"], {}
    fixed, usual, ours = (study.zigzag(study.after_a_remesh(case, each)) for each in ways)
    assert usual > 100 * fixed and ours - fixed < (usual - fixed) / 1000


@pytest.mark.parametrize(
    ("make", "bed", "size"),
    [
        (cases.bay, cases.bank, (1e4, 1e4)),
        (cases.bowl, cases.bowl_bed, (1e4, 1e4)),
        (cases.trench, cases.trench_bed, (16, 1.1)),
        (cases.standing_wave, 8.0, (20, 2)),
    ],
)
def test_an_equal_mesh_gives_the_unbroken_run(make, bed, size):
    mesh = partial(fd.RectangleMesh, 8, 4, *size)
    unbroken, model = (ba.ThetisModel(make, mesh(), bed) for _ in range(2))
    unbroken.advance(10 * unbroken.dt)
    assert overlapped(model, mesh()).overlap == 4
    assert model.solver.iteration == 10
    for ours, theirs in zip(model.fields, unbroken.fields, strict=True):
        assert ba.l2_distance(ours, theirs) < 1e-8 * fd.norm(theirs)


def test_water_and_dye_keep_their_mass_and_range_with_wetting():
    def masses(solver):
        water = solver.depth.get_total_depth(solver.fields.elev_2d)
        return [fd.assemble(water * each * fd.dx) for each in (1, solver.fields.dye_2d)]

    model = ba.ThetisModel(cases.bowl, square(8), cases.bowl_bed)
    old, seen = model.solver, []
    with_fields = model.with_fields
    model.with_fields = lambda x: (with_fields(x), seen.append(masses(model.solver)))[0]
    overlapped(model, square(9))
    assert old.iteration == 6 and seen == [pytest.approx(masses(old), rel=1e-10)]


def test_what_a_callback_pours_in_under_way_arrives_whole_and_in_its_place():
    class Pour(state.Quiet):
        def __call__(self):
            solver = self.solver_obj
            if solver.iteration == 5:
                dye, x = solver.fields.dye_2d, fd.SpatialCoordinate(solver.mesh2d)[0]
                dye.interpolate(dye + x / 1e4)

    def make(mesh, bed):
        solver = cases.solver_with(mesh, bed, 100.0)
        solver.options.add_tracer_2d("dye_2d", "Dye", "Dye2d")
        solver.options.use_limiter_for_tracers = False
        solver.assign_initial_conditions()
        Pour(solver)
        return solver

    solver = overlapped(ba.ThetisModel(make, square(), 20.0), mesh := square(5)).solver
    error = solver.fields.dye_2d - fd.SpatialCoordinate(mesh)[0] / 1e4
    assert fd.norm(error) < 1e-8 * 1e4


@pytest.mark.parametrize("way", ["global", "dict", "list", "model", "module"])
def test_a_forcing_that_finds_the_present_solver_forces_both(way):
    latest, solvers = {}, []

    def make(mesh, bed):
        global wind
        latest["wind"] = wind = cases.latest_wind = fd.Function(
            fd.VectorFunctionSpace(mesh, "CG", 1)
        )
        solvers.append(basin(mesh, bed, wind_stress=wind))
        return solvers[-1]

    def run(remeshes):
        def update_forcings(time):
            field = {
                "global": wind,
                "dict": latest["wind"],
                "module": cases.latest_wind,
                "list": solvers[-1].options.wind_stress,
                "model": model.solver.options.wind_stress,
            }[way]
            x = fd.SpatialCoordinate(field.function_space().mesh())
            field.interpolate(fd.Constant(time / 1e6) * x)

        model = ba.ThetisModel(make, square(), 20.0, update_forcings=update_forcings)
        overlapped(model, square()) if remeshes else model.advance(1000.0)
        return model.solver

    state.assert_alike(run(False), last := run(True))
    assert len(solvers) == 3 and solvers[-1] is last and wind is last.options.wind_stress


class Each(state.Quiet):
    def __call__(self):
        self.act(self.solver_obj)


def test_what_make_solver_starts_afresh_goes_on_through_it(tmp_path):
    class Script:
        def make(self, mesh, bed):
            self.times = []
            self.rows = csv.writer(open(tmp_path / "rows.csv", "w", buffering=1))  # noqa: SIM115
            Each(solver := basin(mesh, bed), act=self.act)
            return solver

        def act(self, solver):
            self.times.append(solver.simulation_time)
            self.rows.writerow([solver.simulation_time])

    overlapped(ba.ThetisModel((script := Script()).make, square(), 20.0), square(5))
    assert script.times == np.loadtxt(tmp_path / "rows.csv").tolist() == [*range(100, 1001, 100)]


def test_a_state_that_is_saved_within_it_is_whole(tmp_path):
    def make(mesh, bed):
        solver = basin(mesh, bed, simulation_export_time=400.0)
        return solver, None, lambda: solver.iteration == 4 and model.save(tmp_path / "state.nc")

    model = ba.ThetisModel(make, square(), 20.0)
    state.inflow(model.solver).assign(-5e3)
    overlapped(model, square())
    resumed = ba.ThetisModel.resume(make, tmp_path / "state.nc", 20.0)
    resumed.advance(600.0)
    state.assert_alike(resumed.solver, model.solver)


def test_numpys_own_dice_a_functions_attribute_and_pictures_are_used_once(tmp_path):
    def update_forcings(time):
        update_forcings.draws += [np.random.rand()]  # noqa: NPY002
        pictures.write(model.solver.fields.bathymetry_2d)

    update_forcings.draws, pictures = [], fd.VTKFile(tmp_path / "bed.pvd", adaptive=True)
    model = ba.ThetisModel(basin, square(), 20.0, update_forcings=update_forcings)
    np.random.seed(0)  # noqa: NPY002
    overlapped(model, square(5))
    assert update_forcings.draws == np.random.RandomState(0).rand(10).tolist()
    assert (tmp_path / "bed.pvd").read_text().count("<DataSet") == 10


def test_there_is_none_if_a_file_would_suffer(tmp_path):
    logs = []

    def make(mesh, bed):
        for each in logs:
            each.close()
        logs.append(log := open(tmp_path / f"{len(logs)}.txt", "w"))  # noqa: SIM115
        Each(solver := basin(mesh, bed), act=lambda _: log.write("step\n"))
        return solver

    with pytest.warns(ba.TransferWarning, match="no overlap.*closed a file"):
        overlapped(ba.ThetisModel(make, square(), 20.0), square(5))
    with h5py.File(tmp_path / "times.h5", "w") as file:
        times = file.create_dataset("times", (0,), float, maxshape=(None,))
        model = ba.ThetisModel(
            basin, square(), 20.0, update_forcings=lambda _: times.resize((len(times) + 1,))
        )
        with pytest.warns(ba.TransferWarning, match="no overlap.*update_forcings.times"):
            overlapped(model, square(5))
        assert len(times) == 10


@pytest.mark.usefixtures("tape")
def test_the_gradient_through_a_callback_that_sets_the_wind_is_that_of_an_unbroken_run():
    def slope(go):
        first = square()
        height = fd.Function(fd.FunctionSpace(first, "R", 0)).assign(0.5)

        def make(mesh, bed):
            stress = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1))
            solver = basin(mesh, bed, element_family="dg-cg", wind_stress=stress)
            x = fd.SpatialCoordinate(mesh)[0] / 1e4
            solver.assign_initial_conditions(elev=(height if mesh is first else 1) * x)
            Each(solver, act=lambda own: stress.interpolate(-5 * own.fields.uv_2d))
            return solver

        go(model := ba.ThetisModel(make, first, 20.0))
        value = fd.assemble(model.fields[1] ** 2 * fd.dx)
        return largest(ReducedFunctional(value, Control(height)).derivative())

    continue_annotation()
    unbroken = slope(lambda model: model.advance(600.0))
    assert slope(lambda model: overlapped(model, square(), 4)) == pytest.approx(unbroken)


def uneven_steps(mesh, bed):
    return basin(mesh, bed, timestep=100.0 if mesh.num_cells() == 32 else 50.0)


def using_up(rows):
    return lambda _: next(rows)


@pytest.mark.parametrize(
    ("make", "has_rows", "cause"),
    [(uneven_steps, False, "different time steps"), (basin, True, "change update_forcings.rows")],
)
def test_where_there_can_be_none_the_default_warns_and_a_request_is_refused(make, has_rows, cause):
    def start():
        rows = (each for each in range(100))
        forcing = using_up(rows) if has_rows else None
        return ba.ThetisModel(make, square(), 20.0, update_forcings=forcing), rows

    model, rows = start()
    with pytest.warns(ba.TransferWarning, match=f"no overlap.*{cause}"):
        assert overlapped(model, square(5)).time == 1000
    assert next(rows) == 10 * has_rows
    model, rows = start()
    with pytest.raises(ba.TransferError, match=cause):
        overlapped(model, square(5), overlap=4)
    assert model.time == 200 and next(rows) == 2 * has_rows


def test_explicit_waves_have_none_by_default():
    def make(is_automatic, mesh, bed):
        solver = cases.solver_with(mesh, bed, 1.0, swe_timestepper_type="SSPRK33")
        solver.options.swe_timestepper_options.use_automatic_timestep = is_automatic
        return solver

    fixed, automatic = (ba.ThetisModel(partial(make, x), square(), 20.0) for x in (False, True))
    assert fixed.overlap == automatic.overlap == 0
    with pytest.raises(ba.TransferError, match="steps of one length on every mesh"):
        ba.adaptive_loop(automatic, 1, 100.0, overlap=4)


def test_a_resumed_run_ends_as_an_unbroken_one(shared_path):
    def run(model, adapts):
        loop = ba.adaptive_loop(model, adapts, 800.0, metric="present", cells=100)
        return list(loop)[-1]

    whole, first = (run(ba.ThetisModel(windy, square(6), cases.bank), n) for n in (3, 2))
    first.save(shared_path / "state.nc")
    resumed = run(ba.ThetisModel.resume(windy, shared_path / "state.nc", cases.bank), 1)
    state.assert_alike(resumed.solver, whole.solver)


def windy(mesh, bed, strength=None):
    """Its forcing counts its own calls, and lies on the mesh."""
    stress, ramp = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)), []
    solver = basin(mesh, bed, wind_stress=stress)
    solver.assign_initial_conditions()

    def update_forcings(time):
        ramp.append(time)
        scale = fd.Constant(len(ramp) / 1e5)
        stress.interpolate(scale * fd.perp(fd.SpatialCoordinate(mesh)))

    return solver, update_forcings


def test_a_loop_of_ones_own_can_have_it():
    results = []
    for steps in (0, 4):
        made = [
            study.storm(mesh, ba.transfer(study.shelf(), fd.FunctionSpace(mesh, "CG", 1)), 5e3)
            for mesh in (fd.SquareMesh(18, 20, 3e5), fd.SquareMesh(20, 18, 3e5))
        ]
        (old, new), forcings = zip(*made, strict=True)
        old.options.simulation_end_time = 46 * study.STEP
        old.iterate(forcings[0])
        ba.transfer_thetis(old, new, overlap=steps, update_forcings=forcings)
        assert new.iteration == 46 + steps
        new.options.simulation_end_time = 60 * study.STEP
        levels = [new.fields.elev_2d.dat.data_ro.copy() for _ in new.create_iterator(forcings[1])]
        results.append(np.mean(np.diff(levels[-8:], 3, axis=0) ** 2))
    assert results[1] < results[0] / 300


def test_in_a_loop_of_ones_own_the_output_is_unbroken(tmp_path):
    def make(folder, mesh, bed):
        for label in ("dye_2d", "salt_2d"):
            thetis.field_metadata.pop(label, None)
        solver, forcing = cases.bay(mesh, bed, tmp_path / folder)
        cases.add_gauges(solver)
        return solver, forcing

    solvers = []
    for folder, end in (("theirs", 1200.0), ("ours", 300.0)):
        solver, forcing = make(folder, mesh := square(), flat(mesh))
        solver.options.simulation_end_time = end
        solver.iterate(forcing)
        solvers.append(solver)
    new, new_forcing = make("ours", mesh := square(), flat(mesh))
    with pytest.raises(ba.TransferError, match="Pass update_forcings, which may be None"):
        ba.transfer_thetis(solver, new, overlap=4)
    ba.transfer_thetis(solver, new, overlap=4, update_forcings=(forcing, new_forcing))
    new.options.simulation_end_time = 1200.0
    new.iterate(new_forcing)
    state.assert_alike(new, solvers[0])
    assert_same_output(tmp_path / "ours", tmp_path / "theirs")


def assert_same_output(ours, theirs):
    listing = "Elevation2d/Elevation2d.pvd"
    assert (ours / listing).read_text() == (theirs / listing).read_text()
    for name in ("gauge", "volume2d"):
        file = f"diagnostic_{name}.hdf5"
        with h5py.File(ours / file) as a, h5py.File(theirs / file) as b:
            for key in b:
                assert a[key][:] == pytest.approx(b[key][:], rel=1e-8, abs=1e-12), (name, key)


def test_exports_and_callbacks_come_once_from_the_old_solver(tmp_path):
    def make(folder, mesh, bed):
        solver, forcing = cases.bay(mesh, bed, tmp_path / folder)
        cases.add_gauges(solver)
        return solver, forcing

    ours, theirs = (ba.ThetisModel(partial(make, x), square(), 20.0) for x in ("ours", "theirs"))
    theirs.advance(1000.0)
    overlapped(ours, square())
    assert_same_output(tmp_path / "ours", tmp_path / "theirs")


@pytest.mark.usefixtures("tape")
def test_the_gradient_through_a_forcing_that_both_meshes_share_is_exact():
    first = square()
    strength = fd.Function(fd.FunctionSpace(first, "R", 0)).assign(0.5)
    continue_annotation()
    stress = fd.Function(fd.VectorFunctionSpace(first, "CG", 1))

    def make(mesh, bed):
        solver = basin(mesh, bed, element_family="dg-cg", wind_stress=stress)
        solver.bnd_functions["shallow_water"] = {}
        x = fd.SpatialCoordinate(mesh)[0] / 1e4
        solver.assign_initial_conditions(elev=(strength if mesh is first else 1) * x)
        return solver

    def update_forcings(time):
        stress.interpolate(stress + fd.Constant([0.1, 0.0]))

    model = ba.ThetisModel(make, first, cases.bank, update_forcings=update_forcings)
    value = fd.assemble(overlapped(model, square(5), 4).fields[1] ** 4 * fd.dx)
    functional = ReducedFunctional(value, Control(strength))
    assert functional(strength) == pytest.approx(value, rel=1e-8)
    assert largest(functional.derivative()) > 0
    assert taylor_test(functional, strength, strength.copy(deepcopy=True)) > 1.95


@pytest.mark.alone
def test_on_two_ranks():
    assert passed_on_ranks(2, __file__, "-k", "resumed or pours or finds_the") == 7
