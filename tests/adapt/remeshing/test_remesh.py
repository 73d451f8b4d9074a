"""The remesher keeps tags and coasts, in any units."""

import firedrake as fd
import numpy as np
import pytest
from adapting import hump, tagged_square, uniform
from support import ISLANDS, carved

import balanced_adapt as ba
from balanced_adapt.adapt.remeshing import passes
from balanced_adapt.base.fem.cells import cell_count
from balanced_adapt.base.fem.meshes import build_mesh
from balanced_adapt.cli.sea import basin


@pytest.mark.parametrize(("scale", "origin"), [(1e-3, 0), (1, 0), (1e6, 7e6)])
def test_any_units_need_no_tuning(scale, origin):
    mesh = fd.SquareMesh(20, 20, scale)
    mesh.coordinates.dat.data[:] += origin
    new = ba.remesh(mesh, ba.hessian_metric(hump(mesh, scale, origin), 1500))
    assert 1200 < cell_count(new) < 2200
    central = abs((new.coordinates.dat.data_ro - origin) / scale - 0.5).max(axis=1) < 0.25
    assert central.mean() > 0.45


def test_an_isotropic_metric_goes_to_mmg_as_sizes_for_about_a_tenth_more_error(monkeypatch):
    mesh, errors = fd.UnitSquareMesh(30, 30), []
    metric = ba.hessian_metric(hump(mesh), 3000, max_aspect=1)
    for _ in range(2):
        new = ba.remesh(mesh, metric)
        assert cell_count(new) == pytest.approx(3000, rel=0.15)
        linear = fd.Function(fd.FunctionSpace(new, "CG", 1)).interpolate(hump(new))
        errors.append(fd.errornorm(hump(new), linear) * cell_count(new))
        monkeypatch.setattr(passes, "is_isotropic", lambda _: False)
    assert errors[1] != errors[0] < 1.1 * errors[1]


@pytest.mark.any_ranks
def test_boundary_and_interior_tags_survive():
    mesh, one = build_mesh(tagged_square()), fd.Constant(1)
    for size in (0.03, 0.4, 0.07):
        mesh = ba.remesh(mesh, uniform(mesh, size))
        measures = fd.ds(0), fd.ds(7), fd.dS(50), fd.dx(3), fd.dx(11), fd.ds
        found = [fd.assemble(one * measure(domain=mesh)) for measure in measures]
        assert found == pytest.approx([0.5, 0.75, 0.25, 0.375, 0.625, 4], rel=1e-13, abs=0)


def test_every_coast_vertex_survives_exactly():
    whole = basin()
    mesh = build_mesh(whole)
    for size in (12e3, 200e3):
        mesh = ba.remesh(mesh, uniform(mesh, size))
        assert set(map(tuple, whole.vertices[whole.edges[:, 0]])) <= set(
            map(tuple, mesh.coordinates.dat.data_ro)
        )
        assert fd.assemble(1 * fd.dx(mesh)) == pytest.approx(
            abs(whole.signed_areas()).sum(), rel=1e-14
        )
    simpler = ba.remesh(mesh, uniform(mesh, 200e3), coast_tolerance=2e4)
    assert cell_count(simpler) < cell_count(mesh) / 2


@pytest.mark.parametrize(
    "land", [ISLANDS, [(0.4, 0, 0.6, 1)], [(0.2, 0.2, 0.4, 0.4), (0.4, 0.4, 0.6, 0.6)]]
)
def test_awkward_outlines_are_remeshed(land):
    mesh = carved(10, 10, land)
    new = ba.remesh(mesh, uniform(mesh, 0.04))
    for measure in (fd.dx, fd.ds):
        assert fd.assemble(1 * measure(new)) == pytest.approx(
            fd.assemble(1 * measure(mesh)), rel=1e-13
        )


@pytest.mark.any_ranks
def test_dangerous_metrics_never_reach_mmg(squares):
    mesh, metric = squares[0], uniform(squares[0], 1e-5)
    with pytest.raises(ba.TransferError, match=r"2.31e\+10 cells.*5,000,000"):
        ba.remesh(mesh, metric)
    metric.dat.data[:] = np.diag([1e16, 1e-16])
    with pytest.raises(ba.TransferError, match="above the limit"):
        ba.remesh(mesh, metric)
    with pytest.raises(ba.TransferError, match="positive definite"):
        ba.remesh(mesh, metric.assign(-metric))
    with pytest.raises(ba.TransferError, match="another mesh"):
        ba.remesh(squares[1], metric)
