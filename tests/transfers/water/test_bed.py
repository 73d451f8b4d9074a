"""A depth on any mesh, and the water that it holds."""

import weakref

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from oceans import AWKWARD
from support import (
    STRATEGIES,
    carved,
    gap,
    imbalance,
    largest,
    leaky,
    other_coast,
    random_balanced,
    smooth,
)

import balanced_adapt as ba
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.shallow_water.model import at_rest
from balanced_adapt.transfers.water.bed import Bed, depth_on
from demos.paper.setups import disc

pytestmark = pytest.mark.any_ranks


def trench(mesh, element=("CG", 1)):
    x, y = fd.SpatialCoordinate(mesh)
    depth = fd.conditional(abs(x - 0.2 * y - 0.33) < 0.04, 50, 2)
    return fd.Function(fd.FunctionSpace(mesh, *element)).interpolate(depth)


@pytest.fixture(scope="module")
def fine():
    return fd.UnitSquareMesh(40, 40)


@pytest.mark.parametrize("element", [("CG", 1), ("DG", 0), ("CG", 2)])
def test_the_bed_keeps_its_volume_and_its_range(squares, fine, element):
    source = trench(fine, element)
    bed = depth_on(source, squares[0])
    assert ba.volume(bed) == pytest.approx(ba.volume(source), rel=1e-13)
    assert fine.comm.allreduce(bed.dat.data_ro.min(initial=9), MPI.MIN) >= 2 and largest(bed) <= 50
    sampled = ba.transfer(source, squares[0], "collocation")
    assert abs(ba.volume(sampled) / ba.volume(source) - 1) > 1e-3


def test_everything_that_takes_a_depth_takes_one_on_another_mesh(squares, fine, shared_path):
    source = trench(fine)
    bed, (u, eta) = depth_on(source, squares[0]), at_rest(squares[0])
    assert ba.energy(u.assign(1), eta, depth=source) == pytest.approx(ba.volume(source), rel=1e-13)
    states = smooth(squares[0]), smooth(squares[0])
    for state, depth in zip(states, (source, bed), strict=True):
        ba.ShallowWater(state, f=1.0, depth=depth, dt=0.01).advance(0.02)
    assert max(map(gap, *states)) < 1e-12
    ba.write_state(shared_path / "a.nc", (u, eta), depth=source)
    saved = ba.read_state(shared_path / "a.nc").depth
    assert ba.l2_distance(saved(squares[0]), bed) < 1e-12
    assert ba.volume(saved(squares[1])) == pytest.approx(ba.volume(source), rel=1e-13)


def test_the_bed_does_not_wear_down_and_is_projected_once_for_each_mesh(squares, fine, monkeypatch):
    source, calls, project = trench(fine), [], Bed._project
    monkeypatch.setattr(Bed, "_project", lambda *a: calls.append(1) or project(*a))
    start = ba.ShallowWater(at_rest(squares[0]), f=1.0, depth=source, dt=0.01)
    meshes = iter([fd.UnitSquareMesh(3, 4), fd.UnitSquareMesh(40, 40)])
    *_, model = ba.adaptive_loop(
        start, 2, 0.01, transfer="balanced-quiet", remesher=lambda *_: next(meshes)
    )
    mesh = model.fields[0].function_space().mesh()
    assert ba.l2_distance(depth_on(model.depth, mesh), source) < 1e-12 and len(calls) == 3
    source.assign(2 * source)
    assert ba.l2_distance(depth_on(model.depth, mesh), source) < 1e-12


def test_a_bed_lets_its_source_go(squares):
    source, held = trench(fd.UnitSquareMesh(5, 5)), Cells.of(squares[0])
    cells = Cells.of(source.function_space().mesh())
    depth_on(source, held.mesh())
    reference = weakref.ref(cells)
    del cells
    assert reference() is None


def test_a_bed_of_another_sea(squares):
    half = trench(fd.RectangleMesh(4, 4, 0.55, 1))
    with pytest.warns(ba.TransferWarning, match="miss 45% of the mesh"):
        depth_on(half, squares[0])
    with pytest.raises(ba.TransferError, match="miss 55% of the mesh. Give depths for the whole"):
        depth_on(trench(fd.RectangleMesh(4, 4, 0.45, 1)), squares[0])
    half.function_space().mesh().coordinates.dat.data[:] += 5
    with pytest.raises(ba.TransferError, match="do not overlap the mesh"):
        depth_on(half, squares[0])
    with pytest.raises(ba.TransferError, match="depth has NaN"):
        depth_on(half.assign(np.nan), squares[0])


def water(eta, depth, where=lambda x: 1):
    mesh = eta.function_space().mesh()
    return fd.assemble(where(fd.SpatialCoordinate(mesh)) * (depth(mesh) + eta) * fd.dx)


@other_coast
@pytest.mark.parametrize("name", STRATEGIES)
def test_conserve_volume_when_the_bed_and_the_coast_differ(name):
    donor, target = disc(300, sides=64), disc(250, sides=53)
    state = random_balanced(donor, 1.0, 9.81)
    plain, kept = (
        ba.transfer(state, target, name, f=1.0, depth=trench, conserve_volume=option)
        for option in (False, True)
    )
    assert water(kept[1], trench) == pytest.approx(water(state[1], trench), rel=1e-13)
    assert abs(water(plain[1], trench) / water(state[1], trench) - 1) > 1e-3
    assert imbalance(*kept, 1.0, 9.81) == pytest.approx(imbalance(*plain, 1.0, 9.81), abs=1e-12)


def test_each_closed_basin_keeps_its_own_water():
    donor, target = AWKWARD["three basins"]()
    state = at_rest(donor)
    _, eta = ba.transfer(state, target, depth=trench, conserve_volume=True)
    for side in (
        lambda x: fd.conditional(x[0] < 0.5, 1, 0),
        lambda x: fd.conditional(x[0] > 0.5, 1, 0),
    ):
        assert water(eta, trench, side) == pytest.approx(water(state[1], trench, side), rel=1e-13)
    assert largest(eta) > 1e-3


@other_coast
@pytest.mark.parametrize("order", [1, -1])
def test_basins_that_merge_or_split_share_their_water(order):
    donor, target = [carved(20, 10, [(0.5, 0, 0.55, 1)]), carved(11, 9)][::order]
    state = at_rest(donor)
    _, eta = ba.transfer(state, target, depth=trench, conserve_volume=True)
    assert water(eta, trench) == pytest.approx(water(state[1], trench), rel=1e-13)
    assert fd.norm(eta) == pytest.approx(largest(eta) * fd.assemble(1 * fd.dx(target)) ** 0.5)


@leaky
def test_an_open_basin_keeps_its_level_and_a_depth_is_needed(squares):
    options = {"conserve_volume": True, "open_boundaries": [1]}
    assert largest(ba.transfer(at_rest(squares[0]), squares[1], depth=trench, **options)[1]) == 0
    with pytest.raises(ba.TransferError, match="Pass depth"):
        ba.get_transfer("galerkin", **options)
    with pytest.raises(ba.TransferError, match="tag 9"):
        ba.transfer(at_rest(squares[0]), squares[1], depth=1, **options | {"open_boundaries": [9]})
