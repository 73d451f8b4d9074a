"""Fields on extruded meshes, whose layers follow the bed and the surface."""

import warnings

import firedrake as fd
import numpy as np
import pyadjoint as adjoint
import pytest
from mpi4py import MPI
from support import assert_transposed, carved, gap, largest, other_coast

import balanced_adapt as ba
from balanced_adapt.transfers.strategies.galerkin import AlongLayers
from benchmarks.studies.layers import (
    DEPTH,
    WIDTH,
    field,
    hump,
    over_seamount,
    salinity,
    salt_errors,
    seamount,
    sigma_mesh,
)

SPACES = ["DG1xDG1", "CG1xCG1", "CG2xDG0", "DG0xDG0", "DG1xCG2"]


def content(each):
    return fd.assemble(each * fd.dx)


def extremes(each):
    values = each.dat.data_ro
    low, high = (each.comm.allreduce(x.min(initial=np.inf), MPI.MIN) for x in (values, -values))
    return low, -high


def rough(each, seed=1):
    """Values that differ wildly from node to node, and that the partition does not affect."""
    x, y, z = fd.SpatialCoordinate(each.function_space().mesh())
    waves = [fd.sin((x + 3 * y) * (seed + i) + 7 * z) for i in range(max(each.ufl_shape or [1]))]
    return each.interpolate(fd.as_vector(waves) if each.ufl_shape else waves[0])


@pytest.fixture(scope="module")
def seas():
    """Two meshes of one volume, over a seamount and under a raised surface."""
    bases = fd.SquareMesh(9, 11, WIDTH), fd.SquareMesh(12, 8, WIDTH, diagonal="right")
    shape = [
        fd.Function(fd.FunctionSpace(bases[0], "CG", 1)).interpolate(each)
        for each in (seamount(bases[0]), 3 * hump(bases[0], 0.3, 0.3))
    ]
    moved = [ba.get_transfer("galerkin", bounded=True)(each, bases[1]) for each in shape]
    return sigma_mesh(bases[0], 5, *shape), sigma_mesh(bases[1], 5, *moved)


@pytest.mark.any_ranks
@pytest.mark.parametrize("space", SPACES[:3])
def test_content_is_kept_and_a_uniform_field_stays_so(seas, space):
    salt, uniform = field(seas[0], space, "salt"), field(seas[0], space, "uniform").assign(35)
    salt.interpolate(salinity(seas[0]))
    new, same = ba.get_transfer("galerkin")((salt, uniform), seas[1])
    assert content(new) == pytest.approx(content(salt), rel=1e-13)
    assert extremes(same) == pytest.approx((35, 35), abs=1e-11)
    sampled = ba.get_transfer("collocation")(salt, seas[1])
    assert content(sampled) != pytest.approx(content(salt), rel=1e-7)


@pytest.mark.parametrize("name", ["galerkin", "collocation"])
@pytest.mark.parametrize("space", SPACES)
@pytest.mark.slow
def test_a_sea_that_is_stratified_linearly_stays_level(seas, space, name):
    old, fresh = (
        field(mesh, space, "density").interpolate(fd.SpatialCoordinate(mesh)[2] / DEPTH)
        for mesh in seas
    )
    new = ba.get_transfer(name)(old, seas[1])
    shift = (content(old) - content(fresh)) / fd.assemble(1 * fd.dx(seas[1]))
    assert gap(new, fresh.assign(fresh + shift * (name != "collocation"))) < 1e-12
    assert gap(AlongLayers()(old, seas[1]), fresh) > 0.01


@pytest.mark.parametrize("space", SPACES[:4])
@pytest.mark.slow
def test_grandy_keeps_content_and_a_uniform_field(seas, space):
    salt, uniform = field(seas[0], space, "salt"), field(seas[0], space, "uniform").assign(35)
    salt.interpolate(salinity(seas[0]))
    new, same = ba.get_transfer("grandy")((salt, uniform), seas[1])
    assert content(new) == pytest.approx(content(salt), rel=1e-13)
    assert extremes(same) == pytest.approx((35, 35), abs=1e-11)


def test_grandy_moves_level_layers_as_it_moves_2d_fields(squares):
    def stacked(base, flat):
        mesh = fd.ExtrudedMesh(base, 3)
        result = field(mesh, "DG1xDG0", "dye")
        result.dat.data[:] = (
            np.multiply.outer(flat.dat.data_ro.reshape(-1, 3), [1, 2, 3]).swapaxes(1, 2).ravel()
        )
        return result

    x, y = fd.SpatialCoordinate(squares[0])
    flat = fd.Function(fd.FunctionSpace(squares[0], "DG", 1)).interpolate(fd.sin(9 * x * y))
    expected = stacked(squares[1], ba.transfer(flat, squares[1], "grandy"))
    source, space = stacked(squares[0], flat), expected.function_space()
    assert gap(ba.transfer(source, space, "grandy"), expected) < 1e-13
    assert gap(ba.transfer(source, space, "galerkin"), expected) > 0.1


