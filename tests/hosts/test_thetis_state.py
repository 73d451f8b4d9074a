"""Whatever a Thetis run changes is its state, however the modeller drives the solver."""

import datetime
import importlib
import itertools
import random
import re
from collections import namedtuple
from functools import partial

import firedrake as fd
import h5py
import netCDF4
import numpy as np
import pytest
import xarray
from scipy.sparse import csr_array
from support import largest, passed_on_ranks

import balanced_adapt as ba

thetis = pytest.importorskip("thetis", reason="Thetis is not installed")
cases = importlib.import_module("thetis_cases")

pytestmark = pytest.mark.filterwarnings("ignore:.*(clear_rtree|PyOP2.Global has no comm)")
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
START = datetime.datetime(2022, 1, 15, tzinfo=datetime.UTC)


def square(size=4):
    return fd.SquareMesh(size, size, 1e4)


def flat(mesh):
    return fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(20)


def basin(mesh, bed, folder=None, **options):
    """Water can be let in on the left. Conditions for a tag that the mesh lacks are ignored."""
    solver = cases.solver_with(mesh, bed, 100.0, **options)
    solver.options.swe_timestepper_options.solver_parameters = dict(DIRECT)
    solver.bnd_functions["shallow_water"] = {x: {"flux": fd.Constant(-1e3)} for x in (1, 100)}
    if folder:
        solver.options.update({"no_exports": False, "output_directory": str(folder)})
        solver.options.simulation_export_time = 200.0
        solver.options.fields_to_export = ["elev_2d"]
        solver.options.fields_to_export_hdf5 = ["elev_2d", "uv_2d"]
    return solver


def inflow(solver):
    return solver.bnd_functions["shallow_water"][1]["flux"]


def remeshed(model, mesh):
    move = ba.get_transfer("balanced-quiet", **model.transfer_options)
    return model.with_fields(move(model.fields, mesh))


def unbroken(make, end, mesh=None):
    """By Thetis alone."""
    mesh = mesh or square()
    made = make(mesh, flat(mesh))
    solver, *arguments = made if isinstance(made, tuple) else [made]
    solver.options.simulation_end_time = end
    solver.iterate(*arguments)
    return solver


def broken(make, folder, mesh=None):
    """Nine steps, with remeshes before the first, over the next two and later. Then it resumes."""
    model = ba.ThetisModel(make, mesh or square(), 20.0)
    remeshed(model, square()).advance(100.0)
    (model,) = ba.adaptive_loop(model, 1, 400.0, metric="present", remesher=lambda *_: square())
    remeshed(model, square()).advance(100.0)
    model.save(folder / "state.nc")
    model = ba.ThetisModel.resume(make, folder / "state.nc", 20.0)
    model.advance(300.0)
    return model.solver


def assert_alike(solver, other):
    assert (solver.iteration, solver.i_export) == (other.iteration, other.i_export)
    for label in ("uv_2d", "elev_2d", "bathymetry_2d"):
        ours, theirs = solver.fields[label], other.fields[label]
        assert ba.l2_distance(ours, theirs) < 1e-9 * fd.norm(theirs), label


class Quiet(thetis.DiagnosticCallback):
    name, variable_names = "mine", ["value"]

    def __init__(self, solver, **attributes):
        super().__init__(solver, export_to_hdf5=False, append_to_log=False)
        vars(self).update(attributes)
        solver.add_callback(self, "timestep")

    def message_str(self, *_):
        return ""


def mine(solver):
    return solver.callbacks["timestep"]["mine"]


class Gate(Quiet):
    def __call__(self):
        solver, status = self.solver_obj, self.status
        if solver.iteration == 2:
            self.is_open, status["mode"] = True, 2
            solver.options.wind_stress.interpolate(fd.SpatialCoordinate(solver.mesh2d) / 1e4)
            solver.fields.bathymetry_2d += 1
        status["steps open"] += self.is_open
        inflow(solver).assign(-1e3 * status["mode"] * (1 + status["steps open"]))
        self.total += solver.fields.elev_2d
        self.last = solver.fields.elev_2d.copy(deepcopy=True)
        self.states.append(solver.fields.solution_2d.copy(deepcopy=True))


