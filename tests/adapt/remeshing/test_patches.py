"""A mesh that is remeshed in parts keeps all that one part keeps, on any number of ranks."""

from dataclasses import astuple

import firedrake as fd
import numpy as np
import pytest
from adapting import hump, tagged_square, uniform
from support import gathered, geostrophic, real

import balanced_adapt as ba
from balanced_adapt.adapt.remeshing import mmg, parts, passes
from balanced_adapt.base.fem.cells import cell_count
from balanced_adapt.base.fem.fields import mesh_of
from balanced_adapt.base.fem.meshes import build_mesh
from balanced_adapt.base.geometry.triangulation import signed_areas
from balanced_adapt.shallow_water.model import at_rest

pytestmark = pytest.mark.any_ranks
COMM = fd.COMM_WORLD


@pytest.fixture
def patches(monkeypatch):
    """Makes parts of a few hundred cells. Lists the old and new cells of this rank's patches."""
    monkeypatch.setattr(parts, "ONE_PART", 1500)
    sizes, run = [], passes.run_mmg

    def counted(mesh, *rest, **options):
        result = run(mesh, *rest, **options)
        sizes.append((len(mesh.triangles), len(result[0].triangles)))
        return result

    monkeypatch.setattr(passes, "run_mmg", counted)
    return sizes