def test_grandy_converges_over_a_seamount():
    coarse, fine = (salt_errors(size, "DG1xDG1", "grandy")[1] for size in (12, 24))
    assert 0.9 < np.log2(coarse / fine) < 1.5


def test_layers_that_are_not_sigma_keep_it_level_too(seas):
    def bent(mesh):
        x, y, z = fd.SpatialCoordinate(mesh)
        return fd.Mesh(
            mesh.coordinates.copy(True).interpolate(fd.as_vector([x, y, z - z * z / 900]))
        )

    old, fresh = (field(bent(mesh), "DG1xDG1", "density") for mesh in seas)
    for each in (old, fresh):
        each.interpolate(fd.SpatialCoordinate(each.function_space().mesh())[2] / DEPTH)
    with warnings.catch_warnings(action="ignore", category=ba.TransferWarning):
        new = ba.get_transfer("galerkin")(old, fresh.function_space())
    assert np.ptp(new.dat.data_ro - fresh.dat.data_ro) < 1e-12


@pytest.mark.parametrize("name", ["galerkin", "collocation"])
def test_vectors_and_tensors_between_other_elements_and_other_layers(name):
    def polynomial(mesh):
        x, y, z = fd.SpatialCoordinate(mesh)
        return fd.as_matrix([[x * z, 1 + y], [z, x - y * z], [2, x]])

    old_mesh = fd.ExtrudedMesh(fd.UnitSquareMesh(3, 4), 3, [0.1, 0.6, 0.3])
    new_mesh = fd.ExtrudedMesh(fd.UnitSquareMesh(5, 3), 3)
    old, new = (
        fd.Function(fd.TensorFunctionSpace(mesh, family, 1, vfamily="CG", vdegree=n, shape=(3, 2)))
        for mesh, family, n in ((old_mesh, "DG", 2), (new_mesh, "CG", 1))
    )
    ba.get_transfer(name)(old.interpolate(polynomial(old_mesh)), new)
    assert fd.norm(new - polynomial(new_mesh)) < 1e-13


@pytest.mark.slow
def test_over_a_flat_bed_it_is_the_best_fit():
    meshes = [fd.ExtrudedMesh(fd.UnitSquareMesh(*x), 3, [0.2, 0.5, 0.3]) for x in ((4, 5), (6, 3))]
    old, probe = rough(field(meshes[0], "DG1xDG2", "old")), rough(field(meshes[1], "CG1xCG1", "p"))
    transfer = ba.get_transfer("galerkin")
    new, back = transfer(old, probe.function_space()), transfer(probe, old.function_space())
    assert content(new * probe) == pytest.approx(content(old * back), rel=1e-11)


@pytest.mark.parametrize(("space", "order"), [("DG1xDG1", 2), ("CG2xCG2", 3)])
def test_salt_over_a_seamount_converges_at_galerkins_order(space, order):
    coarse, fine = (salt_errors(size, space) for size in (12, 24))
    assert abs(coarse[0]) < 1e-12 and abs(fine[0]) < 1e-12
    assert np.log2(coarse[1] / fine[1]) > order - 0.1


@pytest.mark.parametrize("space", ["DG1xDG1", "DG0xDG0", "CG1xCG1", "CG2xCG2"])
@pytest.mark.slow
def test_noise_over_a_steep_bed_dies_away(space):
    old, new = over_seamount((5, 7), 12, space, salinity)
    transfer, first = ba.get_transfer("galerkin"), fd.norm(rough(old))
    for _ in range(60):
        transfer(transfer(old, new), old)
        assert fd.norm(old) < first


@pytest.mark.any_ranks
@pytest.mark.parametrize("space", ["DG1xDG1", "CG1xDG0"])
@pytest.mark.slow
def test_bounded_keeps_the_range_and_the_content(seas, space):
    x, _, z = fd.SpatialCoordinate(seas[0])
    fresh = fd.conditional(fd.And(abs(x / WIDTH - 0.5) < 0.2, z > -90), 30, 35)
    salt = field(seas[0], space, "salt").interpolate(fresh)
    free, bounded = (ba.get_transfer("galerkin", bounded=x)(salt, seas[1]) for x in (False, True))
    assert extremes(free)[1] > 35.1
    assert 30 - 1e-12 <= extremes(bounded)[0] < extremes(bounded)[1] <= 35 + 1e-12
    assert content(bounded) == pytest.approx(content(salt), rel=1e-13)


