"""Galerkin, Grandy and collocation between meshes of the sphere."""

import firedrake as fd
import numpy as np
import pytest
from spheres import area, globes, hemispheres, ray, scalar, state, swirl, wave
from support import assert_transposed, gap, largest

import balanced_adapt as ba
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.geometry.sphere import onto
from balanced_adapt.base.parallel import extremes
from balanced_adapt.transfers.supermesh.overlaps import Overlaps
from balanced_adapt.transfers.supermesh.tree import Tree
from demos.globes import RADIUS, bell, continent, globe

PLAIN = ["galerkin", "grandy", "collocation"]


def mean_of(field):
    """Both integrals by one rule, since on curved cells no rule is exact."""
    return ba.volume(field) / ba.volume(fd.Function(field.function_space()).assign(1))


def test_any_two_tilings_cover_each_other():
    coarsest = fd.UnitOctahedralSphereMesh(0), fd.UnitIcosahedralSphereMesh(0)
    tetrahedron = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1.0]])
    tilings = [onto(Cells(mesh).corners, 1) for mesh in (*coarsest, globes()[0])]
    tilings.append(onto(tetrahedron[[[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]], 1))
    for donor in tilings:
        for target in tilings:
            assert Overlaps.find(Tree(donor), target).covered == pytest.approx(1, abs=1e-13)


def test_the_nearest_place_lies_on_the_ray_or_on_the_coast():
    corners = Cells(hemispheres()[0]).corners
    points = onto(np.random.default_rng(0).normal(size=(300, 3)), RADIUS)
    cells, (s, t), _ = (x.T for x in Tree(corners).nearest(points, points))
    found = np.einsum("kp,pkd->pd", [1 - s - t, s, t], corners[cells])
    points[:, 2] = points[:, 2].clip(0)
    assert onto(found, 1) == pytest.approx(onto(points, 1), abs=1e-7)


@pytest.mark.any_ranks
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.slow
def test_the_elevation_keeps_its_integral_and_a_tracer_its_mean(degree):
    donor, target = globes(degree)
    assert abs(area(target) / area(donor) - 1) > 1e-8
    for name in PLAIN:
        u, old = state(donor)[0], scalar(donor)
        _, eta, tracer = ba.transfer((u, old, old), target, name)
        change = ba.volume(eta) / ba.volume(old) - 1
        assert (abs(change) < 1e-13) == (name != "collocation")
        change = mean_of(tracer) / mean_of(old) - 1
        assert (abs(change) < 1e-13) == (name != "collocation")
        _, eta, tracer = ba.transfer((u, old.assign(3), old), target, name)
        low, high = extremes(donor.comm, eta.dat.data_ro)
        assert high - low < 1e-12 and high == pytest.approx(3, rel=0.01)
        for uniform in (tracer, ba.transfer(old, target, name)):
            assert extremes(donor.comm, uniform.dat.data_ro) == pytest.approx((3, 3), abs=1e-12)


@pytest.mark.parametrize(("name", "order"), [("galerkin", 3), ("collocation", 3), ("grandy", 1)])
@pytest.mark.slow
def test_the_order_of_convergence(name, order):
    errors = []
    for donor, target in (globes(), (globe(1200), globe(1520))):
        vector = fd.Function(fd.VectorFunctionSpace(donor, "DG", 2)).interpolate(swirl(donor))
        moved = ba.transfer((scalar(donor, "CG", 2), vector, state(donor)[0]), target, name)
        exact = wave(target), swirl(target), swirl(target)
        errors.append([fd.norm(a - b) for a, b in zip(moved, exact, strict=True)])
    assert (np.log2(np.divide(*errors)) > order - 0.3).all()


@pytest.mark.any_ranks
@pytest.mark.parametrize("name", ["galerkin", "balanced-quiet"])
def test_the_same_mesh_changes_nothing(name):
    old = state(mesh := globes()[0])
    new = ba.transfer(old, mesh, name, f=1e-4, depth=lambda x: 1000 * wave(x))
    assert all(gap(a, b) < 1e-9 * largest(a) for a, b in zip(old, new, strict=True))


def test_cells_may_face_inwards():
    inward, (outward, _) = fd.IcosahedralSphereMesh(RADIUS, 2, degree=2), globes()
    inward.init_cell_orientations(-fd.SpatialCoordinate(inward))
    u = ba.transfer(state(outward)[0], inward)
    assert fd.norm(u - swirl(inward)) < 0.01 * fd.norm(u)


@pytest.mark.any_ranks
@pytest.mark.parametrize("name", [*PLAIN, "balanced-quiet"])
@pytest.mark.parametrize("meshes", [globes, hemispheres])
def test_the_adjoint_is_the_transpose(name, meshes):
    donor, target = meshes()
    transfer = ba.get_transfer(name, f=1e-4, depth=lambda x: 1000 * wave(x))
    assert_transposed(transfer, (*state(donor), scalar(donor, "CG", 2)), target)


@pytest.mark.any_ranks
@pytest.mark.parametrize("family", ["CG", "DG"])
def test_bounds_hold_with_the_mean(family):
    donor, target = globes()
    old = scalar(donor, family).interpolate(fd.conditional(bell(donor, 180, 80, 4e6) > 0.5, 1, 0))
    free, bounded = (ba.transfer(old, target, bounded=x) for x in (False, True))
    assert largest(free) > 1.01 and largest(bounded) <= 1 + 1e-14
    assert extremes(donor.comm, bounded.dat.data_ro)[0] >= -1e-14
    mean = mean_of(old)
    assert mean_of(bounded) == pytest.approx(mean, rel=1e-12)


@pytest.mark.any_ranks
def test_the_water_is_kept_on_request():
    donor, target = globes()

    def water(fields):
        return fd.assemble((4000 + fields[1]) * fd.dx)

    old = state(donor)
    free, kept = (ba.transfer(old, target, depth=4000, conserve_volume=x) for x in (False, True))
    assert abs(water(kept) / water(old) - 1) < 1e-9 < 1e-6 < abs(water(free) / water(old) - 1)


@pytest.mark.any_ranks
def test_a_lake_stays_level_where_coasts_differ():
    donor, target = (globe(cells, is_land=continent) for cells in (300, 380))
    with pytest.warns(ba.TransferWarning, match="coastlines differ"):
        moved = ba.transfer(scalar(donor).assign(2), target)
    assert moved.dat.data_ro == pytest.approx(2, abs=1e-12)


@pytest.mark.parametrize("name", ["balanced", "balanced-dirichlet", "balanced-collocation"])
def test_planar_strategies_name_the_one_that_works(name):
    with pytest.raises(ba.TransferError, match="on a sphere.*'balanced-quiet'"):
        ba.transfer(state(globes()[0]), globes()[1], name, f=1e-4)


def test_what_is_refused():
    donor, egg = globes(1)[0], fd.IcosahedralSphereMesh(RADIUS, 1)
    egg.coordinates.dat.data[:, 2] *= 1.003
    for mesh, pattern in (
        (egg, "not a sphere about the origin"),
        (fd.UnitIcosahedralSphereMesh(1), "radius 6371220, and the other on a sphere of radius 1"),
        (fd.UnitSquareMesh(2, 2), "the other on a plane"),
        (fd.CubedSphereMesh(RADIUS, 1), "quadrilateral"),
        (fd.IcosahedralSphereMesh(RADIUS, 1, degree=4), "degree 3 at most"),
    ):
        with pytest.raises(ba.TransferError, match=pattern):
            ba.get_transfer("galerkin")(scalar(donor), mesh)
    fields = fd.Function(fd.VectorFunctionSpace(donor, "DG", 1)), scalar(donor, "CG", 2)
    with pytest.raises(ba.TransferError, match=r"RT\(n\+1\) or BDM"):
        ba.transfer(fields, donor, "balanced-quiet", f=1e-4, depth=1)
    with pytest.raises(ba.TransferError, match="ShallowWater works in the plane"):
        ba.ShallowWater(fields, f=1e-4, depth=1, dt=1)


@pytest.mark.slow
def test_the_diagnostics():
    mesh = globes()[0]
    u, eta = state(mesh)
    assert ba.energy(u, eta, depth=3, g=2) == pytest.approx(
        1.5 * fd.norm(u) ** 2 + fd.norm(eta) ** 2
    )
    assert ba.l2_distance(u, state(globes()[1])[0].assign(0)) == pytest.approx(fd.norm(u), rel=1e-3)
    eta = scalar(mesh, "CG", 2)
    u.interpolate(1e4 * fd.cross(fd.CellNormal(mesh), fd.grad(wave(mesh))))
    assert ba.imbalance(u, eta, f=1e-4, g=1) < 0.05 < 1.9 < ba.imbalance(u, eta, f=-1e-4, g=1)


@pytest.mark.slow
def test_the_helmholtz_decomposition_finds_the_pressure_of_a_zonal_flow():
    mesh = globe(1200)
    (x, y, z), (u, _) = ray(mesh), state(mesh)
    u.interpolate(fd.as_vector([-y, x, 0]))
    potential, residual = ba.helmholtz_decomposition(u, f=lambda mesh: 2 * ray(mesh)[2])
    pressure = RADIUS * (1 / 3 - z**2)
    assert fd.norm(potential - pressure) < 0.01 * fd.norm(pressure)
    assert fd.norm(residual) < 0.1 * fd.norm(fd.grad(pressure))
