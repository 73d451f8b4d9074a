"""Periodic meshes are remeshed, written and read."""

from itertools import cycle

import firedrake as fd
import numpy as np
import pytest
from adapting import uniform
from support import ROOT, geostrophic, imbalance

import balanced_adapt as ba
from balanced_adapt.base.fem.cells import cell_count
from balanced_adapt.base.fem.fields import mesh_of
from demos.seas import at_rest

pytestmark = pytest.mark.any_ranks
F, G = 1e-4, 9.81


def jet(direction):
    mesh = fd.PeriodicRectangleMesh(12, 8, 2e6, 1e6, direction=direction)
    x, y = fd.SpatialCoordinate(mesh) * fd.pi / 1e6
    meander = fd.sin(x + 1) * fd.sin(y) ** 4 / 3
    eta = at_rest(mesh)[1].interpolate(meander + (fd.tanh(5 * y - 8) if direction == "x" else 0))
    return ba.ShallowWater((geostrophic(eta, F, G), eta), f=F, depth=50.0, dt=1800.0)


def ending(model, budgets, transfer="balanced"):
    counts = cycle(budgets)
    options = {"transfer": transfer, "metric": lambda m: ba.hessian_metric(m.fields, next(counts))}
    *_, model = ba.adaptive_loop(model, len(budgets), 3600.0, **options)
    return model


def test_a_jet_in_a_channel_stays_balanced_and_resumes(shared_path):
    start = jet("x")
    half = ending(start, [500, 700, 600, 800, 500])
    ba.write_state(shared_path / "half.nc", half.fields, time=half.time, **half.transfer_options)
    state = ba.read_state(shared_path / "half.nc")
    resumed = ba.ShallowWater(state.fields, f=state.f, depth=state.depth, dt=1800, time=state.time)
    unbroken, resumed = (ending(each, [700, 600, 800, 500, 600]) for each in (half, resumed))

    eta, mesh = unbroken.fields[1], mesh_of(unbroken.fields[1])
    assert imbalance(*unbroken.fields, F, G) < 1e-11 and resumed.time == 36000
    assert imbalance(*ending(start, [500], "galerkin").fields, F, G) > 1e-4
    assert ba.l2_distance(resumed.fields[1], eta) < 1e-11 * fd.norm(eta)
    assert ba.volume(eta) == pytest.approx(ba.volume(start.fields[1]), abs=1e-12 * 2e12)
    assert cell_count(mesh) == pytest.approx(600, rel=0.15)
    # The only boundaries are the two walls.
    assert fd.assemble(1 * fd.ds(mesh)) == pytest.approx(4e6, rel=1e-13)
    assert [fd.assemble(1 * fd.ds(tag, domain=mesh)) for tag in (3, 4)] == pytest.approx([2e6] * 2)


def test_a_doubly_periodic_mesh_has_no_boundary_after_a_remesh():
    model = ending(jet("both"), [900, 400], "balanced-quiet")
    mesh = mesh_of(model.fields[0])
    assert imbalance(*model.fields, F, G) < 1e-11
    assert [fd.assemble(1 * each(mesh)) for each in (fd.dx, fd.ds)] == pytest.approx([2e12, 0])


def test_images_that_differ_by_rounding_are_joined(shared_path):
    mesh = fd.PeriodicUnitSquareMesh(6, 6, direction="y")
    points = mesh.coordinates.dat.data
    points[:, 0] += 0.1 * np.sin(2 * np.pi * points[:, 1]) - 1e-13 * points[:, 1]
    ba.write_state(shared_path / "a.nc", at_rest(mesh))
    for each in (ba.read_state(shared_path / "a.nc").mesh, ba.read_mesh(shared_path / "a.nc")):
        for measure in (fd.dx, fd.ds):
            assert fd.assemble(1 * measure(each)) == pytest.approx(fd.assemble(1 * measure(mesh)))


@pytest.mark.parametrize(("shear", "tolerance"), [(0, 0.05), (3, 0)])
def test_a_channel_keeps_its_walls(shear, tolerance):
    mesh = fd.PeriodicUnitSquareMesh(20, 20, direction="x")
    mesh.coordinates.dat.data[:, 0] += shear * mesh.coordinates.dat.data_ro[:, 1]
    new = ba.remesh(mesh, uniform(mesh, 0.1), coast_tolerance=tolerance)
    assert [fd.assemble(1 * each(new)) for each in (fd.dx, fd.ds)] == pytest.approx([1, 2])


def test_the_sample_of_format_2_opens():
    state = ba.read_state(ROOT / "tests" / "samples" / "format-2.nc")
    y = fd.SpatialCoordinate(state.mesh)[1]
    assert fd.errornorm(y**2, state.fields[1]) < 1e-14
    assert [fd.assemble(1 * each(state.mesh)) for each in (fd.dx, fd.ds)] == pytest.approx([3, 6])
