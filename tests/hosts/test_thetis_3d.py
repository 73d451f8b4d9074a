"""Thetis's 3D solver goes through a remesh with its state, its salt and its output."""

import importlib
import re
from functools import partial

import firedrake as fd
import h5py
import numpy as np
import pytest

import balanced_adapt as ba

thetis = pytest.importorskip("thetis", reason="Thetis is not installed")
study = importlib.import_module("benchmarks.studies.thetis_lens")
DEPTH, STEP, WIDTH = study.DEPTH, study.STEP, study.WIDTH

pytestmark = pytest.mark.filterwarnings("ignore:.*(clear_rtree|PyOP2.Global has no comm)")

MIXING = dict.fromkeys(
    ["use_turbulence", "use_implicit_vertical_diffusion", "use_bottom_friction"], True
) | {"bottom_roughness": fd.Constant(0.005)}


def stirred(mesh, bed):
    solver = study.lens(mesh, bed, timestepper_type="LeapFrog", **MIXING)
    solver.fields.tke_3d.interpolate(1e-4 * (1 + fd.SpatialCoordinate(solver.mesh)[0] / WIDTH))
    # Thetis would keep these matrices from their first use, though the mesh moves.
    model = solver.turbulence_model
    for each in (*model.shear_frequency_solver.var_solvers, model.buoy_frequency_solver.var_solver):
        each.weak_grad_solver._problem._constant_jacobian = False
    return solver


def with_fluxes(mesh, bed):
    solver = study.lens(mesh, bed, element_family="rt-dg")
    solver.uv_averager.prob._constant_jacobian = False  # likewise
    return solver


def square(size=6):
    return fd.SquareMesh(size, size, WIDTH)


def differences(solver, other):
    labels = {"uv_2d", "elev_2d", "uv_3d", "salt_3d", "temp_3d", "tke_3d", "psi_3d"}
    pairs = {
        x: (solver.fields[x].dat.data_ro, other.fields[x].dat.data_ro)
        for x in labels & set(other.fields)
    }
    return {label: abs(a - b).max() / abs(b).max() for label, (a, b) in pairs.items()}


def through(model, meshes, interval, **options):
    remaining = iter(meshes)
    options = {"transfer": "balanced-quiet", "remesher": lambda *_: next(remaining)} | options
    return list(ba.adaptive_loop(model, len(meshes), interval, **options))[-1]


@pytest.mark.parametrize("make", [study.lens, stirred, with_fluxes])
def test_an_equal_mesh_gives_the_unbroken_run(make):
    """The loop looks ahead, and that must leave no trace either."""
    unbroken, model = (ba.ThetisModel(make, square(), DEPTH) for _ in range(2))
    unbroken.advance(6 * STEP)
    model.advance(2 * STEP)
    through(model, [square()], 4 * STEP, metric="look-ahead")
    assert model.solver.iteration == 6
    assert max(differences(model.solver, unbroken.solver).values()) < 1e-8


def test_a_lens_keeps_its_salt_through_five_remeshes_and_rings_less():
    (salt, ours), (_, galerkin) = study.remeshed_lens(["balanced", "galerkin"], 14, 4, 2)
    assert abs(salt) < 1e-8
    assert ours < galerkin


def test_a_stratified_sea_stays_as_still_as_on_a_fixed_mesh():
    fixed, moved = study.speeds_at_rest(14, "balanced", steps=5)
    assert 0 < moved < 2 * fixed


def with_output(folder, mesh, bed):
    options = {"no_exports": False, "log_output": True, "output_directory": str(folder)}
    options |= {"simulation_export_time": 2 * STEP, "check_salinity_conservation": True}
    return study.lens(mesh, bed, fields_to_export=["salt_3d"], **options)


def test_output_is_that_of_an_unbroken_run_and_a_saved_run_resumes(tmp_path):
    # Thetis starts each log with what the process printed before it had one.
    earlier = importlib.import_module("thetis.log").thetis_log_config.mem_buffer
    earlier.truncate(earlier.seek(0))
    make = partial(with_output, tmp_path)
    model = ba.ThetisModel(make, square(), DEPTH)
    model.advance(2 * STEP)  # and one more in the overlap
    through(model, [square(7)], 3 * STEP).save(tmp_path / "state.nc")
    model.advance(STEP)
    resumed = ba.ThetisModel.resume(make, tmp_path / "state.nc", DEPTH)
    resumed.advance(STEP)
    for label in ("uv_2d", "elev_2d", "uv_3d", "salt_3d"):
        norms = [fd.norm(each.solver.fields[label]) for each in (model, resumed)]
        assert norms[1] == pytest.approx(norms[0], rel=1e-8)
    listed = (tmp_path / "Salinity3d" / "Salinity3d.pvd").read_text()
    assert re.findall(r"Salinity3d_(\d+)", listed) == list("0123")
    with h5py.File(tmp_path / "diagnostic_salt_3d_mass.hdf5") as file:
        assert np.ravel(file["time"]).tolist() == [0, 200, 400, 600]
        assert abs(file["relative_difference"][:]).max() < 1e-8
    assert len(re.findall(r"\n +1 +2 +200.00", (tmp_path / "log").read_text())) == 1


