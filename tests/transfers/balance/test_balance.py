"""The balanced transfer keeps what Galerkin projection loses, and does no harm otherwise."""

import firedrake as fd
import numpy as np
import pytest
from support import (
    BALANCED,
    TIGHT,
    drift,
    gap,
    geostrophic,
    imbalance,
    largest,
    leaky,
    noise,
    random_balanced,
    slope,
    smooth,
)

import balanced_adapt as ba
from balanced_adapt.base.solvers import solver
from balanced_adapt.shallow_water.model import at_rest
from benchmarks.studies import element_pairs


@pytest.mark.any_ranks
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_islands_at_their_own_levels_stay_steady(islands, degree):
    state = random_balanced(islands[0], 3.0, 2.0, degree=degree)
    assert drift(state, f=3.0, g=2.0) < 1e-12
    for name in BALANCED:
        moved = ba.transfer(state, islands[1], name, f=3.0, g=2.0, depth=1.0)
        assert drift(moved, f=3.0, g=2.0) < 1e-11
    assert drift(ba.transfer(state, islands[1], "galerkin"), f=3.0, g=2.0) > 1e-2


@leaky
@pytest.mark.slow
def test_white_noise_only_decays():
    here, there = noise(fd.UnitSquareMesh(24, 26)), at_rest(fd.UnitSquareMesh(26, 24))
    transfer, norms = ba.get_transfer("balanced", f=1.0, g=1.0), []
    for trip in range(1001):
        if trip % 10 == 0:
            norms.append(list(map(fd.norm, here)))
        transfer(transfer(here, there), here)
    assert (np.diff(norms, axis=0) < 0).all()


def test_a_slight_imbalance_does_not_grow():
    """Skipping the solve below some threshold would let rounding climb to it."""
    meshes = fd.UnitSquareMesh(12, 13), fd.UnitSquareMesh(13, 12)
    u, eta = random_balanced(meshes[0], 1.0, 1.0)
    eta.assign(eta + 1e-12 * noise(meshes[0], 5)[1])
    transfer, state, sizes = ba.get_transfer("balanced", f=1.0, g=1.0), (u, eta), []
    for swap in range(1, 12):
        model = ba.ShallowWater(transfer(state, meshes[swap % 2]), f=1.0, g=1.0, depth=1.0, dt=0.1)
        model.advance(1.0)
        state = model.fields
        sizes.append(ba.imbalanced_kinetic_energy(*state, f=1.0, g=1.0) ** 0.5)
    assert max(sizes) < 2 * sizes[0]


@leaky
@pytest.mark.any_ranks
@pytest.mark.parametrize("name", ["balanced", "balanced-quiet"])
def test_multigrid_keeps_the_transfer_linear(name, monkeypatch):
    """Large enough to be solved iteratively. A factorisation may not step in."""
    monkeypatch.setattr(solver, "factorisation", lambda *_: solver.Way("direct", {"pc_type": "?"}))
    monkeypatch.setattr(solver, "PATIENT", {})
    donor, target = fd.UnitSquareMesh(74, 72), fd.UnitSquareMesh(70, 75)
    x, y = smooth(donor), random_balanced(donor, 1.0, 0.01)
    both = [a.copy(deepcopy=True).assign(a + b) for a, b in zip(x, y, strict=True)]
    transfer = ba.get_transfer(name, f=1.0, g=0.01, depth=slope, open_boundaries=())
    for a, b, c in zip(*(transfer(each, target) for each in (x, y, both)), strict=True):
        assert gap(c, a.assign(a + b)) < 1e-9 * largest(c)


@leaky
def test_velocity_and_elevation_do_not_feed_each_other(squares):
    u, eta = random_balanced(squares[0], 2.0, 9.81)
    still, flat = at_rest(squares[0])
    transfer = ba.get_transfer("balanced", f=2.0)
    together = transfer((u, eta), squares[1])
    assert gap(together[0], transfer((u, flat), squares[1])[0]) < 1e-10 * largest(u)
    assert gap(together[1], transfer((still, eta), squares[1])[1]) == 0


@leaky
def test_a_fast_wave_keeps_its_velocity(squares):
    state = smooth(squares[0])
    slow, fast = (ba.transfer(state, squares[1], "balanced", f=f, g=1 / f)[0] for f in (1.0, 1e-7))
    assert gap(slow, fast) < 1e-10


