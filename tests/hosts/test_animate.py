"""`remesh` and `transfer` take what Animate's own functions take."""

import importlib

import firedrake as fd
import numpy as np
import pytest
from support import gap, needs_mmg, passed_on_ranks

import balanced_adapt as ba
from balanced_adapt.adapt.remeshing import parts
from balanced_adapt.base.fem.cells import cell_count

animate = pytest.importorskip("animate", reason="Animate is not installed")
study = importlib.import_module("benchmarks.studies.beside_animate")


def uniform(mesh, sizes, **parameters):
    metric = animate.RiemannianMetric(mesh)
    metric.interpolate(fd.diag(fd.Constant([each**-2 for each in sizes])))
    metric.set_parameters({"dm_plex_metric": parameters})
    return metric


@pytest.mark.parametrize(
    ("sizes", "limit", "limited"),
    [
        ((0.02, 0.02), {"h_min": 0.1}, (0.1, 0.1)),
        ((0.3, 0.3), {"h_max": 0.05}, (0.05, 0.05)),
        ((0.03, 0.3), {"a_max": 2.0}, (0.03, 0.06)),
    ],
)
def test_the_limits_hold_and_the_metric_stays_as_it_was(sizes, limit, limited):
    mesh = fd.UnitSquareMesh(10, 10)
    right = cell_count(ba.remesh(mesh, uniform(mesh, limited)))
    metric = uniform(mesh, sizes, **limit)
    before = metric.copy(deepcopy=True)
    assert cell_count(ba.remesh(mesh, metric)) == pytest.approx(right, rel=0.05)
    assert gap(metric, before) == 0


def test_each_of_several_metrics_keeps_to_its_own_limits():
    mesh = fd.UnitSquareMesh(10, 10)
    first, second = uniform(mesh, (0.05, 0.3)), uniform(mesh, (0.3, 0.001), h_min=0.05)
    right = cell_count(ba.remesh(mesh, uniform(mesh, (0.05, 0.05))))
    new = ba.remesh(mesh, first, second, name="both", serialise=True)
    assert new.name == "both" and cell_count(new) == pytest.approx(right, rel=0.05)


def test_the_other_parameters_act():
    cells = study.counts(ba.remesh)
    assert cells["gradation_factor 1.1"] > 1.5 * cells["none"]
    assert cells["h_min that varies"] < 0.8 * cells["none"]
    assert 1.5 * cells["none"] < cells["h_max on one side"] < cells["h_max that varies"]
    assert cells["no_insert"] == 800


@needs_mmg
def test_the_numbers_of_cells_are_animates():
    assert study.counts(ba.remesh) == pytest.approx(study.counts(animate.adapt), rel=0.15)


def test_the_switches_forbid_changes_or_are_refused(monkeypatch):
    def sorted_points(mesh, on_coast=False):
        points = mesh.coordinates.dat.data_ro
        return np.unique(points[np.isin(points, (0, 1)).any(axis=1) | ~np.bool(on_coast)], axis=0)

    mesh = fd.UnitSquareMesh(5, 5)
    frozen = dict.fromkeys(["no_insert", "no_move", "no_swap", "no_surf"])
    same = ba.remesh(mesh, uniform(mesh, (0.02, 0.1), **frozen))
    assert np.array_equal(sorted_points(same), sorted_points(mesh))
    inner = ba.remesh(mesh, uniform(mesh, (0.05, 0.05), no_surf=None))
    assert np.array_equal(sorted_points(inner, True), sorted_points(mesh, True))
    assert cell_count(inner) > 2 * cell_count(mesh)
    monkeypatch.setattr(parts, "ONE_PART", 100)
    metric = uniform(mesh, (0.05, 0.05), no_swap=None)
    with pytest.raises(ba.TransferError, match="no_swap.*need a planar mesh without periods"):
        ba.remesh(mesh, metric)


def test_limits_that_contradict_each_other_are_refused():
    mesh = fd.UnitSquareMesh(3, 3)
    metric = uniform(mesh, (0.1, 0.1), h_min=fd.Constant(0.2), h_max=fd.Constant(0.1))
    with pytest.raises(ba.TransferError, match="limits cannot hold.*h_max"):
        ba.remesh(mesh, metric)


def test_tetrahedra_go_to_animate():
    metric = uniform(cube := fd.UnitCubeMesh(2, 2, 2), (0.25,) * 3)
    with pytest.raises(ba.TransferError, match="Animate, which has no keep"):
        ba.remesh(cube, metric, keep=True)
    if needs_mmg.args[0]:
        with pytest.raises(ba.TransferError, match="Build the source stack"):
            ba.remesh(cube, metric)
    else:
        assert ba.remesh(cube, metric, name="finer").num_cells() > 200


def curved(mesh):
    return fd.Mesh(fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)).interpolate(mesh.coordinates))


@pytest.mark.parametrize(
    ("family", "degree", "shaped"),
    [("CR", 1, None), ("KMV", 2, None), ("CG", 12, None), ("CG", 1, curved)],
)
def test_what_we_do_not_take_goes_to_firedrake(squares, family, degree, shaped):
    meshes = list(map(shaped, squares)) if shaped else squares
    old, new = (fd.FunctionSpace(mesh, family, degree) for mesh in meshes)
    source = fd.Function(old).interpolate(fd.exp(fd.SpatialCoordinate(meshes[0])[0]))
    assert gap(*(x.transfer(source, new, "interpolate") for x in (ba, animate))) < 1e-12
    with pytest.raises(ba.TransferError):
        ba.transfer(source, new, "galerkin")


def test_a_bounded_cofunction_gets_animates_adjoint(squares):
    old, new = (fd.FunctionSpace(mesh, "CG", 1) for mesh in squares)
    seed = fd.assemble(fd.exp(fd.SpatialCoordinate(squares[0])[0]) * fd.TestFunction(old) * fd.dx)
    with pytest.warns(ba.TransferWarning, match="lumps the mass matrix"):
        ours = ba.transfer(seed, new.dual(), bounded=True)
    assert gap(ours, animate.transfer(seed, fd.Cofunction(new.dual()), bounded=True)) < 1e-7


@pytest.mark.alone
def test_on_two_ranks():
    assert passed_on_ranks(2, __file__, "-k", "limits_hold or several or parameters_act") == 5
