"""Metrics and remeshing on the sphere."""

import firedrake as fd
import numpy as np
import pytest
from spheres import globes, hemispheres, scalar, state
from support import gathered

import balanced_adapt as ba
from balanced_adapt.adapt.remeshing import parts
from balanced_adapt.base.fem.cells import Cells, cell_count
from demos.globes import RADIUS, bell, continent, direction, globe

pytestmark = pytest.mark.any_ranks


def uniform(mesh, size):
    return fd.Function(fd.TensorFunctionSpace(mesh, "CG", 1)).interpolate(fd.Identity(3) / size**2)


def sides(whole):
    corners = whole.vertices[whole.triangles]
    return np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)


def shapes(whole):
    return 4 * 3**0.5 * whole.signed_areas() / (sides(whole) ** 2).sum(axis=1)


def shadow(mesh):
    return (cells := Cells.of(mesh)).total(cells.shadows)


@pytest.mark.parametrize(("degree", "facing"), [(1, 0), (2, 1), (3, -1)])
@pytest.mark.slow
def test_the_radius_degree_and_orientation_stay(degree, facing):
    mesh = fd.OctahedralSphereMesh(RADIUS, 0 if degree == 1 else 2, degree=degree)
    if facing:
        mesh.init_cell_orientations(facing * fd.SpatialCoordinate(mesh))
    new = ba.remesh(mesh, uniform(mesh, 1e6))
    assert new.coordinates.ufl_element() == mesh.coordinates.ufl_element()
    assert np.linalg.norm(new.coordinates.dat.data_ro, axis=1) == pytest.approx(RADIUS, rel=1e-12)
    assert Cells.of(new).facing == facing
    if facing:
        outflow = fd.assemble(fd.dot(fd.CellNormal(new), fd.SpatialCoordinate(new)) * fd.dx)
        assert outflow == pytest.approx(facing * 4 * np.pi * RADIUS**3, rel=1e-4)
    whole = gathered(new)
    assert len(whole.boundary()) == 0 and shadow(new) == pytest.approx(4 * np.pi * RADIUS**2, 1e-12)
    assert (abs(np.log2(sides(whole) / 1e6)) < 0.7).mean() > 0.95 and shapes(whole).min() > 0.55


@pytest.mark.parametrize("one_part", [1e5, 1000])
@pytest.mark.slow
def test_a_pole_and_the_date_line_are_nowhere_special(one_part, monkeypatch):
    monkeypatch.setattr(parts, "ONE_PART", one_part)
    mesh, errors = globe(2000), []

    def error(on, place):
        field = scalar(on, "CG", 1).interpolate(hump := bell(on, *place, 1.5e6))
        return fd.norm(field - hump) * cell_count(on)

    for place in ((30, 20), (0, 90), (180, 0)):
        field = scalar(mesh, "CG", 2).interpolate(bell(mesh, *place, 1.5e6))
        new = ba.remesh(mesh, ba.hessian_metric(field, 2000))
        assert cell_count(new) == pytest.approx(2000, rel=0.15)
        errors.append(error(new, place))
    assert max(errors) < 1.2 * min(errors) < error(mesh, (30, 20)) / 4


def test_cells_stretch_along_a_front():
    mesh = globe(3000, 1)
    field = scalar(mesh, "CG", 2).interpolate(fd.tanh(8 * fd.SpatialCoordinate(mesh)[0] / RADIUS))
    whole = gathered(ba.remesh(mesh, ba.hessian_metric(field, 3000)))
    corners = whole.vertices[whole.triangles]
    near = corners[abs(abs(corners[..., 0].mean(axis=1)) / RADIUS - 0.09) < 0.04]
    across, along = (
        np.ptp(near[..., 0], axis=1),
        np.linalg.norm(np.ptp(near[..., 1:], axis=1), axis=1),
    )
    assert 2.5 < np.median(along / across) < 5


@pytest.mark.slow
def test_a_coast_keeps_its_corners_and_its_tag():
    mesh = new = globe(1200, is_land=continent)
    for size in (4e5, 1.2e6):
        new = ba.remesh(new, uniform(new, size))
        before, after = gathered(mesh), gathered(new)
        assert shadow(new) == pytest.approx(shadow(mesh), rel=1e-12)
        assert set(map(tuple, before.vertices[before.edges.ravel()])) <= set(
            map(tuple, after.vertices)
        )
        assert len(after.edges) == len(after.boundary()) and set(after.edge_tags) == {1}
    assert len(after.edges) < 1.3 * len(before.edges)  # the vertices that came between have gone
    moved = ba.transfer(old := state(mesh), new, "balanced-quiet", f=0, depth=9, check_water=False)
    assert ba.volume(moved[1]) == pytest.approx(ba.volume(old[1]), rel=1e-13)


def test_a_great_circle_is_a_straight_coast():
    mesh = hemispheres()[1]
    whole = gathered(ba.remesh(mesh, uniform(mesh, 2e6)))
    coast = whole.vertices[whole.boundary()]
    assert abs(coast[..., 2]).max() < 1e-6 and len(coast) < len(gathered(mesh).boundary())


def test_a_coast_can_be_simplified():
    mesh = globe(6000, 1, continent)
    new = ba.remesh(mesh, uniform(mesh, 1e6), coast_tolerance=4e5, gauges=[direction(180, 0)])
    assert len(gathered(new).edges) < 0.7 * len(gathered(mesh).edges)
    assert shadow(new) == pytest.approx(shadow(mesh), rel=0.01)


def test_sizes_hold():
    metric = ba.hessian_metric(scalar(mesh := globes()[0]), 1500, max_size=1.1e6)
    assert sides(gathered(ba.remesh(mesh, metric))).max() < 1.8 * 1.1e6


def test_a_planar_metric_is_refused():
    mesh = globes()[0]
    with pytest.raises(ba.TransferError, match="3 by 3"):
        ba.remesh(mesh, fd.Function(fd.TensorFunctionSpace(mesh, "CG", 1, shape=(2, 2))))
