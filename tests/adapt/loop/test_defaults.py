"""With no option given, the loop's result is right."""

import firedrake as fd
import numpy as np
import pytest
from adapting import Clock
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, taylor_test
from support import gap, geostrophic

import balanced_adapt as ba
from balanced_adapt.base.parallel import extremes
from balanced_adapt.shallow_water.model import at_rest

M2 = 44714.0


def bell(mesh, centre, radius):
    return fd.exp(-(((fd.SpatialCoordinate(mesh) - fd.Constant(centre)) / radius) ** 2))


def eddy_with(dye, element, columns=12):
    mesh = fd.SquareMesh(columns, columns, 1e6)
    eta = at_rest(mesh)[1].interpolate(0.1 * bell(mesh, (3e5, 5e5), 1e5))
    tracer = fd.Function(fd.FunctionSpace(mesh, *element), name="dye").interpolate(dye(mesh))
    fields = geostrophic(eta, 1e-4, 9.81), eta, tracer
    return ba.ShallowWater(fields, f=1e-4, depth=50.0, dt=600.0)


def front(mesh):
    return fd.conditional(fd.SpatialCoordinate(mesh)[0] < 5e5, 1, 0)


def last(model, adapts, interval, **options):
    return list(ba.adaptive_loop(model, adapts, interval, **options))[-1]


def test_a_tide_is_no_worse_than_on_a_fixed_mesh():
    survey = fd.SquareMesh(60, 60, 4e5)
    x, y = fd.SpatialCoordinate(survey) / 4e5
    bed = fd.Function(fd.FunctionSpace(survey, "CG", 1))
    bed.interpolate(60 - 30 * x + 25 * fd.sin(14 * x) * fd.sin(11 * y))

    def level(time):
        return np.sin(np.pi / 2 * min(time / M2, 1)) ** 2 * np.sin(2 * np.pi * time / M2)

    def tide(columns):
        sea = {"f": 1.2e-4, "depth": bed, "open_boundaries": [1], "drag": 2e-5}
        fields = at_rest(fd.SquareMesh(columns, columns, 4e5))
        return ba.ShallowWater(fields, dt=M2 / 144, boundary_elevation=level, **sea)

    truth, fixed = tide(64), tide(16)
    for each in (truth, fixed):
        each.advance(2 * M2)
    ours = last(tide(16), 24, M2 / 12)
    galerkins = last(tide(16), 24, M2 / 12, transfer="galerkin", metric="present")
    errors = [ba.l2_distance(x.fields[1], truth.fields[1]) for x in (ours, fixed, galerkins)]
    assert errors[0] < errors[1] < errors[2] / 3


@pytest.mark.parametrize(
    ("depth", "name"),
    [(None, "balanced"), (50.0, "balanced-quiet"), (lambda mesh: 50 * front(mesh), "balanced")],
)
def test_the_transfer_is_quiet_where_there_is_a_depth(depth, name):
    class Sea(Clock):
        transfer_options = {"f": 1e-4, "depth": depth}

    fields = eddy_with(front, ("DG", 1)).fields[:2]
    fields[0].assign(fields[0] + fields[0].copy(deepcopy=True).interpolate(fd.perp(fields[0])))
    mesh = fd.SquareMesh(10, 14, 1e6)
    found = last(Sea(fields), 1, 1.0, remesher=lambda *_: mesh).fields[0]
    for each in ("balanced", "balanced-quiet"):
        expected = ba.transfer(fields, mesh, each, f=1e-4, depth=50.0)[0]
        assert (gap(found, expected) < 1e-9) == (each == name)


def test_the_metric_follows_a_tracer():
    def patch(mesh):
        return bell(mesh, (8e5, 2e5), 7e4)

    errors = []
    for options in ({}, {"metric": "present"}, {"metric": "present", "fields": [1]}):
        dye = (start := eddy_with(patch, ("CG", 1), 24)).fields[2]
        errors.append(ba.l2_distance(last(start, 5, 3600.0, **options).fields[2], dye))
    assert max(errors[:2]) < 0.06 * fd.norm(dye) < errors[2] / 3


def test_the_loop_looks_ahead_only_with_a_forecast():
    class Seer(Clock):
        def forecast(self, duration):
            raise NotImplementedError(duration)

        def with_fields(self, fields):
            return Seer(fields)

    fields = at_rest(fd.UnitSquareMesh(8, 8))
    assert last(Clock(fields), 1, 7.0).time == 7
    with pytest.raises(NotImplementedError, match="7.0"):
        last(Seer(fields), 1, 7.0)