def test_each_basin_keeps_its_own_content():
    def sea(base):
        x = fd.SpatialCoordinate(base)[0]
        return sigma_mesh(base, 3, 1 + x**2 / 10), x

    (old_mesh, _), (new_mesh, _) = (sea(carved(*n, [(0.4, 0, 0.6, 1)])) for n in ((10, 6), (15, 4)))
    old = rough(field(old_mesh, "DG1xDG1", "dye"))
    new = ba.get_transfer("galerkin")(old, new_mesh)
    west = [fd.conditional(fd.SpatialCoordinate(x)[0] < 0.5, 1, 0) for x in (old_mesh, new_mesh)]
    assert content(new * west[1]) == pytest.approx(content(old * west[0]), abs=1e-15)


def test_a_change_of_volume_keeps_the_content_and_warns(seas):
    salt = field(seas[0], "DG1xDG1", "salt").assign(35)
    with pytest.warns(ba.TransferWarning, match=r"layers changed by \+\d.*Project the bed"):
        new = ba.get_transfer("galerkin")(salt, sigma_mesh(fd.SquareMesh(7, 7, WIDTH), 5))
    assert content(new) == pytest.approx(content(salt), rel=1e-13)


def test_a_small_lake_that_changes_warns_too():
    def sea(base, lake):
        return sigma_mesh(base, 2, fd.conditional(fd.SpatialCoordinate(base)[0] < 0.5, 1e4, lake))

    old, new = (carved(n, 4, [(0.4, 0, 0.6, 1)]) for n in (5, 10))
    with pytest.warns(ba.TransferWarning, match=r"layers changed by \+50.00%"):
        ba.get_transfer("galerkin")(field(sea(old, 2), "DG1xDG1", "salt"), sea(new, 3))


def test_another_coast_leaves_a_uniform_field_alone():
    bases = carved(10, 10, [(0.2, 0.5, 0.4, 0.7)]), carved(9, 12)
    old, new = (sigma_mesh(base, 3, 1 + fd.SpatialCoordinate(base)[0]) for base in bases)
    with pytest.warns(
        ba.TransferWarning,
        match=r"coastlines differ.*changed by \+1.82, from 50.68.*layers changed by \+3.59%",
    ):
        moved = ba.get_transfer("galerkin")(field(old, "DG1xDG1", "salt").assign(35), new)
    assert extremes(moved) == pytest.approx((35, 35), abs=1e-11)


def reshaped(base, how):
    """Depths from 1 to 2 m, reached as users reach them."""
    mesh = fd.ExtrudedMesh(base, 4)
    x, y, z = fd.SpatialCoordinate(mesh)
    stretch = 3 if "wider" in how else 1
    places = fd.as_vector([stretch * x, y, (1 + y) * (-z if "down" in how else z - 1)])
    coordinates = fd.Function(mesh.coordinates.function_space()).interpolate(places)
    if "new" in how:
        return fd.Mesh(coordinates)
    mesh.coordinates.assign(coordinates)
    return mesh


@pytest.mark.any_ranks
@pytest.mark.parametrize("how", ["down", "new mesh", "wider", "periodic"])
def test_meshes_as_users_make_them(how):
    square = fd.PeriodicUnitSquareMesh if how == "periodic" else fd.UnitSquareMesh
    options = {"direction": "x"} if how == "periodic" else {}
    bases = [square(*size, **options) for size in ((5, 4), (4, 7))]
    old, new = (field(reshaped(base, how), "CG1xCG1", "salt") for base in bases)
    for each in (old, new):
        x, y, z = fd.SpatialCoordinate(each.function_space().mesh())
        each.interpolate(2 * y - z + x * (how != "periodic"))
    assert gap(ba.get_transfer("galerkin")(old, new.function_space().mesh()), new) < 1e-12


def test_fields_of_the_base_go_along(seas):
    base = seas[0]._base_mesh
    eta = fd.Function(fd.FunctionSpace(base, "CG", 2)).interpolate(hump(base, 0.4))
    column = field(seas[0], "CG2xR0", "eta").interpolate(hump(seas[0], 0.4))
    both = fd.Function(fd.FunctionSpace(seas[0], "DG", 1) * fd.FunctionSpace(seas[0], "CG", 1))
    number = fd.Function(fd.FunctionSpace(seas[0], "R", 0)).assign(4)
    transfer = ba.get_transfer("galerkin")
    moved = transfer((column, eta, both.assign(2), number), seas[1])
    assert moved[1].function_space().mesh() is seas[1]._base_mesh
    assert ba.volume(column) == pytest.approx(ba.volume(eta), rel=1e-13)
    alone = transfer(eta, seas[1]._base_mesh)
    assert gap(moved[1], alone) == 0 and gap(moved[0], alone) < 1e-13
    assert [largest(x) for x in (*moved[2].subfunctions, moved[3])] == pytest.approx([2, 2, 4])


