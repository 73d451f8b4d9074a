"""A Thetis run that is remeshed gives the answer, and the output, of one that is not."""

import datetime
import importlib
import re
import shutil
from functools import partial

import firedrake as fd
import h5py
import numpy as np
import pytest
import xarray
from firedrake import tsfc_interface
from support import ROOT, gap, gathered, largest, other_coast, python

import balanced_adapt as ba
from balanced_adapt.base.fem.meshes import build_mesh

thetis = pytest.importorskip("thetis", reason="Thetis is not installed")
cases = importlib.import_module("thetis_cases")


def square(columns, rows=None):
    return fd.SquareMesh(columns, rows or columns, 1e4)


def flume(columns, rows=2):
    return fd.RectangleMesh(columns, rows, 16, 1.1)


def tank(columns):
    return fd.RectangleMesh(columns, 1, 20, 2)


def sampled(bed, mesh):
    return fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(
        bed(mesh) if callable(bed) else bed
    )


def built(make, bed, mesh):
    """A solver with the bed sampled, and its forcing. Thetis lists each tracer only once."""
    for label in ("dye_2d", "salt_2d"):
        thetis.field_metadata.pop(label, None)
    made = make(mesh, sampled(bed, mesh))
    return made if isinstance(made, tuple) else (made, None)


def as_saved(mesh):
    """Numbered as from a file, since Thetis's iterations stop at errors that depend on that."""
    return build_mesh(gathered(mesh))


def by_hand(make, bed, meshes, interval, method="balanced-quiet", **options):
    """A loop of the user's own, which samples the bed. Returns the last solver."""
    old = None
    for count, mesh in enumerate(meshes, 1):
        solver, forcing = built(make, bed, mesh)
        if old:
            ba.transfer_thetis(old, solver, method, **options)
        solver.options.simulation_end_time = count * interval
        solver.iterate(forcing)
        old = solver
    return solver


def through(model, meshes, interval, transfer="balanced-quiet"):
    """The loop, on these meshes. It looks ahead, and that must leave no trace."""
    remaining = iter(meshes)
    options = {"metric": "look-ahead", "remesher": lambda *_: next(remaining), "transfer": transfer}
    yield from ba.adaptive_loop(model, len(meshes), interval, **options)


def looped(make, bed, meshes, interval, **options):
    model = ba.ThetisModel(make, meshes[0], partial(sampled, bed), **options)
    model.advance(interval)
    return [model, *through(model, meshes[1:], interval)][-1].solver


def distance(solver, other, label):
    return ba.l2_distance(solver.fields[label], other.fields[label]) / fd.norm(other.fields[label])


def total(solver, label=None):
    thickness = solver.depth.get_total_depth(solver.fields.elev_2d)
    return fd.assemble((thickness * solver.fields[label] if label else thickness) * fd.dx)


RUNS = {
    "standing wave": (cases.standing_wave, 8.0, partial(tank, 10), 0.9, ["w_2d", "q_2d"]),
    "trench": (
        cases.trench,
        cases.trench_bed,
        partial(flume, 32),
        0.9,
        ["bathymetry_2d", "sediment_2d"],
    ),
    "bay": (cases.bay, cases.bank, partial(square, 8), 300.0, ["dye_2d", "salt_2d"]),
    "bowl": (cases.bowl, cases.bowl_bed, partial(square, 10), 150.0, ["dye_2d"]),
    "automatic alpha": (
        partial(cases.bowl, automatic=True),
        cases.bowl_bed,
        partial(square, 10),
        150.0,
        [],
    ),
}


@pytest.mark.parametrize("name", RUNS)
def test_on_an_equal_mesh_a_run_is_the_unbroken_one(name, tmp_path):
    make, bed, plain, interval, labels = RUNS[name]

    def mesh():
        return as_saved(plain())

    unbroken = by_hand(make, bed, [mesh()], 3 * interval)
    bed = partial(sampled, bed)  # as in the loops of one's own
    model = ba.ThetisModel(make, mesh(), bed)
    for model in through(model, [mesh(), mesh()], interval):  # noqa: B020
        model.save(tmp_path / "state.nc")
    resumed = ba.ThetisModel.resume(make, tmp_path / "state.nc", bed)
    for each in (model, resumed):
        each.advance(interval)
    own = by_hand(make, RUNS[name][1], [mesh() for _ in range(3)], interval)
    for solver in (own, model.solver, resumed.solver):
        assert solver.iteration == unbroken.iteration
        misses = {x: distance(solver, unbroken, x) for x in ("uv_2d", "elev_2d", *labels)}
        print(name, misses)
        assert max(misses.values()) < 1e-8


