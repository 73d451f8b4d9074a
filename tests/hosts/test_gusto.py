"""GustoModel, against the real Gusto."""

from functools import partial

import firedrake as fd
import numpy as np
import pytest
from pyadjoint import Control, ReducedFunctional, continue_annotation, taylor_test
from support import ROOT, gap, import_gusto, largest, passed_on_ranks

import balanced_adapt as ba
from benchmarks.studies.ringing import ringing
from demos.globes import at_rest, bell, globe

gusto = import_gusto()

from demos import gusto_vortex  # noqa: E402
from demos.with_gusto import DEPTH, DT, Model, make_stepper  # noqa: E402

QUIET = "balanced-quiet"


def mass(model, *tracers):
    fields = model.stepper.fields
    return fd.assemble(np.prod([fields("D"), *map(fields, tracers)]) * fd.dx)


def test_a_steady_flow_keeps_its_mass_and_does_not_ring():
    meshes, found = [globe(300), globe(340)], {}
    for name in ("galerkin", QUIET):
        model = Model(make_stepper, meshes[0])
        transfer = ba.get_transfer(name, **model.transfer_options)
        model.advance(4 * DT)
        first = mass(model)
        model.with_fields(transfer(model.fields, meshes[1]))
        assert mass(model) == pytest.approx(first, rel=1e-12)
        assert (model.time, model.stepper.step) == (4 * DT, 5)
        model.advance(12 * DT)
        found[name] = ringing(model.history, DEPTH)
    assert found[QUIET] < found["galerkin"] / 30


def test_the_overlap_quiets_a_remesh_further_and_keeps_the_clock():
    meshes, found = [globe(300), globe(340)], {}
    for steps in (0, None):
        model = Model(make_stepper, meshes[0])
        model.advance(16 * DT)
        given = {"metric": "present", "remesher": lambda *_: meshes[1], "suit_step": False}
        (model,) = ba.adaptive_loop(model, 1, 16 * DT, transfer="galerkin", overlap=steps, **given)
        assert (model.time, model.stepper.step) == (32 * DT, 33)
        found[steps] = ringing(model.history[:12], DEPTH)
    assert found[None] < found[0] / 3


def with_dye(mesh):
    kind = gusto.TracerVariableType.mixing_ratio
    stepper = make_stepper(mesh, tracers=[gusto.ActiveTracer("dye", "DG", kind)])
    stepper.fields("dye").interpolate(bell(mesh, 180, 30, 3e6))
    return stepper


@pytest.fixture
def converged(monkeypatch):
    """Gusto's solvers start from their last answers, and so resume only to their tolerance."""
    solve = fd.NonlinearVariationalSolver.solve

    def to_rounding(solver, *arguments, **options):
        solver.snes.ksp.setTolerances(rtol=1e-14)
        return solve(solver, *arguments, **options)

    monkeypatch.setattr(fd.NonlinearVariationalSolver, "solve", to_rounding)


@pytest.mark.usefixtures("converged")
def test_a_loop_carries_tracers_and_references_and_resumes(shared_path):
    model = ba.GustoModel(with_dye, globe(300))
    profile = fd.Function(model.fields[1]).assign(model.fields[1] + 4500)
    model.stepper.set_reference_profiles([("D", profile)])
    before = [each.copy(deepcopy=True) for each in model.fields]
    metric = ba.look_ahead_metric(model, 2 * DT, 400)
    assert model.time == 0 and not any(map(gap, before, model.fields))

    masses, mesh = (
        (mass(model), mass(model, "dye")),
        ba.remesh(profile.function_space().mesh(), metric),
    )
    model.with_fields(ba.get_transfer(QUIET, **model.transfer_options)(model.fields, mesh))
    assert (mass(model), mass(model, "dye")) == pytest.approx(masses, rel=1e-11)
    for carried in (model.stepper.fields("D_bar"), model.stepper.equation.X_ref.subfunctions[1]):
        assert ba.l2_distance(carried, profile) < 1e-3 * fd.norm(profile)

    (model,) = ba.adaptive_loop(model, 1, DT, transfer=QUIET, cells=400)
    model.save(shared_path / "run.nc")
    resumed = ba.GustoModel.resume(with_dye, shared_path / "run.nc")
    for each in (model, resumed):
        each.advance(DT)
    assert (resumed.time, resumed.stepper.step) == (2 * DT, 3)
    assert all(
        gap(a, b) < 1e-12 * largest(a) for a, b in zip(model.fields, resumed.fields, strict=True)
    )
    with pytest.raises(ba.TransferError, match="only one has dye_ref"):
        ba.GustoModel.resume(make_stepper, shared_path / "run.nc")


