"""A mesh does not depend on how many came before it, and stands in for the one that it replaces."""

import firedrake as fd
import numpy as np
import pytest
from adapting import uniform
from support import gathered, untagged

import balanced_adapt as ba
from balanced_adapt.adapt.remeshing import parts
from balanced_adapt.base.fem.meshes import build_mesh
from benchmarks.decay import worst_cells
from demos.globes import RADIUS
from demos.seas import bell


def ragged_sea():
    """Cells of about 10 km, under a land mask in the shape of a flower."""
    whole = gathered(fd.SquareMesh(40, 40, 4e5))
    shifts = np.random.default_rng(1).uniform(-2500, 2500, whole.vertices.shape)
    vertices = whole.vertices + shifts - 2e5
    middles = vertices[whole.triangles].mean(axis=1) @ [1, 1j]
    is_wet = abs(middles) < 1.6e5 + 2.5e4 * np.sin(7 * np.angle(middles))
    used, triangles = np.unique(whole.triangles[is_wet], return_inverse=True)
    return build_mesh(untagged(vertices[used], triangles.reshape(-1, 3)))


@pytest.mark.parametrize("one_part", [parts.ONE_PART, 600])
@pytest.mark.slow
def test_no_slivers_grow_at_the_coast(monkeypatch, one_part):
    monkeypatch.setattr(parts, "ONE_PART", one_part)
    mesh, found = ragged_sea(), []
    first_shape = worst_cells(mesh)[1]
    for turn in range(60):
        centre = 1e5 * np.array([np.cos(0.37 * turn), np.sin(0.23 * turn)])
        hump = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(bell(mesh, centre, 3e4))
        mesh = ba.remesh(mesh, ba.hessian_metric(hump, 1200, min_size=5e3))
        found.append(worst_cells(mesh))
    edge, shape = np.min(found, axis=0)
    assert edge > 1e3 and shape > first_shape / 10


HALO = fd.DistributedMeshOverlapType.VERTEX, 2
OPTIONS = {"name": "sea", "distribution_parameters": {"overlap_type": HALO}}
MESHES = {
    "plane": (lambda: fd.UnitSquareMesh(6, 6, **OPTIONS), 0.1),
    "periodic": (lambda: fd.PeriodicUnitSquareMesh(6, 6, **OPTIONS), 0.1),
    "sphere": (lambda: fd.IcosahedralSphereMesh(RADIUS, 2, degree=2, **OPTIONS), RADIUS / 4),
}


def remeshed(mesh, size):
    shape = fd.Identity(mesh.geometric_dimension)
    metric = fd.Function(fd.TensorFunctionSpace(mesh, "CG", 1))
    return ba.remesh(mesh, metric.interpolate(shape / fd.Constant(size) ** 2))


@pytest.mark.any_ranks
@pytest.mark.parametrize("kind", MESHES)
def test_remeshed_meshes_keep_their_settings_and_share_a_checkpoint(shared_path, kind):
    make, size = MESHES[kind]
    old = make()
    old.tolerance = 1e-3
    first = remeshed(old, size)
    meshes = old, first, remeshed(first, 0.7 * size), remeshed(old, 1.3 * size)
    totals = []
    with fd.CheckpointFile(str(shared_path / "seas.h5"), "w") as file:
        for mesh in meshes:
            assert mesh.name.startswith("sea") and mesh.tolerance == 1e-3
            assert mesh._distribution_parameters["overlap_type"] == HALO
            field = fd.Function(fd.FunctionSpace(mesh, "DG", 1), name="dye")
            field.interpolate(fd.SpatialCoordinate(mesh)[0] ** 4)
            file.save_function(field)
            totals.append(fd.assemble(field * fd.dx))
    with fd.CheckpointFile(str(shared_path / "seas.h5"), "r") as file:
        loaded = [file.load_function(file.load_mesh(mesh.name), "dye") for mesh in meshes]
    assert [fd.assemble(each * fd.dx) for each in loaded] == pytest.approx(totals, rel=1e-12)
    assert len(set(totals)) == 4


def test_remeshed_layers_share_a_checkpoint(tmp_path):
    old = fd.ExtrudedMesh(plan := fd.UnitSquareMesh(4, 4), 2)
    meshes = [ba.remesh(old, uniform(plan, size)) for size in (0.2, 0.1)]
    with fd.CheckpointFile(str(tmp_path / "seas.h5"), "w") as file:
        for mesh in meshes:
            file.save_mesh(mesh)
    with fd.CheckpointFile(str(tmp_path / "seas.h5"), "r") as file:
        loaded = [file.load_mesh(mesh.name) for mesh in meshes]
    assert [x.num_cells() for x in loaded] == [x.num_cells() for x in meshes]
    assert [fd.assemble(1 * fd.dx(x)) for x in loaded] == pytest.approx([1, 1])
