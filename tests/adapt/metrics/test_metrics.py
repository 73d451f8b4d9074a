"""Metrics of several fields, metrics that look ahead, and the number of cells."""

import firedrake as fd
import numpy as np
import pytest
from adapting import Clock
from firedrake import tsfc_interface
from support import gap, largest, noise

import balanced_adapt as ba
from balanced_adapt.base.fem.cells import cell_count
from balanced_adapt.base.fem.fields import mesh_of
from balanced_adapt.base.fem.meshes import build_mesh
from balanced_adapt.cli.sea import basin
from benchmarks.contests import DAY, DriftingEddy
from demos.seas import at_rest, bell


def share_near(metric, centre, radius=0.15):
    """The share of the cells that a metric asks for about a point."""
    density, near = fd.sqrt(fd.det(metric)), bell(mesh_of(metric), centre, radius) > np.exp(-1)
    dx = fd.dx(degree=2)
    return fd.assemble(fd.conditional(near, density, 0) * dx) / fd.assemble(density * dx)


@pytest.fixture(scope="module")
def square():
    return fd.UnitSquareMesh(24, 24)


@pytest.mark.any_ranks
def test_each_field_counts_whatever_its_units(square):
    u, eta = at_rest(square)
    u.interpolate(fd.as_vector([0, bell(square, (0.25, 0.25), 0.08)]))
    eta.interpolate(bell(square, (0.75, 0.75), 0.08))
    both = ba.hessian_metric([u, eta], 1000)
    assert min(share_near(both, (x, x)) for x in (0.25, 0.75)) > 0.25
    assert share_near(ba.hessian_metric(eta, 1000), (0.25, 0.25)) < 0.05
    assert share_near(ba.hessian_metric(u, 1000), (0.25, 0.25)) > 0.4

    w = fd.Function(u.function_space() * eta.function_space())
    w.subfunctions[0].assign(1e-3 * u), w.subfunctions[1].assign(100 * eta + 273)
    assert gap(ba.hessian_metric(w, 1000), both) < 1e-6 * largest(both)
    level = eta.copy(deepcopy=True).assign(35)
    assert gap(ba.hessian_metric([u, eta, level], 1000), both) < 1e-4 * largest(both)


def test_the_rounding_in_a_sea_at_rest_is_no_shape(square):
    u, eta = noise(square)
    dye = fd.Function(eta.function_space()).interpolate(bell(square, (0.5, 0.5), 0.08))
    metric = ba.hessian_metric([u.assign(1e-17 * u), eta.assign(2), dye], 1000)
    assert share_near(metric, (0.5, 0.5)) > 0.4


class Conveyor(Clock):
    """Carries a hump to the right. Its with_fields changes the model, and its clock is shared."""

    def advance(self, duration):
        self.time.assign(float(self.time) + duration)
        self.fields[1].interpolate(
            bell(mesh_of(self.fields[1]), (0.2 + float(self.time), 0.5), 0.08)
        )

    def with_fields(self, fields):
        self.fields = fields
        return self


@pytest.mark.any_ranks
def test_any_model_is_looked_ahead_and_left_as_it_was(square):
    model = Conveyor(fields := at_rest(square), fd.Constant(0))
    model.advance(0)
    before = fields[1].copy(deepcopy=True)
    metric = ba.look_ahead_metric(model, 0.6, 1000)
    assert float(model.time) == 0 and model.fields is fields and gap(fields[1], before) == 0
    assert (
        share_near(metric, (0.8, 0.5))
        > 0.12
        > 0.05
        > share_near(ba.hessian_metric(fields, 1000), (0.8, 0.5))
    )


def test_the_bed_counts_where_water_flows_over_it(square):
    u, eta = at_rest(square)
    x, y = fd.SpatialCoordinate(square)
    model = Clock((u.interpolate(fd.as_vector([fd.sin(fd.pi * y) ** 2 * fd.exp(-6 * x), 0])), eta))
    flat = ba.look_ahead_metric(model, 1.0, 1000)
    banks = [(0.2, 0.5), (0.8, 0.5)]
    model.transfer_options = {"depth": lambda m: 10 - 9 * sum(bell(m, at, 0.06) for at in banks)}
    uneven = ba.look_ahead_metric(model, 1.0, 1000)
    gains = [share_near(uneven, at) / share_near(flat, at) for at in banks]
    assert gains[0] > 1.5 and gains[1] < gains[0]


def test_looking_ahead_beats_a_uniform_mesh_with_four_times_the_cells():
    sea = DriftingEddy()
    sea.duration = 40 * DAY
    truth = sea.adaptive(12_000, 1)[0]
    ours, usual = sea.adaptive(1500, 2)[0], sea.fixed(sea.uniform(55))[0]
    assert ba.l2_distance(ours, truth) < 0.3 * ba.l2_distance(usual, truth)