def simple(
    mesh, equations="LinearShallowWaterEquations", scheme="TrapeziumRule", diagnostics=(), **more
):
    domain, (x, y) = gusto.Domain(mesh, 100.0, "BDM", 1), fd.SpatialCoordinate(mesh) * fd.pi / 1e6
    rotation = gusto.CoriolisOptions.fplane
    parameters = gusto.ShallowWaterParameters(mesh, H=100.0, rotation=rotation, f0=1e-4)
    equation = getattr(gusto, equations)(
        domain, parameters, no_normal_flow_bc_ids=[1, 2, 3, 4], **more
    )
    output = gusto.OutputParameters(dirname="unused")
    io = gusto.IO(domain, output, diagnostic_fields=[each() for each in diagnostics])
    stepper = gusto.Timestepper(equation, getattr(gusto, scheme)(domain), io, [])
    stream = fd.Function(fd.FunctionSpace(mesh, "CG", 3)).interpolate(1e4 * fd.sin(x) * fd.sin(y))
    stepper.fields("u").interpolate(fd.perp(fd.grad(stream)))
    stepper.fields("D").project(100 + 1e-4 * stream / parameters.g)
    stepper.set_reference_profiles([("D", at_rest(mesh)[1].assign(100))])
    return stepper


def test_a_geostrophic_eddy_in_the_plane_stays_steady():
    drifts = []
    for name in (QUIET, "galerkin"):
        model = ba.GustoModel(simple, fd.SquareMesh(5, 6, 1e6))
        transfer = ba.get_transfer(name, **model.transfer_options)
        surface = model.with_fields(transfer(model.fields, fd.SquareMesh(7, 5, 1e6))).fields[1]
        model.advance(500)
        drifts.append(gap(surface, model.fields[1]))
    assert drifts[0] < 1e-5 * drifts[1]


def test_an_overlap_onto_an_equal_mesh_gives_the_unbroken_run():
    def start():
        model = ba.GustoModel(simple, mesh := fd.SquareMesh(5, 5, 1e6))
        model.stepper.fields("D").interpolate(100 + bump(mesh, 1.0))
        model.advance(150)
        return model

    unbroken, equal = start(), fd.SquareMesh(5, 5, 1e6)
    unbroken.advance(800)
    (model,) = ba.adaptive_loop(start(), 1, 800, remesher=lambda *_: equal)
    assert model.overlap == 4 and model.time == unbroken.time
    assert all(
        gap(*x) < 1e-7 * largest(x[1]) for x in zip(model.fields, unbroken.fields, strict=True)
    )


@pytest.mark.usefixtures("tape", "converged")
@pytest.mark.parametrize("steps", [0, 2])
def test_the_gradient_is_exact(steps):
    meshes = fd.SquareMesh(4, 5, 1e6), fd.SquareMesh(5, 4, 1e6)
    model = ba.GustoModel(simple, meshes[0])
    first = fd.Function(model.stepper.fields("D").function_space()).interpolate(
        bump(meshes[0], 1.0)
    )
    continue_annotation()
    model.stepper.fields("D").assign(100 + first)
    model.advance(100)
    given = {"metric": "present", "remesher": lambda *_: meshes[1], "overlap": steps}
    (model,) = ba.adaptive_loop(model, 1, 400, **given)
    value = fd.assemble(model.fields[1] ** 4 * fd.dx)
    functional = ReducedFunctional(value, Control(first))
    assert functional(first) == pytest.approx(value, rel=1e-8)
    assert largest(functional.derivative()) > 0
    assert taylor_test(functional, first, first.copy(deepcopy=True)) > 1.95


def test_a_released_run_ends_where_it_did_then():
    model = ba.GustoModel.resume(simple, ROOT / "tests/samples/0.3.0/gusto.nc")
    model.advance(300)
    found = model.time, *map(fd.norm, model.fields), mass(model)
    assert found == pytest.approx((600, 22226.8289, 10008334.7, 1.10049607e14), rel=1e-6)


