"""The mixin knows Goalie's fields apart, and Thetis runs in Goalie."""

import importlib
from functools import partial

import firedrake as fd
import numpy as np
import pytest
from support import fill_with_noise, imbalance, largest, passed_on_ranks, random_balanced

import balanced_adapt as ba

goalie = pytest.importorskip("goalie", reason="Goalie is not installed")
demo = importlib.import_module("demos.with_goalie")

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*(clear_rtree|PyOP2.Global has no comm)"),
    pytest.mark.usefixtures("tape"),
]
LEVEL, PART = fd.FiniteElement("CG", fd.triangle, 2), fd.FiniteElement("DG", fd.triangle, 1)
STATE = fd.MixedElement([fd.VectorElement("DG", fd.triangle, 1), LEVEL])


def sequence_of(meshes, elements, method="balanced", **options):
    fields = [goalie.Field(name, finite_element=each) for name, each in elements.items()]
    settings = {"transfer_method": method, "transfer_kwargs": {"f": 1.0} | options}
    partition = goalie.TimePartition(1.0, 2, 0.5, fields)
    return demo.Sequence(partition, list(meshes), qoi_type="end_time", **settings)


@pytest.mark.parametrize("elements", [{"w": fd.MixedElement([PART, PART, LEVEL])}, {"c": LEVEL}])
def test_a_balanced_method_without_a_state_is_refused(squares, elements):
    with pytest.raises(ba.TransferError, match="needs a vector of velocity"):
        sequence_of(squares, elements)


def test_only_the_state_is_balanced(squares):
    elements = {"tracers": fd.MixedElement([LEVEL, LEVEL]), "other": STATE, "w": STATE}
    with pytest.warns(ba.TransferWarning, match="other, w could be.*state="):
        sequence_of(squares, elements)
    sequence = sequence_of(squares, elements, state="w")
    source = fd.Function(sequence.function_spaces["w"][0])
    for part, value in zip(
        source.subfunctions, random_balanced(squares[0], 1.0, 9.81), strict=True
    ):
        part.assign(value)
    spaces = [sequence.function_spaces[name][1] for name in ("w", "other")]
    adjoint_solution = fd.Function(spaces[0])
    found = [sequence._transfer(source, each) for each in (*spaces, adjoint_solution)]
    ours, *projected = (imbalance(*each.subfunctions, 1.0, 9.81) for each in found)
    assert ours < 1e-12 < 1e-2 < min(projected)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("project", {"fo": 1}, "Unknown option 'fo'"),
        ("balanced", {"open_boundaries": [9]}, "9"),
        ("balanced-quiet", {"depth": -1.0}, "depth is zero, negative"),
        ("balanced", {"state": "v"}, "Give one of w"),
    ],
)
def test_a_bad_option_is_refused_at_once(squares, method, options, message):
    with pytest.raises(ba.TransferError, match=message):
        sequence_of(squares, {"w": STATE}, method, **options)


def test_an_option_without_an_adjoint_is_refused_before_the_forward_sweep(squares):
    options = {"depth": 1.0, "conserve_energy": True, "solver_parameters": {"ksp_type": "cg"}}
    sequence = sequence_of(squares, {"w": STATE}, **options)  # which has no solver to sweep with
    with pytest.raises(ba.TransferError, match="conserve_energy=True is not linear"):
        sequence.solve_adjoint()


def test_indicators_need_no_function_and_the_adjoint_draws_no_warning(monkeypatch):
    def gauge(sequence, index):
        x, y = fd.SpatialCoordinate(sequence[index])
        weight = fd.exp(-((x - 0.8) ** 2 + (y - 0.6) ** 2) / 0.05**2)
        return lambda: weight * fd.split(sequence.field_functions["w"][0])[1] * fd.dx(degree=6)

    monkeypatch.setattr(demo, "get_qoi", gauge)
    _, indicators = demo.make_sequence("balanced").indicate_errors()
    assert 1e-14 < largest(indicators["w"][-1][-1]) < 1


@pytest.fixture
def cases():
    pytest.importorskip("thetis", reason="Thetis is not installed")
    return importlib.import_module("thetis_cases")


def tidal(cases, mesh, bed, **options):
    """Nonlinear, with a wind that rises, and a tide on the left."""
    wind, tide = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)), fd.Constant(0.0)
    physics = {"wind_stress": wind, "coriolis_frequency": fd.Constant(1e-4)}
    solver = cases.solver_with(mesh, bed, 100.0, **physics | options)
    solver.options.swe_timestepper_options.solver_parameters = cases.EXACT | {"snes_rtol": 1e-12}
    solver.bnd_functions["shallow_water"] = {1: {"elev": tide}}
    solver.assign_initial_conditions(elev=2 * (fd.SpatialCoordinate(mesh)[0] / 1e4) ** 2)

    def update_forcings(time):
        tide.assign(time / 1e3)
        wind.interpolate(fd.Constant([0.0, time / 1e3]))

    return solver, update_forcings