def test_a_standing_wave_keeps_its_pressure():
    fixed = by_hand(cases.standing_wave, 8.0, [tank(10)], 3.6)
    moved = by_hand(cases.standing_wave, 8.0, [tank(n) for n in (10, 13, 11, 12)], 0.9)
    print("standing wave", distance(moved, fixed, "elev_2d"))
    assert distance(moved, fixed, "elev_2d") < 0.02


@pytest.mark.parametrize("loop", [by_hand, looped])
def test_a_trench_goes_on_migrating(loop):
    def change(solver):
        bed = solver.fields.bathymetry_2d
        return fd.Function(bed.function_space()).assign(
            bed - sampled(cases.trench_bed, solver.mesh2d)
        )

    fixed = change(by_hand(cases.trench, cases.trench_bed, [flume(64)], 12.0))
    moved = loop(cases.trench, cases.trench_bed, [flume(n) for n in (64, 70, 59, 64)], 3.0)
    print("trench", largest(fixed), ba.l2_distance(change(moved), fixed) / fd.norm(fixed))
    assert largest(fixed) > 0.01 and ba.l2_distance(change(moved), fixed) < 0.2 * fd.norm(fixed)


def test_no_form_is_compiled_again_with_a_flux_boundary(monkeypatch):
    width = 1.1 + 0.01 * np.random.default_rng().random()
    meshes = [fd.RectangleMesh(30, rows, 16, width + 1e-13 * rows) for rows in (2, 3, 4, 5, 6, 7)]
    lengths = {fd.assemble(1 * fd.ds(1, domain=mesh)) for mesh in meshes[2:]}
    assert len(lengths) > 1
    loop = through(ba.ThetisModel(cases.trench, meshes[0], cases.trench_bed), meshes[1:], 0.3)
    next(loop)
    # Forms that an earlier test left in the cache would get past this trap, so the sea is new.
    monkeypatch.setattr(tsfc_interface, "tsfc_compile_form", None)
    assert [model.time for model in loop][-1] == pytest.approx(1.5)


@pytest.mark.parametrize(("make", "bed"), [(cases.bay, cases.bank), (cases.bowl, cases.bowl_bed)])
def test_water_and_tracers_are_kept(make, bed):
    old = by_hand(make, bed, [square(9)], 600.0)
    new, _ = built(make, bed, square(11, 13))
    ba.transfer_thetis(old, new, "balanced-quiet", conserve_volume=True)
    for label in (None, *old.options.tracer):
        assert total(new, label) == pytest.approx(total(old, label), rel=1e-11)
    before, after = (each.fields.dye_2d.dat.data_ro for each in (old, new))
    assert before.min() - 1e-14 <= after.min() and after.max() <= before.max() + 1e-14
    if make is cases.bay:
        assert new.fields.salt_2d.dat.data_ro == pytest.approx(35, rel=1e-11)
        projected = ba.transfer(old.fields.dye_2d, new.fields.dye_2d.function_space())
        assert projected.dat.data_ro.max() > before.max() + 0.01
        new.fields.dye_2d.assign(projected)
        assert total(new, "dye_2d") != pytest.approx(total(old, "dye_2d"), rel=1e-4)


@pytest.mark.parametrize(
    ("automatic", "cause"), [(False, "the two beds differ"), (True, "the automatic alpha")]
)
def test_a_jump_in_volume_is_explained(automatic, cause):
    with pytest.warns(ba.TransferWarning, match=f"volume changed by .* {cause}") as caught:
        make = partial(cases.bowl, automatic=automatic)
        by_hand(make, cases.bowl_bed, [square(8), square(13)], 50.0, conserve_volume=False)
    assert not [each for each in caught if "wall" in str(each.message)]


@other_coast
def test_water_that_goes_with_a_coast_is_not_blamed_on_the_bed():
    model = ba.ThetisModel(partial(cases.solver_with, dt=50.0), square(6), cases.bank)
    fields = ba.transfer(model.fields, fd.SquareMesh(6, 6, 9.9e3))
    with pytest.warns(
        ba.TransferWarning, match="volume changed by -2.*because the coast has moved"
    ):
        model.with_fields(fields)


