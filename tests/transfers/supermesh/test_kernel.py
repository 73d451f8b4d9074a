"""The C kernel on plain arrays. `make sanitize` runs this file under ASan and UBSan."""

from fractions import Fraction
from math import factorial

import numpy as np
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from support import scattered

from balanced_adapt.base.arrays.numbering import Numbering
from balanced_adapt.base.fem.calculus import Geometry
from balanced_adapt.base.geometry import reference
from balanced_adapt.base.solvers.assembly import assemble
from balanced_adapt.transfers.supermesh.overlaps import Overlaps
from balanced_adapt.transfers.supermesh.tree import Tree

UNIT = [(0, 0), (1, 0), (0, 1)]
seeds = st.integers(0, 10_000)


def corners(count, seed):
    whole = scattered(count, seed)
    return whole.vertices[whole.triangles]


def twice_area(a, b, c):
    return (b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0])


def exact_share(donor, target):
    """The share of the target that the donor covers, in rational arithmetic."""
    polygon, target = ([np.array(list(map(Fraction, p))) for p in each] for each in (donor, target))
    whole = twice_area(*target)
    for a, b in zip(target, target[1:] + target[:1], strict=True):
        kept = []
        for p, q in zip(polygon, polygon[1:] + polygon[:1], strict=True):
            s, t = twice_area(a, b, p) / whole, twice_area(a, b, q) / whole
            kept += [p] * (s >= 0) + ([p + s / (s - t) * (q - p)] if s * t < 0 else [])
        polygon = kept
    fan = [twice_area(polygon[0], p, q) for p, q in zip(polygon[1:], polygon[2:], strict=False)]
    return float(abs(sum(fan) / whole))


# Points of a coarse grid share vertices and edges often; the offsets make edges nearly parallel.
coordinate = st.builds(
    lambda whole, offset: whole / 2 + offset,
    st.integers(-2, 3),
    st.sampled_from([0, 0, 0, 1e-16, -1e-15, 1e-12, -1e-8, 0.1]),
)
triangle = st.tuples(*[st.tuples(coordinate, coordinate)] * 3)


@given(triangle, triangle)
@example(UNIT, UNIT)
@example([(1, 0), (0, 1), (1, 1)], UNIT)
@example([(1, 0), (2, 0), (2, 1)], UNIT)
@example([(0, -1e-16), (1, 1e-16), (0, 1)], UNIT)
@example([(-0.25, 0.6), (0.6, -0.25), (0.6, 0.6)], UNIT)
@settings(max_examples=500)
def test_overlap_matches_exact_arithmetic(donor, target):
    assume(min(abs(twice_area(*each)) for each in (donor, target)) > 0.01)
    overlaps = Overlaps.find(Tree(np.array([donor], float)), np.array([target], float))
    assert overlaps.covered[0] == pytest.approx(exact_share(donor, target), abs=1e-13)


@given(seeds, st.integers(0, 400), st.integers(0, 400), st.sampled_from([1e-3, 1, 1e7]))
@settings(max_examples=40)
def test_overlaps_sum_to_the_area_of_each_cell(seed, first, second, scale):
    overlaps = Overlaps.find(Tree(scale * corners(first, seed)), scale * corners(second, seed + 1))
    assert abs(overlaps.covered - 1).max() < 1e-13


def test_a_mesh_overlaps_itself_cell_for_cell():
    cells = corners(300, 0) * 1e3 + 7e6
    overlaps = Overlaps.find(Tree(cells), cells)
    assert (overlaps.donor_of == np.arange(len(cells))).all()
    assert (overlaps.covered == 1).all()


def test_crossed_slivers_outgrow_the_first_buffers():
    x = np.linspace(0, 1, 61)
    strips = np.array(
        [
            t
            for a, b in zip(x, x[1:], strict=False)
            for t in ([(a, 0), (b, 0), (b, 1)], [(a, 0), (b, 1), (a, 1)])
        ]
    )
    overlaps = Overlaps.find(Tree(strips), strips[..., ::-1])
    assert len(overlaps.donor_of) > 100 * len(strips)
    assert abs(overlaps.covered - 1).max() < 1e-13