def test_diagnostics_are_computed_and_keep_their_first_state(tmp_path):
    diagnostics = partial(gusto.SteadyStateError, "D"), partial(gusto.Perturbation, "u")
    make = partial(simple, diagnostics=diagnostics)
    model = ba.GustoModel(make, mesh := fd.SquareMesh(5, 5, 1e6))
    depth = model.stepper.fields("D")
    first = fd.Function(depth.interpolate(depth + bump(mesh, 1.0)))
    model.advance(200)
    model.with_fields(ba.transfer(model.fields, fd.SquareMesh(5, 5, 1e6)))
    model.save(tmp_path / "run.nc")
    for each in (model, ba.GustoModel.resume(make, tmp_path / "run.nc")):
        each.advance(200)
        fields = each.stepper.fields
        assert fd.norm(fields("D_error")) == pytest.approx(ba.l2_distance(fields("D"), first))
        assert fd.norm(fields("D_error")) > 1e3 and gap(fields("u_perturbation"), fields("u")) == 0


def bump(mesh, centre):
    x, y = fd.SpatialCoordinate(mesh) * fd.pi / 1e6
    return 3 * fd.exp(-3 * ((x - centre) ** 2 + (y - 1) ** 2))


def test_each_tracer_keeps_the_mass_that_gusto_conserves():
    how, kind = gusto.TransportEquationType, gusto.TracerVariableType

    def make(mesh):
        tracers = [
            gusto.ActiveTracer("rho", "DG", kind.density, how.conservative),
            gusto.ActiveTracer("ratio", "DG", kind.mixing_ratio, how.tracer_conservative, "rho"),
            gusto.ActiveTracer("fallen", "DG", kind.density, how.no_transport),
        ]
        stepper = simple(mesh, "ShallowWaterEquations", active_tracers=tracers)
        for name, centre in (("rho", 1.0), ("ratio", 1.5), ("fallen", 1.0)):
            stepper.fields(name).interpolate(1 + bump(mesh, centre))
        return stepper

    def masses(rho, ratio, fallen):
        return [fd.assemble(each * fd.dx) for each in (rho, rho * ratio, fallen)]

    model = ba.GustoModel(make, fd.SquareMesh(5, 5, 1e6))
    before, projected = (
        masses(*model.fields[2:]),
        ba.transfer(model.fields, fd.SquareMesh(4, 7, 1e6)),
    )
    assert masses(*model.with_fields(projected).fields[2:]) == pytest.approx(before, rel=1e-11)
    assert masses(*projected[2:])[1] != pytest.approx(before[1], rel=1e-4)


def test_a_new_profile_reaches_the_solver_and_a_forecast_leaves_no_trace(tmp_path, monkeypatch):
    def set_profile(stepper, depth):
        profile = fd.Function(stepper.fields("D").function_space()).assign(depth)
        stepper.set_reference_profiles([("D", profile)])

    def make(mesh):
        domain, plane = gusto.Domain(mesh, 100.0, "RT", 0), gusto.CoriolisOptions.fplane
        parameters = gusto.ShallowWaterParameters(mesh, H=100.0, rotation=plane, f0=1e-4)
        form = {
            "u_transport_option": "vector_advection_form",
            "no_normal_flow_bc_ids": [1, 2, 3, 4],
        }
        equation = gusto.ShallowWaterEquations(domain, parameters, **form)
        output = gusto.OutputParameters(dirname="unused", dump_vtus=False, dump_diagnostics=False)
        schemes = [gusto.ForwardEuler(domain, name) for name in "uD"]
        methods = [gusto.DGUpwind(equation, name) for name in "uD"]
        stepper = gusto.SemiImplicitQuasiNewton(
            equation, gusto.IO(domain, output), schemes, methods
        )
        x, y = fd.SpatialCoordinate(mesh) * fd.pi / 1e5
        stepper.fields("D").interpolate(100 + 10 * fd.cos(2 * x) * fd.cos(y))
        set_profile(stepper, 100)
        own_step, stepper.calls = stepper.timestep, []
        stepper.timestep = lambda: (stepper.calls.append(float(stepper.t)), own_step())
        return stepper

    monkeypatch.chdir(tmp_path)
    plain, model = make(mesh := fd.SquareMesh(6, 6, 1e5)), ba.GustoModel(make, mesh)
    plain.run(0, 200)
    ba.look_ahead_metric(model, 300, 72)
    model.advance(200)
    for each in (plain, model.stepper):
        set_profile(each, 300)
    plain.run(200, 600)
    model.advance(400)
    assert gap(plain.fields("D"), model.stepper.fields("D")) < 1e-5
    assert model.stepper.calls == plain.calls