@pytest.mark.parametrize("direction", ["x", "y", "both"])
@pytest.mark.any_ranks
def test_periodic_meshes(direction):
    meshes = [fd.PeriodicUnitSquareMesh(*size, direction=direction) for size in ((9, 8), (7, 10))]
    state = random_balanced(meshes[0], 3.0, 2.0)
    moved = ba.transfer(state, meshes[1], "balanced", f=3.0, g=2.0)
    assert (
        drift(moved, f=3.0, g=2.0)
        < 1e-11
        < 1e-2
        < drift(ba.transfer(state, meshes[1]), f=3.0, g=2.0)
    )
    assert ba.volume(moved[1]) == pytest.approx(ba.volume(state[1]), abs=1e-13)


def periodic_state(mesh, phase):
    x, y = fd.SpatialCoordinate(mesh) * 2 * fd.pi
    eta = at_rest(mesh)[1].interpolate(fd.sin(x + fd.Constant(phase)) * fd.sin(y))
    return geostrophic(eta, 1.0, 1.0), eta


@leaky
@pytest.mark.any_ranks
@pytest.mark.parametrize(
    "kinds", ["both plain", "plain both", "x plain", "plain x", "both shifted"]
)
def test_between_periodic_and_other_meshes(kinds):
    def mesh(kind, size):
        if kind == "plain":
            return fd.UnitSquareMesh(*size)
        result = fd.PeriodicUnitSquareMesh(*size, direction=kind.replace("shifted", "both"))
        result.coordinates.dat.data[:] += [0.31, -0.42] if kind == "shifted" else 0
        return result

    donor, target = map(mesh, kinds.split(), ((16, 18), (19, 15)))
    phase = 0 if kinds.startswith("plain") else 1  # no flow through the donor's walls
    state = periodic_state(donor, phase)
    moved = ba.transfer(state, target, "balanced", f=1.0, g=1.0)
    assert imbalance(*moved, 1.0, 1.0) < 1e-12
    for ours, exact, bound in zip(moved, periodic_state(target, phase), (0.04, 0.004), strict=True):
        assert fd.errornorm(exact, ours) < bound * fd.norm(exact)


@pytest.mark.parametrize(
    ("pair", "orders"),
    [
        ("DG0-CG1", (1, 2)),
        ("DG1-CG2", (2, 3)),
        ("BDM2-DG1", (2, 2)),
        ("DG2-CG3", (3, 4)),
        ("DG1-DG1", (2, 2)),
        ("RT2-DG1", (2, 2)),
        ("RT1-DG0", (1, 1)),
    ],
)
@pytest.mark.parametrize("name", ["balanced", "balanced-quiet"])
@pytest.mark.slow
def test_order_of_each_pair(name, pair, orders):
    coarse, fine = (element_pairs.errors(pair, name, size) for size in (32, 64))
    assert (np.log2(coarse / fine) > np.array(orders) - 0.15).all()


@leaky
@pytest.mark.parametrize("pair", ["DG1-DG1", "RT2-DG1", "BDM2-DG1"])
@pytest.mark.parametrize("name", ["balanced", "balanced-quiet"])
def test_discontinuous_elevations_are_stable(squares, name, pair):
    energies = element_pairs.noise_energies(pair, squares, 60, name)
    assert (np.diff(energies) < 0).all()


@pytest.mark.any_ranks
@pytest.mark.parametrize("pair", ["DG1-DG1", "RT2-DG1", "BDM2-DG1"])
def test_discontinuous_elevations_keep_the_steady_states_of_a_penalised_model(islands, pair):
    state = element_pairs.blank(islands[0], pair)
    for field, value in zip(state, random_balanced(islands[0], 3.0, 2.0, degree=1), strict=True):
        field.project(value, solver_parameters=TIGHT)

    def unsteadiness(u, eta):
        normal = fd.FacetNormal(islands[1])
        jumps = (fd.jump(eta) ** 2 + fd.jump(u, normal) ** 2) * fd.dS + fd.dot(
            u, normal
        ) ** 2 * fd.ds
        return imbalance(u, eta, 3.0, 2.0) + fd.assemble(jumps) ** 0.5 / largest(eta)

    moved = ba.transfer(state, islands[1], "balanced", f=3.0, g=2.0)
    assert unsteadiness(*moved) < 1e-10 < 1e-2 < unsteadiness(*ba.transfer(state, islands[1]))
    assert ba.volume(moved[1]) == pytest.approx(ba.volume(state[1]), abs=1e-13)


def test_a_velocity_of_higher_degree(islands):
    """Goalie's enrichment gives both fields the same degree."""
    u, eta = random_balanced(islands[0], 3.0, 2.0)
    state = fd.Function(fd.VectorFunctionSpace(islands[0], "DG", 2)).interpolate(u), eta
    moved = ba.transfer(state, islands[1], "balanced", f=3.0, g=2.0)
    assert (
        imbalance(*moved, 3.0, 2.0) < 1e-12 < imbalance(*ba.transfer(state, islands[1]), 3.0, 2.0)
    )