@pytest.mark.any_ranks
@pytest.mark.parametrize("element", [("DG", 1), ("CG", 1), ("CG", 2)], ids=str)
def test_a_tracer_keeps_its_range_and_integral(element):
    start = eddy_with(front, element)
    amount = ba.volume(start.fields[2])
    dye = last(start, 3, 600.0).fields[2]
    low, high = extremes(dye.comm, dye.dat.data_ro)
    assert low >= -1e-14 and high <= 1 + 1e-14
    assert ba.volume(dye) == pytest.approx(amount, rel=1e-12)
    own = ba.get_transfer("balanced-quiet", **start.transfer_options)
    dye = last(eddy_with(front, element), 1, 600.0, transfer=own).fields[2]
    assert extremes(dye.comm, dye.dat.data_ro)[0] < -0.005


def test_an_equal_mesh_leaves_a_tracer_as_it_is():
    start = eddy_with(lambda mesh: fd.SpatialCoordinate(mesh)[0] / 1e6, ("DG", 1))
    moved = last(start, 1, 600.0, remesher=lambda *_: fd.SquareMesh(12, 12, 1e6))
    assert ba.l2_distance(moved.fields[2], start.fields[2]) < 1e-12 * fd.norm(start.fields[2])


def test_a_tracer_that_cannot_be_limited_is_refused():
    with pytest.raises(ba.TransferError, match="'dye' would leave its range.*bounded=False"):
        last(eddy_with(front, ("DG", 4)), 1, 600.0)


@pytest.mark.usefixtures("tape")
def test_the_gradient_is_exact_with_a_tracer_and_the_total_depth():
    class Nonlinear(ba.ShallowWater):
        @property
        def transfer_options(self):
            return super().transfer_options | {"total_depth": True}

    given = eddy_with(front, ("DG", 1), 8).fields
    continue_annotation()
    u, eta, dye = (each.copy(deepcopy=True) for each in given)
    dye.interpolate(given[2] + 10 * given[1])
    loop = ba.adaptive_loop(Nonlinear((u, eta, dye), f=1e-4, depth=2.0, dt=600.0), 2, 600.0)
    *_, model = loop
    value = fd.assemble((1e4 * model.fields[1] ** 4 + model.fields[2] ** 2) * fd.dx)
    functional = ReducedFunctional(value, Control(given[1]))
    assert loop.transfers and functional(given[1]) == pytest.approx(value, rel=1e-12)
    assert taylor_test(functional, given[1], given[1].copy(deepcopy=True)) > 1.95


@pytest.mark.slow
def test_a_seamount_is_back_once_the_mesh_is_fine_there():
    mesh = fd.ExtrudedMesh(fd.SquareMesh(20, 20, 1e5), 4)
    x, y, sigma = fd.SpatialCoordinate(mesh)
    depth = 200 - 150 * fd.exp(-((x - 5e4) ** 2 + (y - 5e4) ** 2) / 1e8)
    mesh.coordinates.interpolate(fd.as_vector([x, y, (sigma - 1) * depth]))
    volume, summits = fd.assemble(1 * fd.dx(mesh)), []
    for place in [(1e4, 2e4), (4e4, 1e4), (8e4, 2e4), *[(5e4, 5e4)] * 3]:
        x, y, z = fd.SpatialCoordinate(mesh)
        mesh.coordinates.interpolate(fd.as_vector([x, y, z + 1]))  # the model's own change
        lens = fd.exp(-((fd.as_vector([x, y]) - fd.Constant(place)) ** 2) / 1e8)
        salt = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(35 - lens)
        mesh = ba.remesh(mesh, ba.hessian_metric(salt, 800))
        heights = mesh.coordinates.dat.data_ro[:, 2].reshape(-1, 5)
        summits.append(np.ptp(heights, axis=1).min())
    assert max(summits) > 70 and summits[-1] < 53
    assert heights.max(axis=1) == pytest.approx(6)
    assert fd.assemble(1 * fd.dx(mesh)) == pytest.approx(volume, rel=1e-12)


row, levels_read = 0, []


def next_level(time):
    global row
    row += 1
    levels_read.append(time)
    return 1e-3 * row


def test_the_forecast_leaves_no_trace_in_a_forcing_or_a_record():
    class Recording(ba.ShallowWater):
        def advance(self, duration):
            super().advance(duration)
            self.record.append(self.time)

    fields, first = at_rest(fd.SquareMesh(6, 6, 1e6)), row
    sea = {"f": 1e-4, "depth": 50.0, "open_boundaries": [1], "boundary_elevation": next_level}
    start = Recording(fields, dt=600.0, **sea)
    start.record = []
    levels_read.clear()
    assert last(start, 2, 1200.0).record == [1200, 2400]
    assert row == first + 4 and levels_read == [600, 1200, 1800, 2400]
