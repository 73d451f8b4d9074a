"""conserve_energy and bounded."""

import firedrake as fd
import pytest
from mpi4py import MPI
from support import STRATEGIES, gap, imbalance, largest, leaky, random_balanced, slope, smooth

import balanced_adapt as ba
from balanced_adapt.shallow_water.model import at_rest


@leaky
@pytest.mark.any_ranks
@pytest.mark.parametrize("name", STRATEGIES)
def test_energy_is_restored_and_volume_left_alone(squares, name):
    state = random_balanced(squares[0], 1.0, 9.81)
    plain, scaled = (
        ba.transfer(state, squares[1], name, f=1.0, depth=slope, conserve_energy=option)
        for option in (False, True)
    )
    before = ba.energy(*state, depth=slope)
    assert abs(ba.energy(*plain, depth=slope) / before - 1) > 1e-2
    assert ba.energy(*scaled, depth=slope) == pytest.approx(before, rel=1e-12)
    assert ba.volume(scaled[1]) == pytest.approx(ba.volume(plain[1]), abs=1e-13)
    geostrophic = name.startswith("balanced") and name != "balanced-quiet"  # not over a slope
    assert (imbalance(*scaled, 1.0, 9.81) < 1e-12) == geostrophic


def test_restoring_energy_leaves_a_lake_at_rest_and_asks_for_the_depth(squares):
    u, eta = at_rest(squares[0])
    with pytest.raises(ba.TransferError, match="depth=H"):
        ba.get_transfer("galerkin", conserve_energy=True)
    _, moved = ba.transfer((u, eta.assign(2)), squares[1], conserve_energy=True, depth=1)
    assert largest(moved.assign(moved - 2)) < 1e-13


def front(space):
    x, y = fd.SpatialCoordinate(space.mesh())
    return fd.Function(space).interpolate(fd.conditional(x + 0.3 * y < 0.55, 30, 35))


def extremes(field):
    values = field.dat.data_ro
    return field.comm.allreduce(values.min(initial=99), MPI.MIN), largest(field)


@leaky
@pytest.mark.any_ranks
@pytest.mark.parametrize("element", [("CG", 1), ("CG", 2), ("CG", 3), ("DG", 1), ("DG", 2)])
def test_a_bounded_passenger_keeps_its_range_and_its_integral(squares, element):
    state = (*smooth(squares[0]), front(fd.FunctionSpace(squares[0], *element)))
    free, bounded = (
        ba.transfer(state, squares[1], "balanced", f=1.0, bounded=each) for each in (False, True)
    )
    assert extremes(free[2])[0] < 29.9 and extremes(free[2])[1] > 35.1
    assert extremes(bounded[2])[0] >= 30 - 1e-12 and extremes(bounded[2])[1] <= 35 + 1e-12
    assert ba.volume(bounded[2]) == pytest.approx(ba.volume(state[2]), rel=1e-13)
    assert max(map(gap, free[:2], bounded[:2])) < 1e-12


@pytest.mark.parametrize("family", ["CG", "DG"])
def test_bounded_is_less_diffusive_than_lumping(family):
    spaces = [
        fd.FunctionSpace(fd.UnitSquareMesh(*n), family, 1, variant="equispaced")
        for n in ((20, 22), (22, 20))
    ]
    start = ours = lumped = front(spaces[0])
    for space in [spaces[1], spaces[0]] * 5:
        ours, lumped, v = (
            ba.transfer(ours, space, bounded=True),
            ba.transfer(lumped, space),
            fd.TestFunction(space),
        )
        lumped.dat.data[:] = (
            fd.assemble(lumped * v * fd.dx).dat.data_ro / fd.assemble(v * fd.dx).dat.data_ro
        )
    assert ba.l2_distance(ours, start) < 0.7 * ba.l2_distance(lumped, start)


def test_a_lone_pair_is_bounded_by_a_strategy_without_roles(squares):
    pair = smooth(squares[0])[0], front(fd.FunctionSpace(squares[0], "CG", 1))
    low, high = extremes(ba.transfer(pair, squares[1], bounded=True)[1])
    assert 30 <= low < 30.1 and 34.9 < high <= 35
