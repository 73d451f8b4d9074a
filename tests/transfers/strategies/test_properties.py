"""Random meshes and random fields."""

import firedrake as fd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    STRATEGIES,
    gap,
    imbalance,
    largest,
    leaky,
    noise,
    random_balanced,
    scattered,
    slope,
)

import balanced_adapt as ba
from balanced_adapt.base.fem.meshes import build_mesh

seeds, sizes = st.integers(0, 10_000), st.integers(1, 120)
mesh_pairs = st.builds(
    lambda seed, *counts: [build_mesh(scattered(n, seed + i)) for i, n in enumerate(counts)],
    *(seeds, sizes, sizes),
)
rotations = st.sampled_from([1e-4, -1e-4, 7.0])


@given(mesh_pairs, seeds, rotations)
@settings(max_examples=20)
def test_balance_is_kept(meshes, seed, f):
    state = random_balanced(meshes[0], f, 9.81, seed=seed)
    ours, usual = (
        ba.get_transfer(name, f=f)(state, meshes[1]) for name in ("balanced", "galerkin")
    )
    assert imbalance(*ours, f, 9.81) < 1e-12 < 1e-3 < imbalance(*usual, f, 9.81)
    assert (
        fd.assemble(fd.dot(ours[0], fd.FacetNormal(meshes[1])) ** 2 * fd.ds)
        < 1e-22 * largest(ours[0]) ** 2
    )


@leaky
@given(mesh_pairs, seeds, st.sampled_from(["galerkin", "grandy", "balanced", "balanced-quiet"]))
@settings(max_examples=20)
def test_volume_is_kept(meshes, seed, name):
    state = noise(meshes[0], seed)
    _, eta = ba.get_transfer(name, f=1.0, depth=slope)(state, meshes[1])
    assert ba.volume(eta) == pytest.approx(ba.volume(state[1]), abs=1e-13)


@leaky
@given(mesh_pairs, seeds, st.sampled_from(STRATEGIES), rotations)
@settings(max_examples=25)
def test_transfers_are_linear(meshes, seed, name, f):
    x, y = noise(meshes[0], seed), random_balanced(meshes[0], f, 9.81, seed=seed + 2)
    both = [a.copy(deepcopy=True).assign(a - 3 * b) for a, b in zip(x, y, strict=True)]
    transfer = ba.get_transfer(name, f=f, depth=slope, open_boundaries=())
    for a, b, c in zip(*(transfer(each, meshes[1]) for each in (x, y, both)), strict=True):
        assert gap(c, a.assign(a - 3 * b)) < 1e-9 * largest(c)