def test_what_cannot_be_carried_is_named():
    mesh = fd.SquareMesh(3, 3, 1e6)
    for make, pattern in (
        (lambda _: None, "Return a new time stepper"),
        (partial(simple, equations="ThermalShallowWaterEquations"), "carry ThermalShallowWater"),
        (partial(simple, scheme="BDF2"), "carry u_nm1, D_nm1"),
    ):
        with pytest.raises(ba.TransferError, match=pattern):
            ba.GustoModel(make, mesh)
    model = ba.GustoModel(simple, mesh)
    model.stepper.fields("coriolis").assign(0)
    with pytest.raises(ba.TransferError, match="prescribed field coriolis"):
        next(ba.adaptive_loop(model, 1, 100, transfer="galerkin"))
    model = ba.GustoModel(simple, mesh)
    model.stepper.dt.assign(50)
    model.stepper.equation.parameters.g = 5.0
    with pytest.raises(ba.TransferError, match="changed g, dt, which"):
        next(ba.adaptive_loop(model, 1, 100, transfer="galerkin"))


def test_starting_afresh_loses_nothing_in_silence():
    first, second = fd.SquareMesh(3, 3, 1e6), fd.SquareMesh(4, 3, 1e6)
    for name in ("u", "D", "D_bar", "coriolis"):
        model = ba.GustoModel(simple, first)
        model.stepper.fields(name).dat.data[:] *= 1.01
        with pytest.raises(ba.TransferError, match=f"changed {name}, and starting afresh"):
            model.started_on(second)
    model = ba.GustoModel(simple, first)
    (model,) = ba.adaptive_loop(model, 1, 100, metric="look-ahead", adapt_first=True, cells=40)
    assert model.stepper.equation.domain.mesh is not first
    with pytest.raises(ba.TransferError, match="under way"):
        model.started_on(second)


def without_profiles(mesh, mountain=0):
    bed = {"topog_expr": mountain * bell(mesh, 0, 30, 2e6)} if mountain else {}
    parameters = gusto.ShallowWaterParameters(mesh, H=5000.0, **bed)
    model = gusto.SIQNModel(mesh, DT, parameters, gusto.ShallowWaterEquations, "BDM")
    model.setup(gusto.OutputParameters(dirname="unused", log_courant=False))
    model.stepper.fields("D").assign(5000 - getattr(model.stepper.fields, "topography", 0))
    return model.stepper


def test_a_level_surface_over_a_mountain_stays_level():
    make = partial(without_profiles, mountain=2000)
    model, target = ba.GustoModel(make, globe(300)), globe(340)
    first, projected = mass(model), ba.transfer(model.stepper.fields("D"), target)
    model.with_fields(ba.get_transfer(QUIET, **model.transfer_options)(model.fields, target))
    assert mass(model) == pytest.approx(first, rel=1e-12)
    depth, bed = (model.stepper.fields(name).dat.data_ro for name in ("D", "topography"))
    assert np.ptp(depth + bed) < 1e-6 and np.ptp(projected.dat.data_ro + bed) > 10
    assert largest(model.fields[0]) < 1e-6


def test_a_profile_that_is_first_set_by_hand_is_carried_and_resumed(tmp_path):
    model = ba.GustoModel(without_profiles, globe(300))
    profile = fd.Function(model.fields[1]).assign(model.fields[1] + 4500)
    model.stepper.set_reference_profiles([("D", profile)])
    for cells in (340, 320):
        model.with_fields(ba.transfer(model.fields, globe(cells)))
    model.save(tmp_path / "run.nc")
    for each in (model, ba.GustoModel.resume(without_profiles, tmp_path / "run.nc")):
        each.advance(DT)
        for carried in (each.stepper.fields("D_bar"), each.stepper.equation.X_ref.sub(1)):
            assert ba.l2_distance(carried, profile) < 1e-3 * fd.norm(profile)


def test_the_vortex_is_a_solution_that_adapted_cells_follow_better():
    step = gusto_vortex.DT
    with pytest.warns(ba.TransferWarning, match="as long as is known"):  # for its own min_size
        *_, model = loop = gusto_vortex.adapted(600, QUIET, 3 * step, 2)
    plain = ba.GustoModel(gusto_vortex.make_stepper, globe(1200))
    plain.advance(model.time)
    found, uniform = map(gusto_vortex.errors, (model, plain))
    assert loop.transfers == 1 and max(found) < 0.05 and found[0] < uniform[0] / 3


@pytest.mark.alone
def test_on_two_ranks():
    assert passed_on_ranks(2, __file__, "-k", "carries_tracers or does_not_ring") == 2