@pytest.mark.any_ranks
@pytest.mark.parametrize("name", ["galerkin", "collocation", "grandy"])
def test_the_adjoint_is_the_transpose(seas, name):
    state = [rough(field(seas[0], x, "field", n)) for n, x in enumerate(SPACES[:3]) if n != 1]
    assert_transposed(
        ba.get_transfer(name), [*state, rough(field(seas[0], SPACES[1], "c"))], seas[1]
    )


@other_coast
@pytest.mark.filterwarnings("ignore:Water flows through")
@pytest.mark.parametrize("name", ["balanced", "balanced-quiet"])
@pytest.mark.slow
def test_the_adjoint_of_a_balanced_transfer_is_the_transpose(seas, name):
    spaces = ("DG1xDG1", 3), ("CG2xR0", 0), ("CG2xCG1", 0), ("DG1xDG0", 0)
    state = [rough(field(seas[0], space, "field", count)) for space, count in spaces]
    transfer = ba.get_transfer(name, f=1.0, g=1e3, depth=seamount, active_fields=3)
    assert_transposed(transfer, state, seas[1])


@pytest.mark.slow
def test_a_taylor_test_through_a_transfer(seas, tape):
    salt = rough(field(seas[0], "DG1xDG1", "salt"))
    direction = rough(salt.copy(deepcopy=True), 2)
    adjoint.continue_annotation()
    control = adjoint.Control(salt)
    cost = content(ba.get_transfer("galerkin")(salt, seas[1]) ** 4) / WIDTH**2
    adjoint.pause_annotation()
    assert adjoint.taylor_test(adjoint.ReducedFunctional(cost, control), salt, direction) > 1.9


def changed(change):
    mesh = fd.ExtrudedMesh(fd.UnitSquareMesh(3, 3), 2)
    return fd.Mesh(mesh.coordinates.copy(True).interpolate(fd.as_vector(change(*mesh.coordinates))))


def varying():
    with pytest.warns(FutureWarning):
        return fd.ExtrudedMesh(fd.UnitSquareMesh(1, 1), [[0, 2], [0, 1]], 0.5)


@pytest.mark.parametrize(
    ("make", "pattern"),
    [
        (lambda: fd.UnitCubeMesh(1, 1, 1), "tetrahedron cells.*ExtrudedMesh"),
        (lambda: fd.ExtrudedMesh(fd.UnitSquareMesh(2, 2), 3), "has . layers, and the target ."),
        (varying, "number of layers varies"),
        (lambda: fd.ExtrudedMesh(fd.UnitSquareMesh(2, 2), 2, periodic=True), "periodic in z"),
        (lambda: fd.ExtrudedMesh(fd.UnitSquareMesh(2, 2, quadrilateral=True), 2), "quadrilaterals"),
        (
            lambda: fd.ExtrudedMesh(fd.UnitIcosahedralSphereMesh(), 2, extrusion_type="radial"),
            "plane",
        ),
        (lambda: changed(lambda x, y, z: [x + z / 10, y, z]), "not vertical"),
        (lambda: changed(lambda x, y, z: [x, y, x * z]), "thickness is zero"),
        (lambda: changed(lambda x, y, z: [x, y, 1 - z]), "same direction"),
        (lambda: fd.UnitSquareMesh(2, 2), "varies with height|target is 2D"),
    ],
)
def test_meshes_that_are_refused(make, pattern):
    ours, theirs = (
        fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(1)
        for mesh in (fd.ExtrudedMesh(fd.UnitSquareMesh(3, 2), 2), make())
    )
    for source, target in ((ours, theirs), (theirs, ours), (ours, theirs.function_space().mesh())):
        with pytest.raises(ba.TransferError, match=pattern):
            ba.get_transfer("galerkin")(source, target)
    assert extremes(ours) == extremes(theirs) == (1, 1)


def test_elements_that_are_refused(seas):
    flux = fd.TensorProductElement(
        fd.FiniteElement("RT", fd.triangle, 1), fd.FiniteElement("DG", fd.interval, 0)
    )
    for element, options, pattern in [
        (fd.HDiv(flux), {}, "product of Lagrange"),
        ("DG", {"degree": 1, "variant": "integral"}, "not values at points"),
    ]:
        source = fd.Function(fd.FunctionSpace(seas[0], element, **options))
        with pytest.raises(ba.TransferError, match=pattern):
            ba.get_transfer("galerkin")(source, seas[1])
    with pytest.raises(ba.TransferError, match="extruded, and this needs a 2D one"):
        ba.l2_distance(*(field(mesh, "DG1xDG1", "salt") for mesh in seas))
