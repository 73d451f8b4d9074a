"""A simplified coast never crosses itself, nor moves further than was asked."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from adapting import Clock, uniform
from support import gathered, other_coast, real

import balanced_adapt as ba
from balanced_adapt.adapt.remeshing import coast, parts
from balanced_adapt.adapt.remeshing.outline import Outline
from balanced_adapt.base.fem.meshes import build_mesh
from balanced_adapt.base.geometry.polygons import cross
from balanced_adapt.base.geometry.triangulation import edge_keys
from balanced_adapt.base.pieces.listing import piece_of
from balanced_adapt.shallow_water.model import at_rest


def spit_and_islet():
    """A winding wall of land 100 m wide, and an island of one cell, in a sea of 8 by 3 km."""
    whole = gathered(fd.RectangleMesh(80, 30, 8e3, 3e3))
    x, y = whole.vertices[whole.triangles].mean(axis=1).T
    wet = ~((x < 6e3) & (abs(y - 1550) < 50)) & ~((abs(x - 7050) < 50) & (abs(y - 550) < 50))
    x, y = whole.vertices.T
    bent = np.column_stack([x, y + 300 * np.sin(x / 400) * np.sin(np.pi * y / 3e3)])
    on_cells = np.isin(edge_keys(whole.edges), edge_keys(whole.sides()[np.repeat(wet, 3)]))
    tags = {"edges": whole.edges[on_cells], "edge_tags": whole.edge_tags[on_cells]}
    cells = {"triangles": whole.triangles[wet], "cell_tags": whole.cell_tags[wet]}
    return build_mesh(replace(whole, vertices=bent, **cells, **tags))


def farthest(edges, others):
    """From points along the first edges to the nearest of the others."""
    start, along = others[:, 0], others[:, 1] - others[:, 0]
    gaps = []
    for share in (0, 0.25, 0.5, 0.75):
        offsets = ((1 - share) * edges[:, 0] + share * edges[:, 1])[:, None] - start
        shares = ((offsets * along).sum(axis=2) / (along**2).sum(axis=1)).clip(0, 1)
        gaps.append(np.linalg.norm(offsets - shares[..., None] * along, axis=2).min(axis=1))
    return np.max(gaps)


def crossings(edges):
    a, b = edges[:, None, 0], edges[:, None, 1]
    sides = [cross(b - a, edges[:, end] - a) for end in (0, 1)]
    straddles = (sides[0] * sides[1] < 0) & (np.minimum(*map(abs, sides)) > 1e-3)
    return (straddles & straddles.T).sum()


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("spit", 30),
        pytest.param("spit", 200, marks=pytest.mark.any_ranks),
        ("spit", 5e3),
        ("north_sea.msh", 1e4),
        ("north_sea.msh", 1e5),
    ],
)
@pytest.mark.parametrize("one_part", [parts.ONE_PART, 1500])
def test_a_simpler_coast_is_sound_and_near(monkeypatch, name, tolerance, one_part):
    monkeypatch.setattr(parts, "ONE_PART", one_part)
    mesh = spit_and_islet() if name == "spit" else ba.read_mesh(real(name))
    size = np.ptp(gathered(mesh).vertices, axis=0).max() / 15
    metric = fd.Function(fd.TensorFunctionSpace(mesh, "CG", 1)).interpolate(
        fd.Identity(2) / size**2
    )
    old, new = (gathered(x) for x in (mesh, ba.remesh(mesh, metric, coast_tolerance=tolerance)))
    before, after = (each.vertices[each.boundary()] for each in (old, new))
    assert crossings(after) == 0
    assert 0 < max(farthest(before, after), farthest(after, before)) <= tolerance
    corners = [Outline(piece_of(fd.COMM_SELF, x)).is_corner.sum() for x in (old, new)]
    assert corners[1] < 0.7 * corners[0]
    assert set(new.edge_tags) == set(old.edge_tags)
    islands = [len(x.triangles) + len(x.boundary()) - 2 * len(x.vertices) for x in (old, new)]
    assert islands[0] == islands[1]


@pytest.mark.parametrize("roughness", [0, 1])
def test_the_work_on_a_straight_coast_grows_far_more_slowly_than_the_square(monkeypatch, roughness):
    filling, corners = coast._filling, []

    def counted(points, vertex, ring):
        corners[-1] += len(ring)
        return filling(points, vertex, ring)

    monkeypatch.setattr(coast, "_filling", counted)
    for columns in (70, 280):
        mesh = fd.RectangleMesh(columns, 6, 100.0 * columns, 600.0)
        places = mesh.coordinates.dat.data
        places += roughness * np.random.default_rng(0).uniform(-1, 1, places.shape)
        corners.append(0)
        new = ba.remesh(mesh, uniform(mesh, 400), coast_tolerance=10.0)
        assert len(gathered(new).boundary()) < columns
    assert corners[1] < 4**1.5 * corners[0]  # halving the coast again and again costs n log n


@other_coast
@pytest.mark.parametrize("in_model", [False, True])
def test_gauges_on_the_shore_stay_in_the_water(in_model):
    mesh = fd.UnitDiskMesh(4)
    mesh.coordinates.dat.data[:] = 1e5 * mesh.coordinates.dat.data_ro + [512345.6, 6123456.7]
    whole = gathered(mesh)
    gauges = np.round([0.6, 0.4] @ whole.vertices[whole.boundary()[::11]], 1)
    model = Clock(at_rest(mesh))
    model.gauges = gauges if in_model else []

    def dry(**options):
        metric = {"metric": lambda _: uniform(mesh, 2e4), "coast_tolerance": 1e4}
        (last,) = ba.adaptive_loop(model, 1, 1.0, **metric, **options)
        new = last.fields[0].function_space().mesh()
        return sum(new.locate_cell(each, 1e-3) is None for each in gauges)

    assert dry(gauges=[] if in_model else gauges) == 0
    model.gauges = []
    assert dry() > len(gauges) / 2
