"""balanced-quiet keeps the elevation's rate of change, so a slow flow does not ring."""

import firedrake as fd
import numpy as np
import pytest
from oceans import AWKWARD, channel_flow
from support import (
    TIGHT,
    drift,
    imbalance,
    leaky,
    noise,
    other_coast,
    random_balanced,
    slope,
    smooth,
)

import balanced_adapt as ba
from balanced_adapt.base.solvers.solver import EllipticSolver
from benchmarks.studies import ringing
from demos.paper.setups import disc

QUIET = "balanced-quiet"


@pytest.mark.parametrize("make", [ringing.seamount, ringing.beta_plane, ringing.equator])
def test_a_slow_eddy_does_not_ring(make):
    case = make()
    usual, ours = (ringing.run(case, name) for name in ("galerkin", QUIET))
    assert ours.ringing < usual.ringing / 1000
    assert ours.velocity_error < 1.4 * usual.velocity_error


def rate(u, eta, depth, tags):
    """d eta/dt, by UFL alone."""
    space = eta.function_space()
    result, v = fd.Function(space), fd.TestFunction(space)
    problem = fd.TrialFunction(space) * v * fd.dx == depth * fd.dot(u, fd.grad(v)) * fd.dx
    fd.solve(problem, result, [fd.DirichletBC(space, 0, x) for x in tags], solver_parameters=TIGHT)
    return result


@leaky
@pytest.mark.any_ranks
@pytest.mark.parametrize(("tags", "total"), [([], False), ([1, 4], False), ([], True)])
def test_the_rate_of_change_is_projected(squares, tags, total):
    def rate_of(state):
        depth = slope(state[0].function_space().mesh())
        return rate(*state, depth + state[1] if total else depth, tags)

    state = smooth(squares[0])
    options = {"f": 2.0, "depth": slope, "open_boundaries": tags, "total_depth": total}
    free = ba.transfer(rate_of(state), squares[1])
    walls = [fd.DirichletBC(free.function_space(), 0, tag) for tag in tags]
    expected = fd.project(free, free.function_space(), bcs=walls, solver_parameters=TIGHT)
    ours, usual = (
        fd.errornorm(expected, rate_of(ba.transfer(state, squares[1], name, **options)))
        for name in (QUIET, "galerkin")
    )
    assert ours < 1e-10 * fd.norm(expected) < 1e-2 * fd.norm(expected) < usual


@pytest.mark.any_ranks
@pytest.mark.parametrize("kind", AWKWARD)
def test_a_steady_state_over_a_flat_bed_stays_balanced(kind):
    donor, target = AWKWARD[kind]()
    state = random_balanced(donor, -1.0, 9.81)
    moved = ba.transfer(state, target, QUIET, f=-1.0, depth=30.0)
    assert imbalance(*moved, -1.0, 9.81) < 1e-11
    assert abs(ba.volume(moved[1]) - ba.volume(state[1])) < 1e-12 * fd.assemble(1 * fd.dx(donor))


def test_a_steady_state_needs_no_elliptic_solve(islands, monkeypatch):
    monkeypatch.setattr(EllipticSolver, "_new_system", None)
    moved = ba.transfer(random_balanced(islands[0], 1.0, 1.0), islands[1], QUIET, f=1, g=1, depth=5)
    assert imbalance(*moved, 1.0, 1.0) < 1e-12


@leaky
@pytest.mark.parametrize("kind", AWKWARD)
def test_noise_gains_no_energy(kind):
    donor, target = AWKWARD[kind]()
    state, transfer = noise(donor), ba.get_transfer(QUIET, f=1.0, depth=1.0)
    moved = state
    for _ in range(10):
        moved = transfer(transfer(moved, target), donor)
        assert ba.energy(*moved, depth=1, g=1) < ba.energy(*state, depth=1, g=1)


@pytest.mark.any_ranks
def test_currents_through_open_boundaries_and_along_a_slope_stay_steady(squares):
    physics = {"f": 2.0, "open_boundaries": [1, 2]}
    moved = ba.transfer(channel_flow(squares[0]), squares[1], QUIET, depth=1.0, **physics)
    assert drift(moved, **physics) < 1e-11

    meshes = [fd.PeriodicUnitSquareMesh(*size, direction="y") for size in ((8, 9), (11, 7))]
    u, eta = smooth(meshes[0])
    eta.interpolate(fd.SpatialCoordinate(meshes[0])[0])
    moved = ba.transfer((u.assign(fd.Constant([0, 9.81])), eta), meshes[1], QUIET, f=1, depth=slope)
    assert drift(moved, f=1.0, depth=slope) < 1e-11


@leaky
@other_coast
@pytest.mark.any_ranks
def test_a_moved_coast_puts_no_source_at_one_point():
    donor, target = disc(300, sides=64), disc(250, sides=23)
    u, eta = smooth(donor)
    x = fd.SpatialCoordinate(donor)
    u.interpolate(x * (1 - fd.dot(x, x)))
    ours, usual = (ba.transfer((u, eta), target, x, f=1, depth=1) for x in (QUIET, "galerkin"))
    before = rate(u, eta, 1, [])
    errors = [ba.l2_distance(rate(*each, 1, []), before) for each in (ours, usual)]
    assert errors[0] < errors[1]


@leaky
@pytest.mark.any_ranks
@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({}, "needs the depth H. Pass depth"),
        ({"depth": -3.0}, "depth is zero, negative or NaN.*positive floor"),
        ({"depth": lambda mesh: slope(mesh) - 2}, "depth is zero, negative"),
        ({"depth": lambda mesh: fd.sqrt(slope(mesh) - 2)}, "depth is zero, negative or NaN"),
        ({"depth": lambda mesh: slope(mesh) - 1.08}, "depth is zero, negative"),
        ({"depth": np.inf}, "finite"),
        ({"depth": 0.1, "total_depth": True}, "total depth is zero"),
    ],
)
def test_a_depth_that_cannot_be_used_is_refused(squares, options, pattern):
    with pytest.raises(ba.TransferError, match=pattern):
        ba.transfer(smooth(squares[0]), squares[1], QUIET, f=1.0, **options)
