"""Open boundaries, varying f, coastlines that differ, and awkward meshes."""

import firedrake as fd
import numpy as np
import pytest
from oceans import AWKWARD, channel_flow
from support import (
    ISLANDS,
    STRATEGIES,
    carved,
    drift,
    error_ratios,
    fill_with_noise,
    gap,
    imbalance,
    largest,
    leaky,
    noise,
    other_coast,
    random_balanced,
    smooth,
)

import balanced_adapt as ba
from balanced_adapt.shallow_water.model import at_rest
from demos.paper import convergence
from demos.paper.setups import disc


def plane(f, beta):
    return lambda mesh: fd.Constant(f) + fd.Constant(beta) * fd.SpatialCoordinate(mesh)[1]


@pytest.mark.any_ranks
def test_open_boundaries_let_a_current_through(squares):
    state = channel_flow(squares[0])
    moved = ba.transfer(state, squares[1], "balanced", f=2.0, open_boundaries=[1, 2])
    assert drift(moved, f=2.0, open_boundaries=[1, 2]) < 1e-12
    assert drift(ba.transfer(state, squares[1]), f=2.0, open_boundaries=[1, 2]) > 1e-5
    assert max(error_ratios(state, squares[1], "balanced", f=2.0, open_boundaries=[1, 2])) < 1.5


@pytest.mark.any_ranks
def test_flow_through_a_wall_is_reported(squares):
    with pytest.warns(ba.TransferWarning, match=r"with tag 2, .* open_boundaries=\[1, 2\]"):
        ba.transfer(channel_flow(squares[0]), squares[1], "balanced", f=2.0, open_boundaries=[1])


@pytest.mark.any_ranks
@pytest.mark.parametrize("name", ["balanced", "balanced-quiet"])
def test_a_side_that_water_crosses_is_open_unless_told_otherwise(squares, name):
    state, physics = channel_flow(squares[0]), {"f": 2.0, "depth": 1.0}
    found, told = (
        ba.transfer(state, squares[1], name, **physics, **more)
        for more in ({}, {"open_boundaries": [1, 2]})
    )
    assert max(map(gap, found, told)) == 0
    walled = ba.transfer(state, squares[1], name, open_boundaries=[], check_water=False, **physics)
    assert gap(walled[0], told[0]) > 1e-3
    potentials = [
        ba.helmholtz_decomposition(state[0], f=2.0, open_boundaries=x)[0] for x in (None, [1, 2])
    ]
    assert gap(*potentials) == 0


def test_the_adjoint_has_the_sides_that_the_transfer_found(squares):
    state = channel_flow(squares[0])
    moved = ba.transfer(state, squares[1], "balanced", f=2.0)
    seeds = [fill_with_noise(each.copy(deepcopy=True)).riesz_representation() for each in moved]
    back = ba.transfer(seeds, squares[0], "balanced", f=2.0)
    there, here = (
        sum(fd.assemble(fd.action(*pair)) for pair in zip(*sides, strict=True))
        for sides in ((seeds, moved), (back, state))
    )
    assert here == pytest.approx(there, rel=1e-9)


def curved(mesh):
    return 1 + fd.sin(fd.SpatialCoordinate(mesh)[1])


def as_function(mesh):
    return fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(curved(mesh))


@pytest.mark.any_ranks
@pytest.mark.parametrize("f", [plane(1, 2), plane(-1, -9), curved, as_function])
def test_varying_f(islands, f):
    state = random_balanced(islands[0], f, 9.81)
    assert imbalance(*ba.transfer(state, islands[1], "balanced", f=f), f, 9.81) < 1e-12
    assert imbalance(*ba.transfer(state, islands[1]), f, 9.81) > 1e-3