def test_a_callback_may_add_its_field_once_the_run_is_under_way(tmp_path):
    """As those of Thetis's own freshwater cylinder do."""

    class Late(thetis.callback.DiagnosticCallback):
        name, variable_names = "late", ["one"]

        def __call__(self):
            if "late_3d" not in self.solver_obj.fields:
                field = fd.Function(self.solver_obj.function_spaces.P1)
                self.solver_obj.add_new_field(field, "late_3d", "Late", "Late3d", preproc_func=int)
            return (1.0,)

        def message_str(self, *_):
            return ""

    def make(mesh, bed):
        solver = study.lens(mesh, bed)
        solver.add_callback(Late(solver, export_to_hdf5=False), "timestep")
        return solver

    model = through(ba.ThetisModel(make, square(), DEPTH), [square(), square()], STEP)
    assert "late_3d" in model.solver.fields
    model.save(tmp_path / "state.nc")
    assert ba.ThetisModel.resume(make, tmp_path / "state.nc", DEPTH).time == 2 * STEP


def sloping(mesh, **options):
    """The bed is sampled, so each mesh has its own volume."""
    x = fd.SpatialCoordinate(mesh)[0] / WIDTH
    bed = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(DEPTH * (1 - x * x / 2))
    return study.solver_on(mesh, bed, solve_temperature=True, **options)


@pytest.mark.parametrize("conserve_volume", [True, False])
def test_in_a_loop_of_ones_own(conserve_volume):
    old, new = sloping(square(4)), sloping(square(5))
    x, _, z = fd.SpatialCoordinate(old.mesh)
    front = fd.conditional(fd.And(x < WIDTH / 2, z > -9), 30, 35)
    old.assign_initial_conditions(elev=fd.Constant(0.5), salt=front, temp=fd.Constant(10))
    if conserve_volume:
        ba.transfer_thetis(old, new, conserve_volume=True)
        before, after = (fd.assemble(x.fields.salt_3d * fd.dx) for x in (old, new))
        assert after == pytest.approx(before, rel=1e-9)
    else:
        with pytest.warns(ba.TransferWarning, match="volume changed.*two beds differ"):
            ba.transfer_thetis(old, new)
    assert abs(new.fields.temp_3d.dat.data_ro - 10).max() < 1e-6
    was, now = old.fields.salt_3d.dat.data_ro, new.fields.salt_3d.dat.data_ro
    assert was.min() - 1e-12 <= now.min() < now.max() <= was.max() + 1e-12
    top = new.mesh.coordinates.dat.data_ro[:, 2].max()
    assert top == pytest.approx(new.fields.elev_2d.dat.data_ro.max(), rel=1e-6)


def test_a_fixed_step_that_thetis_shortens_is_still_watched():
    old, new = (sloping(square(n), simulation_export_time=2.5 * STEP) for n in (3, 6))
    old.assign_initial_conditions(uv_2d=fd.Constant((30, 0)))
    with pytest.warns(ba.TransferWarning, match="time step is explicit and fixed, and 2 times"):
        ba.transfer_thetis(old, new, conserve_volume=True)
    assert new.dt < STEP


def test_looking_ahead_may_come_before_the_first_step():
    """Thetis turns the limiter off for this element only as it starts to iterate."""
    make = partial(study.lens, element_family="rt-dg", use_limiter_for_velocity=True)
    model = ba.ThetisModel(make, square(3), DEPTH)
    assert np.isfinite(ba.look_ahead_metric(model, STEP, 30).dat.data_ro).all() and not model.time


def test_an_automatic_step_is_positive_on_a_graded_mesh():
    def make(mesh, bed):
        solver = study.solver_on(mesh, bed)
        solver.options.timestepper_options.use_automatic_timestep = True
        return solver

    mesh = fd.TensorRectangleMesh(
        WIDTH * np.array([0, 0.001, 0.002, 0.5, 1]), [0, WIDTH / 2, WIDTH]
    )
    solver = ba.ThetisModel(make, mesh, DEPTH).solver
    speed = float(solver.options.horizontal_velocity_scale)
    assert 0 < solver.dt * speed < 0.1 * 0.001 * WIDTH


def test_a_hot_start_counts_on_the_first_mesh(tmp_path):
    fields = ["uv_2d", "elev_2d", "uv_3d", "salt_3d"]
    options = {"no_exports": False, "output_directory": str(tmp_path), "fields_to_export": []}
    options |= {"simulation_export_time": STEP, "fields_to_export_hdf5": fields}
    ba.ThetisModel(partial(study.lens, **options), square(), DEPTH).advance(STEP)

    def make(mesh, bed):
        solver = study.lens(mesh, bed)
        solver.load_state(1, outputdir=str(tmp_path))
        return solver

    first = thetis.read_mesh_from_checkpoint(str(tmp_path))
    unbroken, model = (ba.ThetisModel(make, mesh, DEPTH) for mesh in (first, square()))
    unbroken.advance(STEP)
    through(model, [square()], STEP)
    assert model.time == 2 * STEP
    for label in fields:
        norms = [fd.norm(each.solver.fields[label]) for each in (model, unbroken)]
        assert norms[0] == pytest.approx(norms[1], rel=1e-8)


def test_solvers_that_do_not_match_are_refused():
    old = sloping(square(4))
    old.assign_initial_conditions()
    flat = thetis.solver2d.FlowSolver2d(square(), fd.Function(fd.FunctionSpace(square(), "CG", 1)))
    for new, pattern in [
        (flat, "2D and the other 3D"),
        (sloping(square(), layers=3), "has 4 layers, and the target 3"),
        (sloping(square(), solve_salinity=False), "tracers"),
        (sloping(square(), timestepper_type="LeapFrog"), "time steppers differ"),
    ]:
        with pytest.raises(ba.TransferError, match=pattern):
            ba.transfer_thetis(old, new)
