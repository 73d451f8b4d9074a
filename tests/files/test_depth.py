"""Depths from a table reach each mesh by projection."""

import firedrake as fd
import numpy as np
import pytest
from support import carved, gap

import balanced_adapt as ba
from balanced_adapt.files.depths import soundings

pytestmark = pytest.mark.any_ranks


def saved(folder, rows):
    if fd.COMM_WORLD.rank == 0:
        np.savetxt(folder / "depth.csv", rows, delimiter=",", header="x,y,depth", comments="")
    return folder / "depth.csv"


def test_depths_are_linear_between_points_and_nearest_beyond(shared_path):
    path = saved(shared_path, [(-1, -1, -15), (0.75, -1, 20), (0.75, 2, 20), (-1, 2, -15)])
    mesh, source = carved(8, 8), ba.read_depth(path, min_depth=7.5)
    with pytest.warns(ba.TransferWarning, match="covers only 75%"):
        depth, x = source(mesh), fd.SpatialCoordinate(mesh)[0]
    expected = fd.Function(depth.function_space()).interpolate(
        fd.max_value(7.5, fd.min_value(5 + 20 * x, 20))
    )
    assert gap(depth, expected) < 1e-13
    assert ba.volume(source(carved(3, 5, jitter=0.2))) == pytest.approx(14.53125, rel=1e-14, abs=0)
    mesh.coordinates.dat.data[:] += 1e5
    with pytest.raises(ba.TransferError, match="do not overlap the mesh"):
        source(mesh)


@pytest.mark.parametrize("gridded", [False, True])
def test_every_mesh_holds_the_same_water(shared_path, squares, gridded):
    """The points are finer than either mesh, reach neither's coast, and some are on land."""
    random = np.random.default_rng(0)
    points = np.mgrid[:20, :20].reshape(2, -1).T / 19 if gridded else random.random((400, 2))
    rows = np.column_stack([0.1 + 0.7 * points, random.uniform(-20, 100, 400)])
    with pytest.warns(ba.TransferWarning, match="covers only 5.%"):
        first, second = map(ba.read_depth(saved(shared_path, rows), min_depth=1), squares)
    assert ba.volume(first) == pytest.approx(ba.volume(second), rel=1e-12)
    assert (first.dat.data_ro >= 1).all() and (first.dat.data_ro <= 100).all()


def test_a_table_in_other_units_is_refused(shared_path):
    mesh = fd.RectangleMesh(3, 3, 5e5, 5e5, originX=-5e5, originY=-5e5)
    with pytest.raises(ba.TransferError, match="do not overlap the mesh"):
        ba.read_depth(saved(shared_path, [(2, 52, 30), (4, 52, 40), (3, 55, 50)]))(mesh)


def test_land_is_flooded_with_a_word_and_kept_on_request(shared_path, monkeypatch):
    monkeypatch.setattr(soundings, "_KEPT_WHOLE", 100)
    points = np.mgrid[:60, :60].reshape(2, -1).T / 59
    path, mesh = saved(shared_path, np.c_[points, 6 - 10 * points[:, 0]]), carved(4, 4)
    # The first dry sounding lies at x = 36 / 59.
    with pytest.warns(ba.TransferWarning, match="39% of the mesh is land.*min_depth"):
        assert ba.volume(ba.read_depth(path)(mesh)) == pytest.approx(2.25, rel=0.01)
    assert ba.volume(ba.read_depth(path, min_depth=-100)(mesh)) == pytest.approx(1, rel=0.01)
