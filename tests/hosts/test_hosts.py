"""Against the real Animate, Goalie and Thetis. Each test skips where its host is absent."""

import importlib

import firedrake as fd
import pytest
from spheres import globes
from support import (
    fill_with_noise,
    gap,
    imbalance,
    largest,
    leaky,
    needs_mmg,
    random_balanced,
    smooth,
)

import balanced_adapt as ba
from balanced_adapt.base.fem.cells import cell_count
from balanced_adapt.hosts.thetis.run import Run


def demo(host):
    pytest.importorskip(host, reason=f"{host.title()} is not installed")
    return importlib.import_module(f"demos.with_{host}")


def test_what_animate_refuses_is_refused(squares):
    eta = smooth(squares[0])[1]
    with pytest.raises(ba.TransferError, match="interpolated first"):
        ba.transfer(2 * eta, squares[1])
    with pytest.raises(ba.TransferError, match="target is of type NoneType"):
        ba.transfer(eta, None)
    with pytest.raises(ba.TransferError, match="1 fields but the target has 2"):
        ba.transfer(eta, eta.function_space() * eta.function_space())


def test_firedrakes_keywords_are_accepted_or_honoured(squares):
    eta = smooth(squares[0])[1]
    tuned = ba.transfer(eta, squares[1], solver_parameters={"ksp_rtol": 0.1})
    assert gap(tuned, ba.transfer(eta, squares[1])) < 1e-13
    assert largest(ba.transfer(eta.assign(1), squares[1])) == pytest.approx(1)
    wider = ba.transfer(
        eta, fd.SquareMesh(2, 2, 2), "interpolate", allow_missing_dofs=True, default_missing_val=7
    )
    assert set(wider.dat.data_ro.round(9)) == {1, 7}


def test_animate_demo():
    run = demo("animate").run
    assert run("balanced") < 1e-13 < 1e-4 < run("project")


@pytest.mark.parametrize("method", ["project", "interpolate"])
def test_the_same_call_gives_the_same_result_as_in_animate(squares, method):
    animate = demo("animate").animate
    source = fill_with_noise(
        fd.Function(fd.FunctionSpace(squares[0], "CG", 1) * fd.FunctionSpace(squares[0], "CG", 2))
    )
    space = fd.FunctionSpace(squares[1], "CG", 1) * fd.FunctionSpace(squares[1], "CG", 2)
    results = (each(source, space, method).subfunctions for each in (ba.transfer, animate.transfer))
    assert max(map(gap, *results)) < 1e-6


@pytest.mark.parametrize("use_animate", [False, pytest.param(True, marks=needs_mmg)])
def test_the_loop_takes_a_riemannian_metric(squares, use_animate):
    animate = demo("animate").animate
    metric = animate.RiemannianMetric(fd.TensorFunctionSpace(squares[0], "CG", 1))
    metric.interpolate(400 * fd.Identity(2))
    model = ba.ShallowWater(random_balanced(squares[0], 1.0, 9.81), f=1.0, depth=1.0, dt=0.01)
    remesher = animate.adapt if use_animate else ba.remesh
    *_, model = ba.adaptive_loop(model, 2, 0.01, metric=metric, remesher=remesher)
    assert 700 < cell_count(model.fields[0].function_space().mesh()) < 1300
    assert imbalance(*model.fields, 1.0, 9.81) < 1e-12


def test_goalie_keeps_a_balanced_state_steady():
    def drift(method):
        snapshots = demo("goalie").make_sequence(method).solve_forward()["w"]
        pairs = zip(snapshots["forward_old"], snapshots["forward"], strict=True)
        return max(gap(old[0].subfunctions[1], new[-1].subfunctions[1]) for old, new in pairs)

    assert drift("balanced") < 1e-13 < 1e-4 < drift("project")


@leaky
def test_goalies_adjoint_gives_the_true_gradient():
    module = demo("goalie")
    sequence = module.make_sequence("balanced")
    sequence.solve_adjoint(compute_gradient=True)
    direction = fill_with_noise(fd.Function(sequence.function_spaces["w"][0]))
    slope = sum(
        (a * b).sum()
        for a, b in zip(sequence.gradient["w"].dat.data_ro, direction.dat.data_ro, strict=True)
    )

    def functional(step):
        start = module.get_initial_condition(sequence)["w"]
        sequence._get_initial_condition = lambda _: {
            "w": start.assign(start + step * direction).copy(deepcopy=True)
        }
        return fd.norm(sequence.solve_forward()["w"]["forward"][-1][-1].subfunctions[1]) ** 2

    assert (functional(0.1) - functional(-0.1)) / 0.2 == pytest.approx(slope, rel=1e-8)


def test_goalie_tracers_indicators_and_enrichment():
    sequence = demo("goalie").make_sequence("balanced")
    tracer = fill_with_noise(fd.Function(fd.FunctionSpace(sequence[0], "CG", 1)))
    space = fd.FunctionSpace(sequence[1], "CG", 1)
    assert gap(sequence._transfer(tracer, space), ba.transfer(tracer, space)) == 0
    enriched = sequence.get_enriched_mesh_seq(enrichment_method="p")
    assert (
        imbalance(*enriched.solve_forward()["w"]["forward"][-1][-1].subfunctions, 10.0, 1.0) < 1e-12
    )

    def indicator(form, error):
        elevation = error.subfunctions[1]
        cells = fd.FunctionSpace(elevation.function_space().mesh(), "DG", 0)
        return fd.Function(cells).interpolate(abs(elevation))

    enrichment = {"enrichment_method": "p", "num_enrichments": 1}
    _, indicators = sequence.indicate_errors(enrichment_kwargs=enrichment, indicator_fn=indicator)
    assert 1e-10 < largest(indicators["w"][0][0]) < 1


