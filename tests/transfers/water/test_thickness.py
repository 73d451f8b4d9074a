"""Water and tracers in columns of any thickness."""

import firedrake as fd
import pytest
from mpi4py import MPI
from support import gap

import balanced_adapt as ba
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.transfers.supermesh.supermesh import Supermesh
from balanced_adapt.transfers.water.thickness import Columns

pytestmark = pytest.mark.any_ranks


class Beach:
    """A bed that is sampled on each mesh and runs dry, under a smoothed thickness."""

    def __init__(self, mesh):
        self.mesh, (self.x, self.y) = mesh, fd.SpatialCoordinate(mesh)
        self.eta = self.field("DG", 0.1 * self.y)
        depth = self.field("CG", fd.cos(3 * self.x) + 0.5) + self.eta
        self.thickness = (depth + fd.sqrt(depth**2 + 0.04)) / 2

    def field(self, family, value):
        variant = {"variant": "equispaced"}
        return fd.Function(fd.FunctionSpace(self.mesh, family, 1, **variant)).interpolate(value)

    def mass(self, tracer=1):
        return fd.assemble(self.thickness * tracer * fd.dx)


def extremes(field):
    values = field.dat.data_ro
    return [field.comm.allreduce(x.min(initial=1e9), MPI.MIN) for x in (values, -values)]


@pytest.fixture
def beaches(squares):
    old, new = map(Beach, squares)
    return old, new, Columns(Supermesh(*map(Cells.of, squares)), old.thickness, new.thickness)


def test_a_level_is_found_that_keeps_the_water(beaches):
    old, new, columns = beaches
    before = new.eta.copy(deepcopy=True)
    columns.restore_volume(new.eta, (1,))
    assert gap(new.eta, before) == 0 and new.mass() != pytest.approx(old.mass(), rel=1e-4)
    columns.restore_volume(new.eta, ())
    assert new.mass() == pytest.approx(old.mass(), rel=1e-12)
    assert sum(extremes(before.assign(new.eta - before))) == pytest.approx(0, abs=1e-14)


@pytest.mark.parametrize("family", ["DG", "CG"])
@pytest.mark.parametrize("bounded", [False, True])
def test_a_tracer_keeps_its_mass_and_range_where_projection_does_not(beaches, family, bounded):
    old, new, columns = beaches
    columns.restore_volume(new.eta, ())
    dye = old.field(family, fd.conditional(abs(old.x - 0.5) + abs(old.y - 0.5) < 0.3, 1, 0))
    moved = ba.transfer(dye, new.mesh)
    assert new.mass(moved) != pytest.approx(old.mass(dye), rel=1e-4) and extremes(moved)[0] < -0.01
    columns.restore_tracer(dye, moved, bounded)
    assert new.mass(moved) == pytest.approx(old.mass(dye), rel=1e-12)
    assert not bounded or (extremes(moved)[0] >= 0 and extremes(moved)[1] >= -1)


def test_a_uniform_tracer_stays_so_even_if_the_volume_does_not(beaches):
    old, new, columns = beaches
    salt = old.field("DG", 35)
    columns.restore_tracer(salt, moved := ba.transfer(salt, new.mesh), bounded=False)
    assert gap(moved, new.field("DG", 35)) < 1e-13


def test_water_added_far_from_the_dye_adds_no_dye(squares):
    old, new = map(Beach, squares)
    new.thickness += fd.conditional(new.x > 0.75, 0.5, 0)
    dye = old.field("DG", fd.conditional(old.x < 0.3, 1, 0))
    columns = Columns(Supermesh(*map(Cells.of, squares)), old.thickness, new.thickness)
    columns.restore_tracer(dye, moved := ba.transfer(dye, new.mesh), bounded=True)
    assert new.mass() > 1.1 * old.mass() and new.mass(moved) == pytest.approx(
        old.mass(dye), rel=5e-3
    )


@pytest.mark.parametrize("bounded", [False, True])
def test_a_tracer_that_is_held_times_the_thickness(squares, bounded):
    old, new = map(Beach, squares)
    for each in (old, new):  # a polynomial, so that all quadratures agree
        each.thickness = each.field("CG", fd.cos(3 * each.x) + 1.5) + each.eta
    columns = Columns(Supermesh(*map(Cells.of, squares)), old.thickness, new.thickness)

    def content(beach, concentration):
        lu = {"ksp_type": "preonly", "pc_type": "lu"}
        return beach.field("DG", 0).project(beach.thickness * concentration, solver_parameters=lu)

    salt = content(old, 35)
    moved = ba.transfer(salt, new.mesh)
    assert gap(moved, content(new, 35)) > 1e-4
    columns.restore_content(salt, moved, bounded)
    assert gap(moved, content(new, 35)) < 1e-12
    columns.restore_volume(new.eta, ())
    dye = content(old, old.y)
    columns.restore_content(dye, moved := ba.transfer(dye, new.mesh), bounded)
    assert ba.volume(moved) == pytest.approx(ba.volume(dye), rel=1e-12)