@pytest.mark.any_ranks
@pytest.mark.parametrize("profile", [lambda y: fd.tanh(8 * y - 4), lambda y: fd.exp(-8 * y)])
def test_the_number_of_cells_is_the_one_asked_for(profile):
    mesh = fd.RectangleMesh(30, 5, 6, 1)
    for _ in range(5):
        eta = at_rest(mesh)[1].interpolate(profile(fd.SpatialCoordinate(mesh)[1]))
        mesh = ba.remesh(mesh, ba.hessian_metric(eta, 300))
        assert cell_count(mesh) == pytest.approx(300, rel=0.15)


@pytest.mark.any_ranks
def test_a_coast_that_needs_more_cells_says_how_many():
    mesh = build_mesh(basin() if fd.COMM_WORLD.rank == 0 else None)
    with pytest.warns(ba.TransferWarning, match="not the 50 asked for: its coast") as caught:
        new = ba.remesh(mesh, ba.hessian_metric(at_rest(mesh)[1], 50))
    assert f"has {cell_count(new):,} cells" in str(caught[0].message)


def test_a_coast_that_leaves_little_for_the_sea_is_reported():
    mesh = build_mesh(basin())
    with pytest.warns(ba.TransferWarning, match=r"coast takes about \d+ of"):
        ba.remesh(mesh, ba.hessian_metric(at_rest(mesh)[1], 360))


def test_a_remesher_that_returns_its_mesh_still_gets_a_transfer(square):
    calls = []
    hooks = {
        "remesher": lambda mesh, _: mesh,
        "transfer": lambda fields, _: calls.append(1) or fields,
    }
    list(ba.adaptive_loop(Clock(at_rest(square)), 2, 1.0, **hooks))
    assert len(calls) == 2


@pytest.mark.any_ranks
def test_a_mesh_is_kept_only_while_it_suits(square):
    def metric(mesh, centre=0.3, cells=2000):
        return ba.hessian_metric(
            at_rest(mesh)[1].interpolate(bell(mesh, (centre, 0.5), 0.1)), cells
        )

    mesh = square
    for _ in range(2):
        mesh = ba.remesh(mesh, metric(mesh))
    assert ba.remesh(mesh, metric(mesh), keep=True) is mesh
    for changed in (metric(mesh, centre=0.5), metric(mesh, cells=1000)):
        assert ba.remesh(mesh, changed, keep=True) is not mesh


def test_no_form_is_compiled_after_the_first_cycle(monkeypatch):
    sea = DriftingEddy()
    start = sea.start(sea.uniform(30))
    start.depth = lambda mesh: 2 + fd.SpatialCoordinate(mesh)[0] / 2e6
    loop = ba.adaptive_loop(
        start, 3, 60 * DAY, transfer="balanced-quiet", metric="look-ahead", cells=900
    )
    first = next(loop)
    monkeypatch.setattr(tsfc_interface, "tsfc_compile_form", None)
    monkeypatch.setattr("pyop2.compilation.make_so", None)
    *_, last = loop
    assert mesh_of(last.fields[0]) is not mesh_of(first.fields[0])
    assert (start.time, last.time) == (0, 180 * DAY)
    with pytest.raises(TypeError, match="NoneType"):  # the trap is set
        fd.assemble(last.fields[1] ** (3 + np.random.default_rng().random()) * fd.dx)


@pytest.mark.parametrize(
    ("options", "pattern"),
    [({"metric": "ahead"}, "Unknown metric"), ({"metric": print, "cells": 9}, "Leave cells out")],
)
def test_bad_metrics_are_refused(square, options, pattern):
    with pytest.raises(ba.TransferError, match=pattern):
        ba.adaptive_loop(Clock(at_rest(square)), 1, 1.0, **options)


def test_a_flat_field_gets_a_uniform_metric(squares):
    for level in (0, 3):
        metric = ba.hessian_metric(at_rest(squares[0])[1].assign(level), 100).dat.data_ro
        assert abs(metric - 100 * np.sqrt(3) / 4 * np.eye(2)).max() < 1e-3


def test_wall_cells_are_capped_by_default(squares):
    layer = at_rest(squares[0])[1].interpolate(fd.exp(-6 * fd.SpatialCoordinate(squares[0])[1]))
    wall = fd.DirichletBC(fd.FunctionSpace(squares[0], "CG", 1), 0, 3).nodes
    for options, aspect in (({}, 1), ({"cap_wall_cells": False}, 8)):
        sizes = np.linalg.eigvalsh(
            ba.hessian_metric(layer, 500, max_aspect=8, **options).dat.data_ro[wall]
        )
        assert np.sqrt(sizes[:, 1] / sizes[:, 0]) == pytest.approx(aspect)