def test_goalie_on_a_sphere_needs_one_mixed_field():
    module = demo("goalie")
    fields = [
        module.goalie.Field(name, finite_element=fd.FiniteElement(family, fd.triangle, degree))
        for name, family, degree in (("u", "BDM", 2), ("h", "DG", 1))
    ]
    with pytest.raises(ba.TransferError, match="one Field with a MixedElement"):
        module.Sequence(
            module.goalie.TimePartition(1.0, 2, 0.5, fields),
            list(globes(1)),
            qoi_type="end_time",
            transfer_method="balanced-quiet",
            transfer_kwargs={"f": 1.0, "depth": 1.0},
        )


def test_goalie_with_velocity_and_elevation_apart(squares):
    module = demo("goalie")

    def sequence(family, degree):
        elements = (
            fd.VectorElement("DG", fd.triangle, 1),
            fd.FiniteElement(family, fd.triangle, degree),
        )
        fields = [
            module.goalie.Field(name, finite_element=e)
            for name, e in zip("uh", elements, strict=True)
        ]
        partition = module.goalie.TimePartition(1.0, 2, 0.5, fields)
        settings = {"transfer_method": "balanced", "transfer_kwargs": {"f": 1.0}}
        return module.Sequence(partition, list(squares), qoi_type="end_time", **settings)

    apart, state = sequence("CG", 2), random_balanced(squares[0], 1.0, 9.81)
    spaces = [each[1] for each in apart.function_spaces.values()]
    moved = list(map(apart._transfer, state, spaces))
    assert imbalance(*moved, 1.0, 9.81) < 1e-11
    seed = fill_with_noise(fd.Cofunction(spaces[0].dual()))
    pulled = apart._transfer(seed, state[0].function_space())
    assert fd.assemble(pulled(state[0])) == pytest.approx(fd.assemble(seed(moved[0])), rel=1e-9)
    with pytest.raises(ba.TransferError, match="MixedElement"):
        sequence("DG", 1)


@pytest.mark.parametrize("family", ["dg-cg", "dg-dg", "rt-dg", "bdm-dg"])
def test_thetis_stays_steady(family):
    ours, usual = (demo("thetis").drift(name, family) for name in ("balanced", "galerkin"))
    print("Thetis:", family, ours, usual)
    assert ours < 1e-10 < 1e-5 < usual


@pytest.mark.parametrize(("family", "factor"), [("dg-cg", 100), ("dg-dg", 10)])
def test_a_nonlinear_eddy_in_thetis_does_not_ring(family, factor):
    demo("thetis")
    study = importlib.import_module("benchmarks.studies.thetis_eddy")
    found = study.compare(family, study.adapted_meshes(), ("galerkin", "balanced-quiet"))
    ours, usual = found["balanced-quiet"], found["galerkin"]
    assert ours.ringing < usual.ringing / factor
    assert found["default"].ringing < usual.ringing / 150
    assert found["default"].early_ringing < usual.early_ringing / 300
    assert max(ours.errors[0], found["default"].errors[0]) < 1.1 * usual.errors[0]


def test_thetis_carries_tracers_the_clock_and_open_boundaries():
    module = demo("thetis")
    importlib.import_module("thetis").field_metadata.pop("salt_2d", None)
    old, new, bare = (
        module.make_solver(fd.SquareMesh(n, 7, module.width), dt=300.0) for n in (6, 9, 4)
    )
    for solver in (old, new):
        solver.options.add_tracer_2d("salt_2d", "Salinity", "Salt2d")
        level, wall = {"elev": fd.Constant(0.1)}, {"un": fd.Constant(0)}
        solver.bnd_functions["shallow_water"] = {
            1: level,
            2: level,
            3: wall,
            4: {},
        }
    old.assign_initial_conditions(salt=30 + fd.SpatialCoordinate(old.mesh2d)[0] / module.width)
    module.advance(old, 3)
    assert Run(old).solver.open_boundaries() == [1, 2]
    ba.transfer_thetis(old, new)
    assert (new.simulation_time, new.iteration) == (900, 3)
    assert ba.volume(new.fields.salt_2d) == pytest.approx(ba.volume(old.fields.salt_2d), rel=1e-13)
    module.advance(new, 1)
    assert (
        new.simulation_time == 1200
        and ba.l2_distance(new.fields.salt_2d, old.fields.salt_2d) < 0.01 * module.width
    )
    with pytest.raises(ba.TransferError, match="same ones to both"):
        ba.transfer_thetis(old, bare)


def test_thetis_exports_when_remeshes_come_more_often(tmp_path):
    module = demo("thetis")

    def exporting(columns):
        solver = module.make_solver(fd.SquareMesh(columns, 4, module.width))
        settings = {"no_exports": False, "output_directory": str(tmp_path), "log_output": False}
        solver.options.update({**settings, "simulation_export_time": 1200.0})
        solver.options.fields_to_export = ["elev_2d"]
        return solver

    solver = exporting(4)
    module.start_steady(solver)
    for columns in range(5, 10):
        module.advance(solver, 1)
        old, solver = solver, exporting(columns)
        ba.transfer_thetis(old, solver, "galerkin")
    names = sorted(path.name for path in tmp_path.rglob("Elevation2d_*.vtu"))
    assert names == [f"Elevation2d_{index}.vtu" for index in range(3)]
