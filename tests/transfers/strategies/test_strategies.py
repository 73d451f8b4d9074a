"""What each strategy computes."""

import firedrake as fd
import numpy as np
import pytest
from support import (
    STRATEGIES,
    TIGHT,
    carved,
    fill_with_noise,
    gap,
    largest,
    leaky,
    noise,
    slope,
    smooth,
)

import balanced_adapt as ba
from balanced_adapt.shallow_water.model import at_rest

SPACES = [
    (fd.FunctionSpace, "DG", 0, None),
    (fd.FunctionSpace, "CG", 1, None),
    (fd.FunctionSpace, "CG", 2, None),
    (fd.FunctionSpace, "CG", 3, "equispaced"),
    (fd.FunctionSpace, "CG", 4, None),
    (fd.FunctionSpace, "CG", 3, "integral"),
    (fd.FunctionSpace, "DG", 2, "integral"),
    (fd.VectorFunctionSpace, "DG", 1, None),
    (fd.VectorFunctionSpace, "DG", 1, "equispaced"),
    (fd.VectorFunctionSpace, "CG", 2, None),
    (fd.TensorFunctionSpace, "CG", 1, None),
    (fd.FunctionSpace, "RT", 1, None),
    (fd.FunctionSpace, "RT", 2, None),
    (fd.FunctionSpace, "BDM", 2, None),
]


def space(mesh, maker, family, degree, variant):
    return maker(mesh, family, degree, variant=variant)


@pytest.mark.parametrize("kind", [SPACES[i] for i in (0, 2, 3, 7, 9)])
def test_galerkin_agrees_with_firedrake(squares, kind):
    source = fill_with_noise(fd.Function(space(squares[0], *kind)))
    theirs = fd.project(source, space(squares[1], *kind), solver_parameters=TIGHT)
    assert gap(ba.get_transfer("galerkin")(source, squares[1]), theirs) < 1e-10


@pytest.mark.any_ranks
@pytest.mark.parametrize("kind", SPACES)
def test_galerkin_is_the_nearest_field_in_any_space(kind):
    """On a nested pair, a same-mesh projection is an oracle for every element."""
    coarse, fine = fd.UnitSquareMesh(3, 2), fd.UnitSquareMesh(6, 4)
    source = fill_with_noise(fd.Function(space(fine, *kind)))
    transfer = ba.get_transfer("galerkin")
    result = transfer(source, coarse)
    back = transfer(result, fine)
    assert fd.norm(back) == pytest.approx(fd.norm(result), rel=1e-12)
    assert gap(transfer(back, coarse), result) < 1e-11
    other = transfer(fill_with_noise(fd.Function(result.function_space()), 1), fine)
    assert abs(fd.assemble(fd.inner(source - back, other) * fd.dx)) < 1e-12


def test_galerkin_between_different_spaces(squares):
    source = fill_with_noise(fd.Function(fd.FunctionSpace(squares[0], "DG", 2)))
    target = fd.FunctionSpace(squares[1], "CG", 1)
    theirs = fd.project(source, target, solver_parameters=TIGHT)
    assert gap(ba.transfer(source, target), theirs) < 1e-10


def test_grandy_remaps_cell_means(squares):
    _, eta = smooth(squares[0])
    means = fd.project(eta, fd.FunctionSpace(squares[0], "DG", 0), solver_parameters=TIGHT)
    for family, degree in (("DG", 0), ("CG", 2)):
        means = fd.project(
            means, fd.FunctionSpace(squares[1], family, degree), solver_parameters=TIGHT
        )
    assert gap(ba.get_transfer("grandy")(eta, squares[1]), means) < 1e-10


def test_collocation_reads_the_donor_at_each_node(squares):
    for field in smooth(squares[0]):
        ours = ba.get_transfer("collocation")(field, squares[1])
        assert gap(ours, fd.Function(ours.function_space()).interpolate(field)) < 1e-12


def test_collocation_reads_a_jump_from_inside_the_target_cell():
    source = fd.Function(fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "DG", 1, variant="equispaced"))
    result = ba.transfer(fill_with_noise(source), fd.UnitSquareMesh(4, 4), "collocation")
    assert gap(result, source) < 1e-14


@pytest.mark.any_ranks
@pytest.mark.parametrize("name", STRATEGIES)
def test_a_lake_stays_at_rest(islands, name):
    u, eta = at_rest(islands[0])
    u, moved = ba.get_transfer(name, f=1.0, depth=2.0)((u, eta.assign(3)), islands[1])
    assert ba.volume(moved) == pytest.approx(ba.volume(eta), rel=1e-13)
    assert largest(moved.assign(moved - 3)) < 1e-13 and largest(u) == 0


@leaky
@pytest.mark.parametrize("name", ["galerkin", "balanced", "balanced-quiet"])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_identity_onto_a_copy(name, degree):
    first, second = (carved(10, 5, [(0.2, 0.2, 0.4, 0.6)], jitter=0.2) for _ in range(2))
    state = noise(first, degree=degree)
    moved = ba.get_transfer(name, f=5.0, g=0.01, depth=slope)(state, second)
    for old, new in zip(state, moved, strict=True):
        assert gap(old, new) < 1e-11


@pytest.mark.any_ranks
def test_l2_distance_is_exact():
    coarse, fine = fd.UnitSquareMesh(2, 1), fd.UnitSquareMesh(3, 3)
    a = fd.Function(fd.FunctionSpace(coarse, "DG", 0))
    a.interpolate(fd.conditional(fd.SpatialCoordinate(coarse)[0] < 0.5, 0, 1))
    b = fd.Function(fd.FunctionSpace(fine, "CG", 2)).interpolate(fd.SpatialCoordinate(fine)[0] ** 2)
    assert ba.l2_distance(a, b) == pytest.approx(
        np.sqrt(1 / 5 + 1 / 2 - 2 * 7 / 24), rel=1e-14, abs=0
    )


@pytest.mark.parametrize(("variant", "grows"), [(None, True), ("equispaced", False)])
def test_collocation_amplifies_noise_unless_dg1_has_its_nodes_at_the_vertices(
    squares, variant, grows
):
    def after_round_trips(name):
        field = fill_with_noise(fd.Function(fd.FunctionSpace(squares[0], "DG", 1, variant=variant)))
        first, transfer = fd.norm(field), ba.get_transfer(name)
        for mesh in squares[::-1] * 20:
            field = transfer(field, mesh)
        print(name, fd.norm(field) / first)
        return fd.norm(field) / first

    assert (after_round_trips("collocation") > 1) == grows and after_round_trips("galerkin") < 1