def level_squared(sequence, index):
    elevation = fd.split(sequence.thetis(index).fields.solution_2d)[1]
    if sequence.qoi_type == "time_integrated":
        return lambda time: elevation**2 / 1e8 * fd.dx
    return lambda: elevation**2 / 1e8 * fd.dx


def squares_of(*sizes):
    return [fd.SquareMesh(n, n, 1e4) for n in sizes]


def test_on_equal_meshes_it_is_thetiss_own_run(cases):
    make = partial(tidal, cases)
    sequence = ba.thetis_sequence(make, squares_of(4, 4, 4), cases.bank, 600.0)
    plain = ba.ThetisModel(make, *squares_of(4), cases.bank)
    plain.advance(600.0)
    for _ in range(2):
        last = sequence.solve_forward()["solution_2d"]["forward"][-1][-1]
        for ours, theirs in zip(last.subfunctions, plain.fields, strict=True):
            assert ba.l2_distance(ours, theirs) < 1e-9 * fd.norm(theirs)


@pytest.mark.parametrize(
    ("pair", "qoi_type"), [("dg-dg", "end_time"), ("dg-cg", "time_integrated")]
)
def test_the_gradient_through_nonlinear_thetis_has_order_two(cases, pair, qoi_type):
    make = partial(tidal, cases, element_family=pair)
    goal = {"get_qoi": level_squared, "qoi_type": qoi_type}
    sequence = ba.thetis_sequence(make, squares_of(4, 5, 3), cases.bank, 600.0, **goal)
    sequence.solve_adjoint(compute_gradient=True)
    value, first = float(sequence.J), sequence.get_initial_condition()["solution_2d"]
    direction = fill_with_noise(fd.Function(first.function_space()))
    slope, remainders = fd.assemble(sequence.gradient["solution_2d"](direction)), []
    for size in (0.02, 0.01, 0.005):
        moved = fd.Function(first).assign(first + size * direction)
        sequence._get_initial_condition = lambda _, moved=moved: {"solution_2d": moved}
        sequence.solve_adjoint()
        remainders.append(abs(float(sequence.J) - value - size * slope))
    assert -np.diff(np.log2(remainders)) == pytest.approx([2, 2], abs=0.05)


@pytest.mark.parametrize("enrichment", ["p", "h"])
def test_a_steady_tidal_farm_has_indicators(cases, enrichment):
    thetis = importlib.import_module("thetis")

    def channel(mesh, bed):
        solver = cases.solver_with(mesh, bed, 1.0, swe_timestepper_type="SteadyState")
        solver.options.horizontal_viscosity = fd.Constant(200.0)
        solver.options.swe_timestepper_options.solver_parameters = dict(cases.EXACT)
        farm, x = thetis.TidalTurbineFarmOptions(), fd.SpatialCoordinate(mesh) / 1e3
        farm.turbine_density = 1e-4 * fd.exp(-((x[0] - 5) ** 2) - (x[1] - 5) ** 2)
        solver.options.tidal_turbine_farms["everywhere"] = [farm]
        inflow, level = {"uv": fd.Constant([2.0, 0.0])}, {"elev": fd.Constant(0.0)}
        solver.bnd_functions["shallow_water"] = {1: inflow, 2: level}
        solver.assign_initial_conditions(uv=inflow["uv"])
        return solver

    sequence = ba.thetis_sequence(channel, squares_of(6), 40.0, get_qoi=level_squared)
    _, indicators = sequence.indicate_errors({"enrichment_method": enrichment})
    assert sequence.J > 0 and largest(indicators["solution_2d"][0][0]) > 1e-12


def test_what_goalie_cannot_step_is_refused(cases):
    make = partial(tidal, cases, swe_timestepper_type="DIRK22")
    with pytest.raises(ba.TransferError, match="cannot be a DIRK22"):
        ba.thetis_sequence(make, squares_of(3, 4), 20.0, 400.0)
    with pytest.raises(ba.TransferError, match="Give any other an end_time"):
        ba.thetis_sequence(partial(tidal, cases), squares_of(3, 4), 20.0)


@pytest.mark.usefixtures("cases")
def test_adapting_to_a_goal_beats_a_uniform_mesh_only_with_a_quiet_transfer():
    run = importlib.import_module("demos.goal_oriented")
    truth = run.goal_of(run.sequence_on(48))
    sequences = run.adapted("balanced-quiet"), run.sequence_on(16), run.adapted("project")
    ours, uniform, projected = (abs(run.goal_of(each) / truth - 1) for each in sequences)
    assert ours < uniform < projected
    assert max(sequences[0].count_elements()) < 600


@pytest.mark.alone
@pytest.mark.usefixtures("cases")
def test_on_two_ranks():
    assert passed_on_ranks(2, __file__, "-k", "beats_a_uniform") == 1