def gated(mesh, bed):
    bed += 2  # such an edit must not count as the run's
    wind, rain = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)), thetis.domain_constant(0, mesh)
    solver, calls = basin(mesh, bed, wind_stress=wind, volume_source_2d=rain), []
    solver.assign_initial_conditions()
    total = fd.Function(solver.function_spaces.H_2d).assign(1)
    Gate(solver, status={"mode": 1, "steps open": 0}, is_open=False, total=total, states=[])

    def update_forcings(time):
        calls.append(time)
        rain.assign(1e-5 * len(calls))

    return solver, update_forcings


def test_what_callbacks_and_forcings_change_is_state(shared_path):
    ours, theirs = broken(gated, shared_path), unbroken(gated, 900.0)
    assert_alike(ours, theirs)
    assert mine(ours).status == mine(theirs).status == {"mode": 2, "steps open": 8}
    for pair in zip(mine(ours).states, mine(theirs).states, strict=True):
        assert ba.l2_distance(*pair) < 1e-6
    for name in ("total", "last"):
        assert ba.l2_distance(getattr(mine(ours), name), getattr(mine(theirs), name)) < 1e-6


def test_looking_ahead_leaves_no_trace_in_a_forcing_that_counts():
    model = ba.ThetisModel(gated, square(), 20.0)
    model.advance(300.0)
    ba.look_ahead_metric(model, 600.0, 50)
    model.advance(300.0)
    assert_alike(model.solver, unbroken(gated, 600.0))


def test_state_that_cannot_be_carried_is_refused_while_it_is_whole(tmp_path):
    class Highest(Quiet):
        def __call__(self):
            self.peak[:] = self.solver_obj.fields.elev_2d.dat.data_ro

    def make(mesh, bed):
        solver = basin(mesh, bed)
        Highest(solver, peak=np.zeros(3 * mesh.num_cells()))
        return solver

    model = ba.ThetisModel(make, square(), 20.0)
    model.advance(100.0)
    with pytest.raises(
        ba.TransferError, match="would lack what the run has changed in timestep.mine.peak"
    ):
        model.save(tmp_path / "state.nc")
    for size in (4, 5):
        with pytest.raises(ba.TransferError, match="mine.peak, which cannot.*in a Function"):
            remeshed(model, square(size))
    assert mine(model.solver).peak.max() > 0 and not list(tmp_path.iterdir())
    model.advance(200.0)
    assert_alike(model.solver, unbroken(make, 300.0))


Reading = namedtuple("Reading", "time level")
row = 0


