"""Small versions of the paper's experiments, and Fluidity's two tests."""

import firedrake as fd
import numpy as np
import pytest
from support import geostrophic

from balanced_adapt.shallow_water.model import at_rest
from demos.paper import convergence, kelvin_wave, nearly_balanced, steady_state
from demos.paper.setups import balanced_state, disc, drifts, to_and_fro


@pytest.fixture(scope="module")
def discs():
    return steady_state.isotropic_meshes(0.5)


def test_steady_gaussian(discs):
    state = steady_state.gaussian(discs[0])
    runs = {
        name: steady_state.run(state, discs[1], name, 4)
        for name in (*steady_state.BALANCED, "galerkin", "grandy")
    }
    assert max(runs["balanced"].drifts) < 1e-13 < 1e-3 < max(runs["galerkin"].drifts)
    assert all(max(runs[name].drifts) < 1e-10 for name in steady_state.BALANCED)
    assert runs["balanced"].error < runs["galerkin"].error < runs["grandy"].error


def test_random_elevation_on_stretched_cells():
    first, second = steady_state.anisotropic_meshes(0.15)
    ours, usual = (
        steady_state.run(steady_state.random(first), second, name, 4)
        for name in ("balanced", "galerkin")
    )
    assert max(ours.drifts) < 1e-12 < 1e-3 < max(usual.drifts)
    assert ours.volume_change < 1e-13


def test_nearly_balanced(discs):
    state = nearly_balanced.perturbed(discs[0])
    assert nearly_balanced.run(state, discs[1], "balanced", 4).largest_jump < 1.02
    assert nearly_balanced.run(state, discs[1], "galerkin", 4).energies.max() > 50


def test_kelvin_wave():
    pairs = [kelvin_wave.uniform_meshes(scale) for scale in (0.58, 0.6, 0.62)]
    ours, usual = (
        np.abs([kelvin_wave.run(meshes, name, 40).energies[-1] for meshes in pairs])
        for name in ("balanced", "galerkin")
    )
    assert ours.max() < 1.1e-3 and usual.mean() > 5 * ours.mean()  # one pair may be lucky
    meshes = pairs[1]
    assert abs(kelvin_wave.run(meshes, "balanced", 4, conserve_energy=True).energies[-1]) < 1e-10


def test_convergence():
    sizes = convergence.SIZES[:3]
    found = convergence.errors(sizes, ("galerkin", "balanced", "balanced-dirichlet"))
    for name, bounds in (("balanced", (1.37, 1.01)), ("balanced-dirichlet", (1.42, 1.005))):
        assert convergence.orders(sizes, found[name]) == pytest.approx([2, 3], abs=0.1)
        assert ((found[name] / found["galerkin"]).mean(axis=0) < bounds).all()
    far = convergence.errors(sizes, ("galerkin", "balanced"), f=0.01, g=1000)
    assert (far["balanced"] / far["galerkin"])[:, 0].max() < 1.5


FLUIDITY = {"f": 1.0313e-4, "g": 10.0, "depth": 5.0, "dt": 100.0}


def peak(mesh, centre):
    offset = fd.SpatialCoordinate(mesh) - fd.as_vector([centre] * 2)
    return 0.05 * fd.exp(-fd.sqrt(fd.dot(offset, offset)) / 40e3)


def fluidity_drifts(state, other, field):
    runs = (
        to_and_fro(state, other, name, 19, FLUIDITY, steps=5) for name in ("balanced", "galerkin")
    )
    found = [np.max(drifts(run, field)[0]) for run in runs]
    print("Fluidity:", found)
    return found


def test_fluidity_disc():
    first, second = (disc(nodes, radius=250e3) for nodes in (900, 700))
    ours, usual = fluidity_drifts(
        balanced_state(first, peak(first, 0), FLUIDITY["f"], 10.0), second, 0
    )
    assert ours < 2e-13 < 1e-5 < usual


def test_fluidity_periodic_square():
    first, second = (fd.PeriodicSquareMesh(*size, 500e3) for size in ((24, 26), (26, 24)))
    eta = at_rest(first)[1].interpolate(peak(first, 250e3))
    ours, usual = fluidity_drifts((geostrophic(eta, FLUIDITY["f"], 10.0), eta), second, 1)
    assert ours < 1e-15 < 1e-5 < usual
