"""Limits on the size of cells hold, within the number of cells that was asked for."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from adapting import Clock
from support import gathered

import balanced_adapt as ba
from balanced_adapt.base.fem.cells import Cells, cell_count
from balanced_adapt.base.fem.fields import mesh_of
from balanced_adapt.base.fem.meshes import build_mesh
from demos.seas import at_rest, bell

FARM = 7


def in_farm(x, y):
    return (abs(x - 800) < 100) & (abs(y - 200) < 100)


@pytest.fixture(scope="module")
def sea():
    """A square kilometre, with a tagged farm far from the hump."""
    whole = gathered(fd.SquareMesh(30, 30, 1e3))
    if whole:
        inside = in_farm(*whole.vertices[whole.triangles].mean(axis=1).T)
        whole = replace(whole, cell_tags=np.where(inside, FARM, -1))
    return build_mesh(whole)


def state(mesh, radius=60):
    u, eta = at_rest(mesh)
    return u, eta.interpolate(bell(mesh, (300, 700), radius))


def sides(mesh, where=lambda x, y: x == x):
    """The longest side of each cell there, from every rank."""
    cells = Cells.of(mesh)
    chosen = cells.longest_side[where(*cells.corners.mean(axis=1).T)]
    return np.concatenate(mesh.comm.allgather(chosen))


def adapted(mesh, cells=1500, **sizes):
    return ba.remesh(mesh, ba.hessian_metric(state(mesh)[1], cells, **sizes))


def formula(mesh):
    x, y = fd.SpatialCoordinate(mesh)
    return fd.conditional(fd.max_value(abs(x - 800), abs(y - 200)) < 101, 15, 1e4)


def on_another_mesh():
    mesh = fd.SquareMesh(10, 10, 1e3)
    return fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(formula(mesh))


@pytest.mark.any_ranks
@pytest.mark.parametrize("size", [lambda: {FARM: 15}, lambda: formula, on_another_mesh])
def test_a_region_stays_fine_within_the_budget(sea, size):
    mesh = adapted(sea, max_size=size())
    assert 13 < sides(mesh, in_farm).mean() < 20 and sides(mesh, in_farm).max() < 26
    assert abs(cell_count(mesh) / 1500 - 1) < 0.15
    assert sides(adapted(sea), in_farm).mean() > 60


@pytest.mark.any_ranks
def test_numbers_bound_every_cell(sea):
    free, bounded = adapted(sea), adapted(sea, min_size=25, max_size=50)
    assert sides(free).min() < 10 and sides(free).max() > 120
    assert sides(bounded).min() > 0.6 * 25 and sides(bounded).max() < 1.6 * 50
    assert abs(cell_count(bounded) / 1500 - 1) < 0.15


def test_a_fine_patch_within_a_coarse_cell_is_found():
    fine = fd.SquareMesh(50, 50, 1e3)
    size = fd.Function(fd.FunctionSpace(fine, "DG", 0))
    size.interpolate(fd.conditional(bell(fine, (810, 190), 25) > 0.3, 4, np.inf))
    mesh = fd.SquareMesh(8, 8, 1e3)
    for _ in range(4):
        mesh = adapted(mesh, 2000, max_size=size)
    assert sides(mesh, lambda x, y: np.hypot(x - 810, y - 190) < 15).max() < 7


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        ({"max_size": 20}, "max_size needs 5,774 cells"),
        ({"min_size": 100}, "allows 231"),
    ],
)
def test_sizes_that_do_not_fit_the_budget_say_so_and_hold(sea, sizes, message):
    with pytest.warns(ba.TransferWarning, match=f"{message}.* 1,500 were asked for"):
        mesh = adapted(sea, **sizes)
    assert sides(mesh).mean() == pytest.approx(1.1 * sum(sizes.values()), rel=0.15)


@pytest.mark.any_ranks
@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        ({"min_size": 50, "max_size": {FARM: 20}}, "min_size is above max_size"),
        ({"max_size": {8: 20}}, r"cell tag 8, and the mesh has \[7]"),
        ({"max_size": {FARM: 0}}, r"max_size\[7] is 0"),
        ({"min_size": lambda mesh: fd.SpatialCoordinate(mesh)[0] - 1}, "not positive everywhere"),
        ({"min_size": "fine"}, "Give a number"),
    ],
)
def test_bad_sizes_are_refused(sea, sizes, message):
    with pytest.raises(ba.TransferError, match=message):
        adapted(sea, **sizes)


def test_the_default_floor_lets_a_mesh_span_a_thousandfold():
    mesh = fd.SquareMesh(20, 20, 1e3)
    for radius in (60, 20, 6, 2, 0.6, 0.2, 0.2):
        mesh = ba.remesh(mesh, ba.hessian_metric(state(mesh, radius)[1], 2000))
    uniform = (1e6 / 2000 / 0.433) ** 0.5
    assert uniform / 2000 < sides(mesh).min() < uniform / 300


def test_the_loop_does_not_keep_a_mesh_that_breaks_a_limit(sea):
    mesh = adapted(adapted(sea))
    options = {"metric": "look-ahead", "transfer": "galerkin", "cells": cell_count(mesh)}
    (*_, settled) = ba.adaptive_loop(Clock(state(mesh)), 3, 1.0, **options)
    (kept,) = ba.adaptive_loop(settled, 1, 1.0, **options)
    assert mesh_of(kept.fields[0]) is mesh_of(settled.fields[0])
    (moved,) = ba.adaptive_loop(settled, 1, 1.0, max_size={FARM: 25}, **options)
    assert sides(mesh_of(moved.fields[0]), in_farm).max() < 45


@pytest.mark.parametrize("finest", [0.1, 0.02])
def test_a_size_that_shrinks_to_a_point_keeps_the_budget(sea, finest):
    def size(mesh):
        offset = fd.SpatialCoordinate(mesh) - fd.Constant((800, 200))
        return finest + 0.4 * fd.sqrt(fd.dot(offset, offset))

    mesh = adapted(sea, 3000, max_size=size)
    assert abs(cell_count(mesh) / 3000 - 1) < 0.15 and sides(mesh).min() < 3 * finest


def test_a_coast_finer_than_min_size_is_named():
    disc = fd.UnitDiskMesh(4)
    with pytest.warns(ba.TransferWarning) as caught:
        ba.remesh(disc, ba.hessian_metric(at_rest(disc)[1], 800, min_size=0.25))
    assert "needs edges of 0.048 m, well below min_size" in str(caught[-1].message)


def plain_hump():
    mesh = fd.SquareMesh(20, 20, 1e6)
    return mesh, at_rest(mesh)[1].interpolate(bell(mesh, (4e5, 4e5), 2e5))


@pytest.mark.any_ranks
@pytest.mark.parametrize("sizes", [{}, {"min_size": 10.0}, {"max_size": 5e5}])
def test_a_scaled_metric_asks_for_more_cells(sizes):
    mesh, hump = plain_hump()
    metric = ba.hessian_metric(hump, 1000, **sizes)
    metric *= 4
    assert cell_count(ba.remesh(mesh, metric)) == pytest.approx(4000, rel=0.15)


@pytest.mark.filterwarnings("ignore::balanced_adapt.TransferWarning")
def test_small_cells_at_one_harbour_are_not_taken_for_millions():
    def size(mesh):
        return 20 + 0.1 * fd.sqrt((fd.SpatialCoordinate(mesh) - fd.Constant([5e5, 0])) ** 2)

    mesh, hump = plain_hump()
    new = ba.remesh(mesh, ba.hessian_metric(hump, 2000, max_size=size))
    assert 2000 < cell_count(new) < 10000
    assert Cells.of(new).area.min() < 100**2