def test_the_loop_projects_the_bed_and_a_lake_stays_at_rest():
    source = sampled(cases.bowl_bed, square(60))
    model = ba.ThetisModel(partial(cases.bowl, tilt=0), square(9), source, conserve_volume=True)
    water = total(model.solver)
    for each in through(model, [square(12, 10), square(8, 11)], 100.0):
        assert ba.volume(each.solver.fields.bathymetry_2d) == pytest.approx(ba.volume(source))
        assert total(each.solver) == pytest.approx(water, rel=1e-10)
        assert largest(each.fields[0]) < 1e-9 and np.ptp(each.fields[1].dat.data_ro) < 1e-9


def test_a_forcing_is_right_without_update_forcings():
    """The user sets it between the steps."""

    def run(solver, forcing, end):
        solver.options.simulation_end_time = end
        forcing(solver.simulation_time + 100)
        for time in solver.create_iterator():
            forcing(time + 200)
        return solver

    first, second, third = (built(cases.bay, cases.bank, square(8)) for _ in range(3))
    ba.transfer_thetis(run(*first, 300.0), second[0])
    assert distance(run(*second, 600.0), run(*third, 600.0), "uv_2d") < 1e-8


def output_of(folder):
    listed = re.findall(
        r'timestep="(\d+)" file="(.*?)"', (folder / "Elevation2d/Elevation2d.pvd").read_text()
    )
    assert all((folder / "Elevation2d" / name).is_file() for _, name in listed)
    found = {"pvd": [int(index) for index, _ in listed], "times": []}
    for path in sorted((folder / "hdf5").iterdir()):
        with h5py.File(path) as file:
            found["times"].append(float(file.attrs["time"]))
    for path in folder.glob("diagnostic_*"):
        with h5py.File(path) as file:
            found |= {f"{path.stem} {key}": file[key][:].ravel().tolist() for key in file}
    return found


def test_the_output_is_that_of_an_unbroken_run(tmp_path):
    def make(name, mesh, bed, start=True):
        solver, forcing = cases.bay(mesh, bed, tmp_path / name, start)
        if start:
            cases.add_gauges(solver)
        return solver, forcing

    solvers = {"unbroken": by_hand(partial(make, "unbroken"), cases.bank, [square(8)], 1200.0)}

    # By dates, on solvers that are not initialised, and with callbacks that come afterwards.
    old = None
    for end in (300, 600, 900, 1200):
        if old:
            solver, forcing = make("own", mesh := square(8), sampled(cases.bank, mesh), False)
            ba.transfer_thetis(old, solver)
            cases.add_gauges(solver)
        else:
            solver, forcing = built(partial(make, "own"), cases.bank, square(8))
        first = solver.options.simulation_initial_date
        solver.options.simulation_end_date = first + datetime.timedelta(seconds=end)
        solver.iterate(forcing)
        old = solvers["own"] = solver

    bed = partial(sampled, cases.bank)
    model = ba.ThetisModel(partial(make, "loop"), square(8), bed)
    for count, each in enumerate(through(model, [square(8) for _ in range(4)], 300.0)):
        each.save(tmp_path / f"state_{count}.nc")
    shutil.copytree(tmp_path / "loop", tmp_path / "resumed")  # with records beyond the state's
    resumed = ba.ThetisModel.resume(partial(make, "resumed"), tmp_path / "state_1.nc", bed)
    resumed.advance(600.0)
    solvers |= {"loop": model.solver, "resumed": resumed.solver}

    expected = output_of(tmp_path / "unbroken")
    assert expected["pvd"] == [0, 1, 2, 3] and expected["times"] == [0, 400, 800, 1200]
    assert len(expected["diagnostic_gauge time"]) == 12
    for name, solver in solvers.items():
        found = output_of(tmp_path / name)
        assert found.keys() == expected.keys()
        for key, values in expected.items():
            assert found[key] == pytest.approx(values, rel=1e-8, abs=1e-11), (name, key)
        totals = [x.callbacks["timestep"]["total"].get_val() for x in (solver, solvers["unbroken"])]
        assert totals[0] == pytest.approx(totals[1], rel=1e-8)


def test_state_that_cannot_move_is_refused_by_name():
    old = by_hand(cases.standing_wave, 8.0, [tank(10)], 0.1)
    hydrostatic = cases.solver_with(mesh := tank(9), sampled(8.0, mesh), 0.1)
    with pytest.raises(ba.TransferError, match="no place for q_2d, w_2d"):
        ba.transfer_thetis(old, hydrostatic)
    old.timestepper.__class__ = type("Leapfrog", (type(old.timestepper),), {"__module__": "mine"})
    with pytest.raises(ba.TransferError, match="time stepper Leapfrog"):
        ba.transfer_thetis(old, cases.standing_wave(mesh, sampled(8.0, mesh)))