@pytest.mark.parametrize("sizes", [(0, 5), (5, 0), (0, 0)])
def test_empty_meshes(sizes):
    donor, target = (corners(5, 0)[:size] for size in sizes)
    (result,) = Overlaps.find(Tree(donor), target).project([np.ones((3, len(donor)))], [1])
    assert result.shape == (3, len(target)) and not result.any()


@pytest.mark.parametrize("degrees", [(0, 0), (1, 1), (2, 2), (1, 3), (4, 4), (10, 10)])
def test_polynomials_are_reproduced_and_the_transpose_is_exact(degrees):
    meshes = [Geometry(MPI.COMM_SELF, corners(20, seed)) for seed in (0, 1)]
    donor, target = (
        (mesh.points(reference.lattice(degree)) @ [0.7, -0.4] + 0.5) ** degrees[0]
        for mesh, degree in zip(meshes, degrees, strict=True)
    )
    overlaps = Overlaps.find(Tree(meshes[0].corners), meshes[1].corners)
    assert abs(overlaps.project([donor], degrees[1:])[0] - target).max() < 1e-9
    assert overlaps.mean_square_difference(donor, target + 2) == pytest.approx(4)
    x, y = (np.random.default_rng(0).normal(size=each.shape) for each in (donor, target))
    forward = np.vdot(overlaps.project([x], degrees[1:])[0], y)
    assert np.vdot(overlaps.project_transpose([y], degrees[:1])[0], x) == pytest.approx(
        forward, rel=1e-10
    )


@pytest.mark.parametrize("degree", [4, 5, 8])
def test_quadrature_is_exact_to_rounding(degree):
    points, weights = reference.quadrature(degree)
    for i in range(degree + 1):
        exact = 2 * factorial(i) * factorial(degree - i) / factorial(degree + 2)
        found = weights @ (points[:, 0] ** i * points[:, 1] ** (degree - i))
        assert found == pytest.approx(exact, abs=2e-16)


@given(seeds)
@settings(max_examples=10)
def test_nearest_place_in_the_square(seed):
    cells, points = corners(200, seed), np.random.default_rng(seed).uniform(-1, 2, (300, 2))
    found, places, distances = Tree(cells).nearest(points, points)
    nearest = np.einsum("kp,pkd->pd", reference.barycentric(places), cells[found])
    assert abs(nearest - points.clip(0, 1)).max() < 1e-13
    assert distances == pytest.approx(np.hypot(*(points - points.clip(0, 1)).T), abs=1e-13)


def test_box_search_matches_brute_force():
    cells, low = corners(100, 0), np.random.default_rng(0).uniform(-0.3, 1, (80, 2))
    hit = (cells.min(axis=1) < low[:, None] + 0.4) & (cells.max(axis=1) > low[:, None])
    pairs = Tree(cells).overlapping(np.hstack([low, low + 0.4]))
    assert sorted(map(tuple, pairs.T)) == list(map(tuple, np.argwhere(hit.all(axis=2))))


@given(seeds)
@settings(max_examples=10)
def test_assembly_with_merged_and_dropped_unknowns(seed):
    random = np.random.default_rng(seed)
    ids, weights = random.integers(-1, 12, (6, 30)), random.normal(size=(2, 30))
    tables = random.normal(size=(2, 6, 6))
    tables += tables.transpose(0, 2, 1)
    expected = np.zeros((13, 13))
    np.add.at(expected, (ids[:, None], ids[None]), np.einsum("kc,kij->ijc", weights, tables))
    matrix = assemble(Numbering(MPI.COMM_SELF, ids, 12), weights, tables)
    assert matrix[:, :] == pytest.approx(expected[:12, :12])