def test_any_kind_of_object_and_a_file_of_ones_own_go_on(tmp_path):
    class Keeper(Quiet):
        def __call__(self):
            time = self.solver_obj.simulation_time
            self.series.append(Reading(time, self.dice.random() + self.draw.normal()))
            self.table[int(time) // 100] += 1
            self.links[0, 0] += 1
            print(time, self.lines.readline().strip(), file=self.log)
            with open(self.folder / "appended.txt", "a") as file:
                print(time, file=file)

    def make(folder, mesh, bed):
        solver = basin(mesh, bed)
        (folder / "appended.txt").write_text("time\n")
        print("time line", file=(log := open(folder / "log.txt", "w")))  # noqa: SIM115
        files = {"folder": folder, "log": log, "lines": (tmp_path / "lines.txt").open()}
        arrays = {"table": xarray.DataArray(np.zeros(10)), "links": csr_array(np.eye(2))}
        dice = {"dice": random.Random(0), "draw": np.random.default_rng(0)}
        Keeper(solver, series=[], **files, **arrays, **dice)
        return solver

    (tmp_path / "lines.txt").write_text("\n".join("abcdefghij"))
    folders = tmp_path / "ours", tmp_path / "theirs"
    for each in folders:
        each.mkdir()
    ours = mine(broken(partial(make, folders[0]), tmp_path))
    theirs = mine(unbroken(partial(make, folders[1]), 900.0))
    assert ours.series == theirs.series and ours.series[-1].time == 900
    assert ours.table.values.tolist() == [0] + [1] * 9 and ours.links[0, 0] == 10
    ours.log.close(), theirs.log.close()
    for name in ("log.txt", "appended.txt"):
        texts = [(each / name).read_text() for each in folders]
        assert texts[0] == texts[1] and len(texts[0].splitlines()) == 10


@pytest.mark.parametrize("way", ["auto", "thetis"])
def test_looking_ahead_leaves_no_trace_in_globals_dice_or_files(tmp_path, way):
    dice, log = np.random.default_rng(0), tmp_path / "forcing.txt"

    def update_forcings(time):
        global row
        row += 1
        with log.open("a") as file:
            print(time, dice.random(), file=file)

    def make(mesh, bed):
        return cases.solver_with(mesh, bed, 100.0), update_forcings

    model, first = ba.ThetisModel(make, square(), 20.0, look_ahead=way), row
    list(ba.adaptive_loop(model, 2, 200.0))
    expected = np.c_[[100, 200, 300, 400], np.random.default_rng(0).random(4)]
    assert row == first + 4 and np.array_equal(np.loadtxt(log), expected)


def test_in_a_loop_of_ones_own_a_doubt_is_refused_and_later_there_is_none():
    def make():
        solver = basin(mesh := square(), flat(mesh))
        Counter(solver, flux=inflow(solver).assign(0), steps=0, mode=1)
        return solver

    class Counter(Quiet):
        def __call__(self):
            self.steps, self.mode = self.steps + 1, self.mode + 1
            self.flux.assign(-100 * self.steps)

    first, second, third = make(), make(), make()
    for solver, end in ((first, 200.0), (second, 400.0)):
        solver.options.simulation_end_time = end
    first.iterate()
    with pytest.raises(ba.TransferError, match="from the new in timestep.mine.mode, which"):
        ba.transfer_thetis(first, make())
    mine(second).mode = mine(first).mode
    ba.transfer_thetis(first, second)
    assert (mine(second).steps, mine(second).mode, float(inflow(second))) == (2, 3, -200)
    second.iterate()
    ba.transfer_thetis(second, third)
    assert (mine(third).steps, mine(third).mode, float(inflow(third))) == (4, 5, -400)


def test_in_a_loop_of_ones_own_a_drag_may_follow_the_time():
    def make(mesh, bed):
        drag = fd.Function(bed.function_space())
        return basin(mesh, bed, linear_drag_coefficient=drag), lambda t: drag.assign(1e-5 * t)

    old, (new, forcing) = unbroken(make, 300.0), make(mesh := square(), flat(mesh))
    ba.transfer_thetis(old, new)
    new.options.simulation_end_time = 600.0
    new.iterate(forcing)
    assert_alike(new, unbroken(make, 600.0))


def test_a_constant_from_outside_that_changed_on_an_earlier_mesh_is_saved(tmp_path):
    def make(flux, mesh, bed):
        solver = basin(mesh, bed)
        solver.bnd_functions["shallow_water"][1]["flux"] = flux
        return solver

    model = ba.ThetisModel(partial(make, flux := fd.Constant(-1)), square(), 20.0)
    flux.assign(-5)
    remeshed(model, square()).save(tmp_path / "state.nc")
    resumed = ba.ThetisModel.resume(partial(make, fd.Constant(-1)), tmp_path / "state.nc", 20.0)
    assert float(inflow(resumed.solver)) == -5


def test_looking_ahead_names_what_it_cannot_put_back():
    rows = (each for each in range(100))
    model = ba.ThetisModel(basin, square(), 20.0, update_forcings=lambda _: next(rows))
    with pytest.raises(ba.TransferError, match="Looking ahead has changed update_forcings.rows"):
        ba.look_ahead_metric(model, 200.0, 50)


def test_an_export_may_change_the_interval():
    times = []

    def make(mesh, bed):
        def export():
            times.append((solver.simulation_time, solver.options.simulation_export_time))
            solver.options.simulation_export_time += 100

        return (solver := basin(mesh, bed, simulation_export_time=100.0)), None, export

    unbroken(make, 900.0)
    expected, times[:] = times.copy(), []
    model = ba.ThetisModel(make, square(), 20.0)
    for _ in range(3):
        remeshed(model, square()).advance(300.0)
    assert times == expected and len(times) == 4


def frames(path):
    return re.findall(r'timestep="(.*?)" file=".*?(\d+)\.p?vtu"', path.read_text())


def written(folder):
    found = {path.name: frames(path) for path in folder.rglob("*.pvd")}
    for path in sorted(folder.glob("hdf5/*")):
        with h5py.File(path, locking=False) as file:
            found[path.name] = file.attrs["time"]
    for path in folder.glob("diagnostic*"):
        with h5py.File(path, locking=False) as file:
            found[path.name] = np.round([file[key][:].ravel() for key in file], 8).tolist()
    return found


def test_callbacks_that_set_themselves_up_and_files_of_ones_own_go_on(tmp_path):
    class Energy(Quiet):
        def _initialize(self):
            self.form, self.first = self.solver_obj.fields.elev_2d**2 * fd.dx, None
            self.xy, self._initialized = self.solver_obj.mesh2d.coordinates, True

        def __call__(self):
            if not hasattr(self, "_initialized"):
                self._initialize()
            self.first = self.first or fd.assemble(self.form)
            self.frame = next(self.frames)
            self.growth = fd.assemble(self.form) / self.first

    def make(folder, mesh, bed):
        solver, file = basin(mesh, bed, folder), fd.VTKFile(folder / "own.pvd")
        solver.assign_initial_conditions()
        solver.add_callback(thetis.TimeSeriesCallback2D(solver, ["elev_2d"], 900.0, 4100.0, "pier"))
        Energy(solver, frames=itertools.count())
        return solver, None, lambda: file.write(solver.fields.elev_2d, time=solver.simulation_time)

    ours = broken(partial(make, tmp_path / "ours"), tmp_path)
    theirs = unbroken(partial(make, tmp_path / "theirs"), 900.0)
    assert mine(ours).growth == pytest.approx(mine(theirs).growth) and mine(ours).growth > 2
    assert mine(ours).frame == 8 and not (ours.mesh2d.coordinates.dat.data_ro % 2500).any()
    expected = written(tmp_path / "theirs")
    assert written(tmp_path / "ours") == expected and len(expected["own.pvd"]) == 5


@pytest.fixture(scope="module")
def spin_up(tmp_path_factory):
    folder = fd.COMM_WORLD.bcast(tmp_path_factory.mktemp("spin-up"))
    unbroken(partial(basin, folder=folder, simulation_initial_date=START), 400.0)
    return str(folder)


@pytest.mark.parametrize("clock", [{}, {"t": 0, "iteration": 0}])
def test_a_hot_start_counts_on_the_first_mesh(spin_up, shared_path, clock):
    def make(folder, mesh, bed):
        solver = basin(mesh, bed, folder)
        solver.load_state(2, outputdir=spin_up, **clock)
        inflow(solver).assign(-fd.assemble(solver.fields.elev_2d * fd.dx) / 100)
        return solver

    mesh, end = thetis.read_mesh_from_checkpoint(spin_up), 900.0 if clock else 1300.0
    ours = broken(partial(make, shared_path / "ours"), shared_path, mesh)
    theirs = unbroken(partial(make, shared_path / "theirs"), end, mesh)
    assert_alike(ours, theirs)
    assert ours.options.simulation_initial_date == (None if clock else START)
    fd.COMM_WORLD.barrier()
    assert written(shared_path / "ours") == written(shared_path / "theirs")


def test_a_hot_start_on_another_mesh_is_projected(spin_up):
    def make(index, mesh, bed):
        solver = basin(mesh, bed)
        solver.load_state(index, outputdir=spin_up)
        return solver

    model = ba.ThetisModel(partial(make, 2), square(5), 20.0)
    assert model.time == 400 and ba.volume(model.fields[1]) == pytest.approx(4e5, rel=0.2)
    with pytest.raises(ba.TransferError, match="load_state looks for .*_00009.h5"):
        ba.ThetisModel(partial(make, 9), square(), 20.0)


def test_exports_go_on_after_load_state_and_when_the_interval_changes(spin_up, tmp_path):
    times, old = [], None
    for end, interval in ((500.0, 200.0), (900.0, 200.0), (1500.0, 300.0)):
        mesh = square(5) if old else thetis.read_mesh_from_checkpoint(spin_up)
        solver = basin(mesh, flat(mesh), tmp_path)
        solver.options.update({"simulation_end_time": end, "simulation_export_time": interval})
        if old:
            ba.transfer_thetis(old, solver, "galerkin")
        else:
            solver.load_state(2, outputdir=spin_up, t=0, iteration=0)
        solver.iterate(export_func=lambda now=solver: times.append(now.simulation_time))
        old = solver
    assert times == [0, 200, 400, 600, 800, 1200, 1500]


def test_the_saved_time_has_the_runs_date(tmp_path):
    east = START.astimezone(datetime.timezone(datetime.timedelta(hours=9)))
    model = ba.ThetisModel(partial(basin, simulation_initial_date=east), square(), 20.0)
    model.advance(600.0)
    model.save(tmp_path / "state.nc")
    with netCDF4.Dataset(tmp_path / "state.nc") as file:
        date = netCDF4.num2date(file["time"][0], file["time"].units)
    assert date.isoformat() == "2022-01-15T00:10:00"


def tidal(folder, mesh, bed):
    solver = basin(mesh, bed, folder, simulation_end_time=900.0)
    return solver, lambda time: inflow(solver).assign(-10 * time)


def test_a_transfer_within_an_iterator_ends_its_step(tmp_path):
    solver = None
    for steps in (4, 3, 2):
        old, (solver, forcing) = solver, tidal(tmp_path / "ours", mesh := square(), flat(mesh))
        if old:
            ba.transfer_thetis(old, solver)
        iterator = solver.create_iterator(forcing)
        for _ in range(steps):
            next(iterator)
    assert next(iterator, None) is None
    assert_alike(solver, unbroken(partial(tidal, tmp_path / "theirs"), 900.0))
    assert written(tmp_path / "ours") == written(tmp_path / "theirs")


@pytest.mark.parametrize("end", [0, 200])
def test_an_iterator_that_was_dropped_is_refused(end):
    (old, forcing), (new, _) = (tidal(None, mesh, flat(mesh)) for mesh in (square(), square()))
    for time in old.create_iterator(forcing):
        if time == end:
            break
    with pytest.raises(ba.TransferError, match=f"stopped at {end} s, before its end time"):
        ba.transfer_thetis(old, new)


def test_the_user_may_step_a_models_solver_and_save_meanwhile(tmp_path):
    model = ba.ThetisModel(partial(basin, simulation_end_time=300.0), square(), 20.0)
    for _ in model.solver.create_iterator():
        model.save(tmp_path / "state.nc")
    model.solver.options.simulation_end_time = 1e4
    next(model.solver.create_iterator())
    remeshed(model, square()).advance(200.0)
    assert_alike(model.solver, unbroken(basin, 600.0))


def test_a_step_that_the_user_changes_stays_changed(tmp_path):
    def longer(solver):
        solver.options.timestep = 150.0
        solver.create_timestepper()
        solver.timestepper.initialize(solver.fields.solution_2d)

    model, theirs = ba.ThetisModel(basin, square(), 20.0), unbroken(basin, 200.0)
    model.advance(200.0)
    longer(model.solver), longer(theirs)
    remeshed(model, square()).advance(150.0)
    model.save(tmp_path / "state.nc")
    model = ba.ThetisModel.resume(basin, tmp_path / "state.nc", 20.0)
    model.advance(300.0)
    theirs.options.simulation_end_time = 650.0
    theirs.iterate()
    assert_alike(model.solver, theirs)


def test_fields_on_another_mesh_are_projected_from_there():
    data = square(23)
    x, _ = fd.SpatialCoordinate(data)
    manning = flat(data).interpolate(fd.conditional(x > 4e3, 0.03, 0))
    wind, level = (
        fd.Function(fd.VectorFunctionSpace(data, "CG", 1)),
        thetis.domain_constant(1, data),
    )
    conditions = {2: {"elev": level / 100}}  # shared by every solver

    def make(mesh, bed):
        solver = basin(mesh, bed, manning_drag_coefficient=manning, wind_stress=wind)
        solver.bnd_functions["shallow_water"] = conditions
        solver.assign_initial_conditions(uv=fd.Constant((1e-3, 0)))
        return solver

    def blow(time):
        wind.assign(fd.Constant((time / 1e3, 0)))

    model = ba.ThetisModel(make, square(), 20.0, update_forcings=blow)
    for size in (3, 7):
        remeshed(model, square(size)).advance(100.0)
        options = model.solver.options
        local = options.manning_drag_coefficient
        assert ba.volume(local) == pytest.approx(ba.volume(manning)) and largest(local) <= 0.03
        assert local.dat.data_ro.min() >= 0
        assert largest(options.wind_stress) == pytest.approx(model.time / 1e3)
    assert ba.l2_distance(local, manning) < 0.2 * fd.norm(manning)
    with pytest.raises(
        ba.TransferError, match="coriolis_frequency uses the coordinates of another"
    ):
        ba.ThetisModel(partial(basin, coriolis_frequency=1e-8 * x), square(), 20.0)


def test_a_field_with_metadata_of_ones_own_is_carried(monkeypatch):
    entry = {"name": "Age", "shortname": "Age", "unit": "s", "filename": "Age"}
    monkeypatch.setitem(thetis.field_metadata, "age_2d", entry)

    def make(mesh, bed):
        solver = basin(mesh, bed)
        solver.fields.age_2d = fd.Function(bed.function_space())
        return solver

    model = ba.ThetisModel(make, square(), 20.0)
    model.solver.fields.age_2d.assign(3)
    assert model.transfer_options["open_boundaries"] == (1,)
    assert remeshed(model, square(5)).solver.fields.age_2d.dat.data_ro == pytest.approx(3)


def test_a_bed_edit_is_not_taken_for_exners_work():
    def make(mesh, bed):
        bed += 0.05
        return cases.trench(mesh, bed)

    model = ba.ThetisModel(make, fd.RectangleMesh(8, 1, 16, 1.1), 0.0)
    for columns in (9, 10):
        remeshed(model, fd.RectangleMesh(columns, 1, 16, 1.1))
        assert model.solver.fields.bathymetry_2d.dat.data_ro == pytest.approx(0.05)


def test_a_given_flow_on_a_periodic_mesh_has_no_boundaries():
    def make(mesh, bed):
        solver = cases.solver_with(mesh, bed, 100.0, tracer_only=True)
        solver.options.add_tracer_2d("dye_2d", "Dye", "Dye")
        solver.assign_initial_conditions(uv=fd.Constant((1, 0)), dye=fd.Constant(2))
        return solver

    model = ba.ThetisModel(make, fd.PeriodicSquareMesh(4, 4, 1e4), 20.0)
    assert remeshed(model, fd.PeriodicSquareMesh(5, 5, 1e4)).fields[2].dat.data_ro == pytest.approx(
        2
    )


def test_an_automatic_step_is_positive_and_stable():
    shelf = flat(data := square(60))
    shelf.interpolate(2 + 99 * (1 + fd.tanh((fd.SpatialCoordinate(data)[0] / 1e4 - 0.3) * 20)))

    def make(mesh, bed):
        solver = cases.solver_with(mesh, bed, 1.0, swe_timestepper_type="SSPRK33")
        x, y = fd.SpatialCoordinate(mesh) / 1e4
        solver.assign_initial_conditions(
            elev=0.1 * fd.exp(-100 * ((x - 0.7) ** 2 + (y - 0.5) ** 2))
        )
        return solver

    model, estimates = ba.ThetisModel(make, square(12), shelf), []
    size = fd.norm(model.fields[1])
    for _ in ba.adaptive_loop(model, 4, 5.0, transfer="balanced-quiet"):
        assert model.solver.dt > 0.01 and fd.norm(model.fields[1]) < 1.01 * size
        estimates.append(type(model.solver).compute_time_step(model.solver).dat.data_ro.min())
    assert min(estimates) < 0 and model.time >= 20
    even = square()
    assert ba.ThetisModel(make, even, 20.0).solver.dt == make(even, flat(even)).dt


def test_an_error_in_the_set_up_is_explained():
    def make(mesh, bed):
        return basin(mesh, bed).fields["elev_2d"]

    with pytest.raises(ba.TransferError, match="make_solver failed with KeyError: 'elev_2d'"):
        ba.ThetisModel(make, square(), 20.0)


@pytest.mark.alone
def test_on_two_ranks():
    chosen = "callbacks_and_forcings or hot_start or another_mesh or no_trace"
    assert passed_on_ranks(2, __file__, "-k", chosen) == 8