def test_looking_ahead_leaves_the_state_bit_for_bit():
    model = ba.ThetisModel(cases.bay, square(8), cases.bank)
    model.advance(300.0)
    before = [each.copy(deepcopy=True) for each in model.fields]
    mesh = ba.remesh(model.solver.mesh2d, ba.look_ahead_metric(model, 2000.0, 400))
    assert 340 < mesh.num_cells() < 460 and model.time == 300
    assert [gap(*pair) for pair in zip(model.fields, before, strict=True)] == [0] * 4


def test_a_callback_that_would_be_lost_is_refused_at_the_start():
    model = ba.ThetisModel(cases.bay, square(8), cases.bank)
    cases.add_gauges(model.solver)
    for call in (partial(ba.adaptive_loop, model, 1, 100.0), partial(model.started_on, square(8))):
        with pytest.raises(ba.TransferError, match=r"callbacks \['gauge', 'total'\] would end"):
            call()


def test_a_loop_of_the_solvers_own_is_refused_and_its_count_of_steps_is_the_users():
    def make(mesh, bed, is_own):
        solver = cases.solver_with(mesh, bed, 20.0)
        if is_own:
            solver.create_iterator = lambda **_: iter(())
        return solver

    with pytest.raises(ba.TransferError, match="create_iterator of its own.*callback"):
        ba.ThetisModel(partial(make, is_own=True), square(4), 10.0)
    solver = ba.ThetisModel(partial(make, is_own=False), square(4), 10.0).solver
    solver.options.simulation_end_time, times = 60.0, []
    for time in solver.create_iterator():
        solver.iteration = 0
        times.append(time)
    assert times == [0, 20, 40] and solver.simulation_time == 60


def test_added_fields_move_and_an_explicit_step_is_watched():
    def make(mesh, bed):
        solver = cases.solver_with(mesh, bed, 20.0, swe_timestepper_type="SSPRK33")
        solver.options.swe_timestepper_options.use_automatic_timestep = False
        count = fd.Function(bed.function_space())
        solver.add_new_field(count, "count_2d", "Count", "Count", preproc_func=lambda: None)
        solver.bnd_functions["shallow_water"] = {1: {"un": fd.Function(bed.function_space())}}
        return solver

    model = ba.ThetisModel(make, square(4), 10.0)
    model.solver.fields.count_2d.assign(3)
    assert model.transfer_options["open_boundaries"] == ()
    model.with_fields(ba.transfer(model.fields, square(5)))
    with pytest.warns(ba.TransferWarning, match="1.8 times as long .* take 11 or less"):
        model.with_fields(ba.transfer(model.fields, square(9)))
    assert model.solver.fields.count_2d.dat.data_ro == pytest.approx(3)


def examples(part):
    page = (ROOT / "docs/thetis.md").read_text()
    text = re.split("## A storm surge|## Forcing, saving and resuming", page)[part]
    return "".join(re.findall(r"^```py\n(.*?)^```", text, re.M | re.S))


def test_the_tutorial(tmp_path):
    result = python("-c", examples(0), cwd=tmp_path)
    assert result.returncode == 0 and "TransferWarning" not in result.stderr, result.stderr[-2000:]
    assert "3 transfers" in result.stdout and (tmp_path / "gauge.png").exists()


def test_the_manuals_surge(tmp_path):
    result = python("-c", examples(1), cwd=tmp_path)
    assert result.returncode == 0 and "TransferWarning" not in result.stderr, result.stderr[-2000:]
    statistics = xarray.load_dataset(tmp_path / "surge/statistics.nc").squeeze()
    highest = statistics["elevation_max"].values.argmax()
    assert 1.3 < statistics["elevation_max"][highest] < 1.45
    assert 410e3 < statistics["mesh_node_x"][highest] < 440e3


def test_the_manuals_example(tmp_path):
    code = examples(2)
    result = python("-c", code, cwd=tmp_path)
    assert result.returncode == 0 and "TransferWarning" not in result.stderr, result.stderr[-2000:]
    log = (tmp_path / "outputs/log").read_text()
    again = code.split("start =")[0] + "ba.ThetisModel.resume(make_solver, 'state_1.nc', bed)"
    assert python("-c", again, cwd=tmp_path).returncode == 0
    assert (tmp_path / "outputs/log").read_text().startswith(log)
