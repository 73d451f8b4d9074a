"""Bad input gets an error that names the cause and the remedy, and nothing is written."""

import firedrake as fd
import numpy as np
import pytest
from support import largest, leaky, noise, petsc_options, smooth

import balanced_adapt as ba
from balanced_adapt.shallow_water.model import at_rest

pytestmark = [leaky, pytest.mark.any_ranks]


def refused(pattern, source, target, name="balanced", **options):
    with pytest.raises(ba.TransferError, match=pattern):
        ba.get_transfer(name, **{"f": 1.0, **options})(source, target)


def test_unknown_name():
    with pytest.raises(ValueError, match="Unknown transfer 'balance'. Choose from balanced, "):
        ba.get_transfer("balance")


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"f": None}, "Coriolis parameter. Pass f"),
        ({"f": np.nan}, "f is nan. Give a finite"),
        ({"f": "1e-4 per second"}, "Give a number"),
        ({"f": lambda mesh: fd.sqrt(fd.SpatialCoordinate(mesh)[0] - 0.1)}, "f is NaN or infinite"),
        ({"f": lambda mesh: fd.SpatialCoordinate(mesh)}, "must be a scalar"),
        ({"g": -9.81}, "g is -9.81. Give a positive"),
        ({"open_boundaries": [7]}, r"tag 7, only \[1, 2, 3, 4\]"),
        ({"open_boundaries": "north"}, "integer tags"),
        ({"max_uncovered": 20}, "from 0 to 1"),
    ],
)
def test_bad_options_leave_the_target_alone(squares, options, pattern):
    target = at_rest(squares[1])
    refused(pattern, smooth(squares[0]), target, **options)
    assert max(map(largest, target)) == 0


def test_f_on_one_mesh_only(squares):
    refused(
        "lambda mesh", smooth(squares[0]), squares[1], f=1 + fd.SpatialCoordinate(squares[0])[1]
    )


def test_wrong_fields(squares):
    (u, eta), target = smooth(squares[0]), at_rest(squares[1])
    refused("Swap the fields", (eta, u), squares[1])
    refused(r"together. Pass \(u, eta\)", eta, squares[1])
    refused("vector Function and then a scalar", (eta, eta), squares[1])
    refused("interpolated first", (2 * u, eta), squares[1])
    refused("several meshes", (u, target[1]), squares[1])
    refused("2 fields but the target has 1", (u, eta), target[0])
    refused("order of the sources", (u, eta), target[::-1])
    refused("Pass a mesh", (u, eta), "mesh.msh")


def test_nan_on_one_rank(squares):
    u, eta = smooth(squares[0])
    eta.dat.data[: int(eta.comm.rank == eta.comm.size - 1)] = np.nan
    refused("NaN or infinite values in 'elevation'", (u, eta), squares[1])


def test_meshes_that_do_not_overlap(squares):
    far = fd.UnitSquareMesh(3, 3)
    far.coordinates.dat.data[:] += 5
    refused("do not overlap.*same units", smooth(squares[0]), far, max_uncovered=1)


def curved():
    mesh = fd.UnitSquareMesh(2, 2)
    return fd.Mesh(fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)).interpolate(mesh.coordinates))


def moved(change):
    mesh = fd.UnitSquareMesh(4, 4)
    mesh.coordinates.dat.data[:] = change(mesh.coordinates.dat.data_ro)
    return mesh


@pytest.mark.parametrize(
    ("make", "pattern"),
    [
        (lambda: fd.UnitSquareMesh(2, 2, quadrilateral=True), "quadrilateral.*Split"),
        (lambda: fd.UnitCubeMesh(1, 1, 1), "is 3D"),
        (lambda: fd.ExtrudedMesh(fd.UnitIntervalMesh(4), 2), "extruded"),
        (lambda: fd.TorusMesh(4, 4, 2, 1), "not a sphere"),
        (curved, "curved"),
        (lambda: moved(lambda x: np.maximum(x, 0.25)), "zero area"),
        (lambda: moved(lambda x: np.where(x == 1, np.nan, x)), "NaN or infinite"),
    ],
)
def test_unsupported_meshes(squares, make, pattern):
    mesh = make()
    refused(pattern, smooth(squares[0]), mesh)
    refused(
        pattern,
        fd.Function(fd.FunctionSpace(mesh, "CG", 1)),
        fd.FunctionSpace(squares[0], "CG", 1),
        "galerkin",
    )


def test_a_tangled_donor(squares):
    refused("Untangle", noise(moved(lambda x: np.where(x == 0.5, 0.85, x))), squares[1])


def test_unsupported_elements(squares):
    eta = smooth(squares[0])[1]
    taylor_hood = fd.Function(fd.VectorFunctionSpace(squares[0], "CG", 3))
    refused(r"CG\(3\) velocity with CG\(2\).*'galerkin'", (taylor_hood, eta), squares[1])
    refused(
        "Project them into",
        fd.Function(fd.FunctionSpace(squares[0], "N1curl", 1)),
        squares[1],
        "galerkin",
    )
    quartic = fd.Function(fd.FunctionSpace(squares[0], "CG", 4))
    refused("degree 3 or less", quartic, squares[1], "galerkin", bounded=True)


def test_a_solver_that_fails():
    # New meshes, since shared ones may still hold solvers that were set up without the options.
    squares = fd.UnitSquareMesh(9, 11), fd.UnitSquareMesh(12, 8, diagonal="right")
    options = {
        "mass_ksp_max_it": 1,
        "direct_ksp_type": "cg",
        "direct_pc_type": "none",
        "direct_ksp_max_it": 1,
    }
    target = at_rest(squares[1])
    with petsc_options(**options):
        refused("solve failed.*-balanced_adapt_", noise(squares[0]), target, "galerkin")
    assert max(map(largest, target)) == 0


def test_an_unknown_tag_on_periodic_meshes():
    meshes = [fd.PeriodicUnitSquareMesh(n, 4, direction="x") for n in (4, 5)]
    refused("tag 99", noise(meshes[0]), meshes[1], open_boundaries=[99])


def test_diagnostics_refuse_what_they_cannot_measure(squares):
    (u, _), (_, eta) = map(smooth, squares)
    with pytest.raises(ba.TransferError, match="different meshes"):
        ba.imbalance(u, eta, f=1)
    with pytest.raises(ba.TransferError, match="no gradient"):
        ba.imbalance(u, fd.Function(fd.FunctionSpace(squares[0], "DG", 0)), f=1)


def test_a_mixed_spaces_mesh_is_named_as_the_cause(squares):
    state, spaces = smooth(squares[0]), [each.function_space() for each in smooth(squares[1])]
    mesh = (spaces[0] * spaces[1]).mesh()
    with pytest.raises(ba.TransferError, match=r"mixed space.*unique\(\)"):
        ba.transfer(state, mesh)
    assert ba.transfer(state, mesh.unique())[1].function_space() == spaces[1]


@pytest.mark.any_ranks
@pytest.mark.parametrize("direction", ["x", "both"])
@pytest.mark.parametrize("angle", [0.3, np.pi / 4])
def test_a_turned_periodic_mesh_is_named_as_the_cause(direction, angle):
    meshes = [fd.PeriodicUnitSquareMesh(n, 5, direction=direction) for n in (4, 6)]
    for mesh in meshes:
        points = mesh.coordinates.dat.data.view(complex)
        points *= np.exp(1j * angle)
    with pytest.raises(ba.TransferError, match="periods of a mesh do not run along x and y"):
        ba.transfer(smooth(meshes[0]), meshes[1])