@leaky
def test_second_order_across_the_equator():
    f, errors = plane(-0.47, 1), []
    for size in (16, 32, 64):
        donor, target = (
            fd.UnitSquareMesh(size, size + size // 8),
            fd.UnitSquareMesh(size + size // 8, size),
        )
        state = convergence.fields(donor)
        errors.append(ba.l2_distance(state[0], ba.transfer(state, target, "balanced", f=f)[0]))
        assert error_ratios(state, target, "balanced", f=f)[0] < 1.5
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.1)


@leaky
@pytest.mark.parametrize("f", [0.0, plane(0, 0)])
def test_without_rotation_the_velocity_is_galerkins(squares, f):
    state = smooth(squares[0])
    u, _ = ba.transfer(state, squares[1], "balanced", f=f)
    assert gap(u, ba.transfer(state[0], squares[1])) < 1e-13


@pytest.fixture(scope="module")
def polygons():
    return disc(300, sides=64), disc(250, sides=53)


@other_coast
@pytest.mark.any_ranks
@pytest.mark.parametrize("name", STRATEGIES)
def test_a_lake_stays_level_when_the_coast_moves(polygons, name):
    u, eta = at_rest(polygons[0])
    _, moved = ba.transfer((u, eta.assign(1)), polygons[1], name, f=1.0, depth=1.0)
    assert largest(moved.assign(moved - 1)) < 1e-13


@pytest.mark.any_ranks
def test_a_moved_coast_keeps_balance_and_is_reported(polygons):
    state = random_balanced(polygons[0], 1.0, 9.81)
    pattern = r"0\.0\d+% of the target's area is uncovered.*volume changed by [+-]\d"
    with pytest.warns(ba.TransferWarning, match=pattern):
        moved = ba.transfer(state, polygons[1], "balanced", f=1.0)
    assert drift(moved, f=1.0) < 1e-11


@other_coast
def test_the_limit_on_uncovered_area_can_be_raised():
    eta, wider = smooth(fd.UnitSquareMesh(4, 4))[1].assign(2), fd.RectangleMesh(5, 4, 1.25, 1)
    with pytest.raises(ba.TransferError, match="20% of the target.*10.0%.*max_uncovered"):
        ba.transfer(eta, wider)
    assert ba.volume(ba.transfer(eta, wider, max_uncovered=0.3)) == pytest.approx(2.5)


@pytest.mark.any_ranks
@pytest.mark.parametrize("kind", AWKWARD)
def test_awkward_meshes(kind):
    donor, target = AWKWARD[kind]()
    area = fd.assemble(1 * fd.dx(donor))
    state = random_balanced(donor, -1.0, 9.81)
    moved = ba.transfer(state, target, "balanced", f=-1.0)
    assert (
        imbalance(*moved, -1.0, 9.81)
        < 1e-12
        < 1e-3
        < imbalance(*ba.transfer(state, target), -1.0, 9.81)
    )
    through = fd.assemble(fd.dot(moved[0], fd.FacetNormal(target)) ** 2 * fd.ds) / area**0.5
    assert through**0.5 < 1e-11 * largest(moved[0])
    assert abs(ba.volume(moved[1]) - ba.volume(state[1])) < 1e-12 * area


@leaky
@pytest.mark.any_ranks
@pytest.mark.parametrize("kind", AWKWARD)
def test_awkward_meshes_add_no_energy_to_noise(kind):
    donor, target = AWKWARD[kind]()
    state, transfer = noise(donor), ba.get_transfer("balanced", f=1.0)
    moved = state
    for _ in range(3):
        moved = transfer(transfer(moved, target), donor)
    assert ba.energy(*moved, depth=1, g=1) < ba.energy(*state, depth=1, g=1)


@leaky
@pytest.mark.parametrize("options", [{}, {"conserve_energy": True, "depth": 2.0}])
def test_each_basin_keeps_its_own_volume(options):
    donor, target = AWKWARD["three basins"]()
    state = noise(donor)
    volumes = []
    for _, eta in (state, ba.transfer(state, target, "balanced", f=1.0, **options)):
        x, y = fd.SpatialCoordinate(eta.function_space().mesh())
        basins = x < 0.5, fd.And(x > 0.5, y < 0.5), fd.And(x > 0.5, y > 0.5)
        volumes.append([fd.assemble(fd.conditional(each, eta, 0) * fd.dx) for each in basins])
    assert volumes[1] == pytest.approx(volumes[0], abs=1e-13)


@other_coast
@pytest.mark.any_ranks
@pytest.mark.parametrize("order", [1, -1])
def test_an_island_appears_or_vanishes(order):
    donor, target = [carved(15, 10), carved(10, 20, ISLANDS[:1])][::order]
    state = random_balanced(donor, 1.0, 9.81)
    assert drift(ba.transfer(state, target, "balanced", f=1.0), f=1.0) < 1e-11
    assert drift(ba.transfer(state, target), f=1.0) > 1e-2


@pytest.mark.any_ranks
def test_flow_up_a_shore_that_shoals_to_nothing_is_no_leak(squares):
    u, eta = at_rest(squares[0])
    u.interpolate(fd.as_vector([1, 0]))

    def shoaling(mesh):
        return 1e-3 + 1 - fd.SpatialCoordinate(mesh)[0]

    options = {"f": 1.0, "open_boundaries": [1]}
    ba.transfer((u, eta), squares[1], "balanced", depth=shoaling, **options)
    with pytest.warns(ba.TransferWarning, match="flows through the boundary with tag 2"):
        ba.transfer((u, eta), squares[1], "balanced", depth=1.0, **options)