def in_one_part(*arguments, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(parts, "ONE_PART", np.inf)
        return ba.remesh(*arguments, **options)


def are_same(first, second):
    return all(map(np.array_equal, astuple(gathered(first)), astuple(gathered(second))))


def imbalance(count):
    return max(COMM.allgather(count)) * COMM.size / COMM.allreduce(count)


def measures(whole):
    """The area of each region, the length of each tag, and that of the coast."""
    areas = whole.signed_areas()
    tagged, coast = (
        np.hypot(*np.diff(whole.vertices[x], axis=1)[:, 0].T)
        for x in (whole.edges, whole.boundary())
    )
    return {
        **{("area", x): areas[whole.cell_tags == x].sum() for x in set(whole.cell_tags)},
        **{("length", x): tagged[whole.edge_tags == x].sum() for x in set(whole.edge_tags)},
        "coast": coast.sum(),
    }


def bends(whole):
    edges = whole.boundary()
    following = dict(edges.tolist())
    turns = whole.vertices[[(a, b, following[b]) for a, b in edges.tolist()]]
    sides = np.linalg.norm(np.diff(turns, axis=1), axis=2).prod(axis=1)
    return set(map(tuple, turns[abs(signed_areas(turns)) > 1e-6 * sides, 1]))


def shapes(whole):
    """One for an equilateral cell."""
    corners = whole.vertices[whole.triangles]
    squares = ((corners - np.roll(corners, 1, axis=1)) ** 2).sum(axis=(1, 2))
    return 4 * 3**0.5 * whole.signed_areas() / squares


def across(mesh):
    """A hump that fills the mesh's box."""
    vertices = gathered(mesh).vertices
    return hump(mesh, np.ptp(vertices, axis=0).max(), vertices.min())


@pytest.mark.parametrize("name", ["north_sea.msh", "lagoon.msh"])
def test_a_real_sea_keeps_its_coast_tags_and_budget(patches, name):
    mesh = ba.read_mesh(real(name))
    metric = ba.hessian_metric(across(mesh), 16_000)
    new = ba.remesh(mesh, metric)
    assert max(COMM.allgather(np.max(patches, initial=0))) < cell_count(new) / 3
    before, after, whole = map(gathered, (mesh, new, in_one_part(mesh, metric)))
    assert measures(after) == pytest.approx(measures(before), rel=1e-11)
    assert bends(before) <= set(map(tuple, after.vertices))
    assert cell_count(new) == pytest.approx(16_000, rel=0.15)
    assert shapes(after).mean() > 0.97 * shapes(whole).mean()
    assert imbalance(new.cell_set.size) < 1.02
    assert are_same(new, ba.remesh(mesh, metric))


def test_one_part_is_the_same_on_any_ranks():
    meshes = [fd.UnitSquareMesh(12, 13, comm=comm) for comm in (COMM, fd.COMM_SELF)]
    assert are_same(*(ba.remesh(x, ba.hessian_metric(hump(x), 2000)) for x in meshes))


@pytest.mark.skipif(COMM.size > 4, reason="more ranks make smaller parts")
def test_parts_are_the_same_on_up_to_four_ranks(patches):
    meshes = [fd.UnitSquareMesh(12, 13, comm=comm) for comm in (COMM, fd.COMM_SELF)]
    assert are_same(*(ba.remesh(x, ba.hessian_metric(hump(x), 2500)) for x in meshes))


def test_parts_lose_no_accuracy_and_leave_no_poor_cell(patches):
    mesh = fd.UnitSquareMesh(50, 50)
    metric, errors = ba.hessian_metric(hump(mesh), 8000), []
    for new in (ba.remesh(mesh, metric), in_one_part(mesh, metric)):
        linear = fd.Function(fd.FunctionSpace(new, "CG", 1)).interpolate(hump(new))
        errors.append(fd.errornorm(hump(new), linear) * cell_count(new))
    assert errors[0] == pytest.approx(errors[1], rel=0.03)

    metric = uniform(mesh, 0.012)
    worst = shapes(gathered(in_one_part(mesh, metric))).min()
    assert shapes(gathered(ba.remesh(mesh, metric))).min() > 0.8 * worst


def test_the_cuts_would_show_without_further_passes(patches, monkeypatch):
    mesh = fd.UnitSquareMesh(80, 80)
    assert shapes(gathered(ba.remesh(mesh, uniform(mesh, 0.1)))).min() > 0.55
    monkeypatch.setattr(passes, "_PASSES", 1)
    with pytest.warns(ba.TransferWarning, match="kept their old sizes"):
        assert shapes(gathered(ba.remesh(mesh, uniform(mesh, 0.1)))).min() < 0.3


def test_new_cells_in_one_old_cell_are_shared_out(patches, monkeypatch):
    mesh = fd.UnitSquareMesh(6, 6)
    x, y = fd.SpatialCoordinate(mesh)
    metric = uniform(mesh, 1)
    metric.interpolate(fd.Identity(2) / fd.conditional(x + y < 0.2, 0.002, 0.1) ** 2)
    new = ba.remesh(mesh, metric)
    centres = (whole := gathered(new)).vertices[whole.triangles].mean(axis=1)
    assert (centres.sum(axis=1) < 1 / 4).mean() > 0.9
    assert imbalance(new.cell_set.size) < 1.02
    patches.clear()
    monkeypatch.setattr(passes, "_PASSES", 1)  # of parts this small, the bands would be the most
    with pytest.warns(ba.TransferWarning, match="kept their old sizes"):
        ba.remesh(mesh, metric)
    assert imbalance(sum(made for _, made in patches)) < 1.3


def test_regions_and_inner_lines_cross_the_cuts(patches):
    mesh = build_mesh(whole := tagged_square())
    for size in (0.02, 0.3, 0.025):
        mesh = ba.remesh(mesh, uniform(mesh, size))
        assert measures(gathered(mesh)) == pytest.approx(measures(whole), rel=1e-13)
    assert COMM.allreduce(len(patches)) > 20


def test_sizes_grow_gently_across_the_cuts(patches):
    mesh = build_mesh(tagged_square())
    mesh = in_one_part(mesh, uniform(mesh, 0.03))
    metric = ba.hessian_metric(hump(mesh), 9000, max_size={3: 0.012})
    meshes = [gathered(each(mesh, metric)) for each in (ba.remesh, in_one_part)]
    largest, jumps = [], []
    for whole in meshes:
        areas, least = whole.signed_areas(), np.full(len(whole.vertices), np.inf)
        np.minimum.at(least, whole.triangles, areas[:, None])
        largest.append(areas[whole.cell_tags == 3].max())
        jumps.append((areas[:, None] / least[whole.triangles]).max())
    assert largest[0] < 1.3 * largest[1] < 4 * 0.012**2 and jumps[0] < 1.5 * jumps[1]


def test_a_mesh_in_parts_is_kept_and_limited(patches):
    mesh = fd.UnitSquareMesh(20, 20)
    mesh = ba.remesh(mesh, uniform(mesh, 0.025))
    assert ba.remesh(mesh, uniform(mesh, 0.025), keep=True) is mesh
    assert ba.remesh(mesh, uniform(mesh, 0.03), keep=True) is not mesh
    assert (
        2500
        < cell_count(ba.remesh(mesh, ba.hessian_metric(hump(mesh), 3000), max_cells=3000))
        <= 3000
    )


def test_an_extruded_mesh_keeps_its_layers(patches):
    plan = fd.UnitSquareMesh(10, 10)
    new = ba.remesh(fd.ExtrudedMesh(plan, 3, 2.0), uniform(plan, 0.03))
    assert new.layers == 4 and fd.assemble(1 * fd.dx(new)) == pytest.approx(6, rel=1e-12)
    assert COMM.allreduce(len(patches)) > 5


@pytest.mark.parametrize("direction", ["x", "both"])
@pytest.mark.parametrize("columns", [24, 48])
def test_seams_coarsen_and_refine(patches, direction, columns):
    mesh = fd.PeriodicRectangleMesh(columns, columns, 2.0, 1.0, direction=direction)
    for size in (0.2, 0.04):
        mesh = ba.remesh(mesh, uniform(mesh, size))
        whole, walls = gathered(mesh), 4 * (direction == "x")
        on_seam = np.count_nonzero(abs(whole.vertices[:, 0]) < 1e-12)
        assert on_seam - 1 == pytest.approx(1 / size, rel=0.3)
        assert [fd.assemble(1 * each(mesh)) for each in (fd.dx, fd.ds)] == pytest.approx([2, walls])
        assert shapes(whole).min() > 0.55
        assert np.ptp(whole.vertices, axis=0) == pytest.approx([2, 1], rel=1e-14)


def test_a_failure_on_one_patch_is_raised_on_every_rank(patches, monkeypatch):
    mesh, worker = fd.UnitSquareMesh(40, 40), mmg.worker

    def failing(*job):
        is_chosen = COMM.rank == COMM.size - 1 and len(patches) == 1
        return "it stopped early" if is_chosen else worker(*job)

    with monkeypatch.context() as patch, pytest.raises(ba.TransferError) as error:
        patch.setattr(mmg, "worker", failing)
        ba.remesh(mesh, uniform(mesh, 0.015))
    assert len(set(COMM.allgather(str(error.value)))) == 1 and "stopped early" in str(error.value)
    assert cell_count(ba.remesh(mesh, uniform(mesh, 0.1))) > 150


@pytest.mark.parametrize("is_periodic", [False, True])
def test_a_run_in_parts_resumes_bit_for_bit(patches, shared_path, is_periodic):
    mesh = (fd.PeriodicSquareMesh if is_periodic else fd.SquareMesh)(20, 20, 1e6)
    eta = hump(mesh, 1e6)
    u = at_rest(mesh)[0].assign(0.8 * geostrophic(eta, 1e-4, 9.81))

    def two_cycles(model):
        options = {"metric": lambda m: ba.hessian_metric(m.fields, 2500), "transfer": "balanced"}
        return list(ba.adaptive_loop(model, 2, 3600.0, **options))[-1]

    half = two_cycles(ba.ShallowWater((u, eta), f=1e-4, depth=50.0, dt=1800.0))
    ba.write_state(shared_path / "half.nc", half.fields, time=half.time, **half.transfer_options)
    state = ba.read_state(shared_path / "half.nc")
    resumed = ba.ShallowWater(state.fields, f=state.f, depth=state.depth, dt=1800, time=state.time)
    ends = [two_cycles(each).fields for each in (half, resumed)]
    assert cell_count(mesh_of(ends[0][0])) > 2000
    same = [np.array_equal(a.dat.data_ro, b.dat.data_ro) for a, b in zip(*ends, strict=True)]
    assert COMM.allreduce(all(same)) == COMM.size
