"""Depths that are far finer than the mesh, or cover far more than it."""

import firedrake as fd
import numpy as np
import pytest
import seas
from netCDF4 import Dataset

import balanced_adapt as ba
from balanced_adapt.files.depths import grid, soundings, table
from balanced_adapt.files.depths.survey import open_depths
from balanced_adapt.files.levels import BedValues, DepthChoices
from balanced_adapt.files.text import pieces


def mesh_at(folder, degrees):
    text = "EPSG:4326\n2 4\n" + "".join(f"{n} {x} {y} 1\n" for n, (x, y) in enumerate(degrees, 1))
    return ba.read_mesh(seas.save(folder / "mesh", text + "1 3 1 2 3\n2 3 1 3 4\n"))


@pytest.mark.parametrize("first", [-180, 0])
@pytest.mark.parametrize("lon", [0, 180, -70])
def test_a_window_of_a_global_grid_across_any_seam(tmp_path, first, lon):
    """The file claims 7 GB, and holds only the chunks near the mesh."""
    x, y = first + (np.arange(86400) + 0.5) / 240, -90 + (np.arange(43200) + 0.5) / 240
    east = (x - lon + 180) % 360 - 180
    with Dataset(tmp_path / "world", "w") as dataset:
        for name, values in (("lon", x), ("lat", y)):
            dataset.createVariable(name, "f8", dataset.createDimension(name, len(values)))[:] = (
                values
            )
        heights = dataset.createVariable("elevation", "i2", ("lat", "lon"), chunksizes=(99, 99))
        for column in np.flatnonzero(abs(east) < 0.12):
            heights[33560:33640, column] = np.round(-500 - 2400 * east[column])
    corners = [(lon - 0.1, 49.9), (lon + 0.1, 49.9), (lon + 0.1, 50.1), (lon - 0.1, 50.1)]
    mesh = mesh_at(tmp_path, corners)
    depths = ba.read_depth(tmp_path / "world")(mesh).dat.data_ro
    assert depths == pytest.approx(
        500 + 240 * np.sign(mesh.coordinates.dat.data_ro[:, 0]), rel=3e-3
    )


def test_a_grid_around_the_pole(tmp_path):
    lon, lat = np.arange(0.0, 360, 5), np.arange(-90, 90.1, 0.25)
    heights = np.broadcast_to(-100 - 100 * (90 - lat[:, None]) ** 2, (len(lat), len(lon)))
    axes = {"lon": ("lon", lon, {}), "lat": ("lat", lat, {})}
    seas.save(tmp_path / "world", seas.netcdf(axes | {"z": ("lat lon", heights, {})}))
    mesh = mesh_at(tmp_path, [(0, 87), (90, 87), (180, 87), (270, 87)])
    mean = ba.volume(ba.read_depth(tmp_path / "world")(mesh)) / fd.assemble(1 * fd.dx(mesh))
    assert mean == pytest.approx(400, rel=0.01)


@pytest.mark.parametrize("stage", ["neither", "squares", "bins"])
def test_ripples_finer_than_the_mesh_are_averaged(tmp_path, monkeypatch, stage):
    """Every vertex lies on a crest, so that sampling would be 10 m off."""
    monkeypatch.setattr(grid, "_STRIP", 3000)
    if stage == "squares":
        monkeypatch.setattr(grid, "_MOST_POINTS", 121**2 / 15)
    if stage == "bins":
        monkeypatch.setattr(soundings, "_KEPT_WHOLE", 1000)
        monkeypatch.setattr(soundings, "_TILES", 16)
    axis = np.arange(-10, 111) * 10.0
    depths = 50 + 0.02 * axis + 10 * np.cos(np.pi * axis[:, None] / 10)
    axes = {name: (name, axis, {}) for name in "xy"}
    seas.save(tmp_path / "grid", seas.netcdf(axes | {"depth": ("y x", depths, {})}))
    mesh = fd.SquareMesh(2, 2, 1e3)
    found = ba.read_depth(tmp_path / "grid")(mesh).dat.data_ro
    assert found == pytest.approx(50 + 0.02 * mesh.coordinates.dat.data_ro[:, 0], abs=0.5)


def test_bins_are_small_where_cells_are():
    random = np.random.default_rng(0)
    points, centres = random.random((10**6, 2)), 0.05 * random.random((2000, 2))
    kept, depths = soundings.thinned(
        points, points @ [3, 4], centres, np.array([[0, 0], [1, 1]]), 0
    )
    assert depths == pytest.approx(kept @ [3, 4]) and len(kept) < 80_000
    assert (kept < 0.05).all(axis=1).sum() > 0.9 * (points < 0.05).all(axis=1).sum()


def test_a_table_is_the_same_in_pieces(tmp_path, monkeypatch):
    text = seas.table("x;y;depth", separator=";", more=["1,500;2;3", "", "7;8;", "Sum;1;2"])
    path = seas.save(tmp_path / "table", text.replace(".", ","))
    whole = open_depths(path, DepthChoices())
    monkeypatch.setattr(table, "pieces", lambda path: pieces(path, 60))
    parts = open_depths(path, DepthChoices())
    assert whole.points[-1].tolist() == [1.5, 2] and len(whole.points) == 145
    assert (parts.points.tolist(), parts.remarks) == (whole.points.tolist(), whole.remarks)


def test_999_is_a_depth_where_the_sea_is_that_deep():
    assert BedValues(np.array([950, 999, 1040]), "down").known().tolist() == [950, 999, 1040]
    assert np.isnan(BedValues(np.array([95, 999, 104]), "down").known()[1])
    assert np.isnan(BedValues(np.array([950, -999, 1040]), "down").known()[1])
