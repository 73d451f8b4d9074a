"""What the ranks work out together is what one would from all the rows."""

import firedrake as fd
import numpy as np
import pytest

from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.meshes import piece_from
from balanced_adapt.base.pieces.exchange import Names, Rows, numbered, share
from balanced_adapt.base.pieces.partition import bisected

pytestmark = pytest.mark.any_ranks
COMM = fd.COMM_WORLD
TABLE = np.random.default_rng(0).integers(12, size=(500, 3))
MINE = share(len(TABLE), COMM.rank, max(COMM.size - 1, 1))  # the last rank has no rows


@pytest.mark.parametrize("how", [np.add, np.minimum, np.maximum])
def test_entries_of_one_name_are_reduced(how):
    names, values = TABLE[:, 0] << 35, TABLE[:, 1] - 6
    expected = [how.reduce(values[names == name]) for name in names[MINE]]
    assert Names(COMM, names[MINE]).reduce(how, values[MINE]).tolist() == expected


def test_rows_are_numbered_in_order_and_found_again():
    distinct, expected = np.unique(TABLE, axis=0, return_inverse=True)
    numbers = numbered(COMM, *TABLE[MINE].T)
    held = (rows := Rows(COMM, numbers)).put(TABLE[MINE])
    fetched, whole = rows.get(held), np.concatenate(COMM.allgather(held))
    assert np.array_equal(numbers, expected[MINE]) and np.array_equal(fetched, TABLE[MINE])
    assert np.array_equal(whole, distinct) and len(held) <= len(distinct) // COMM.size + 1


@pytest.mark.parametrize("count", [2, 7])
def test_parts_have_equal_weights_and_short_cuts(count):
    mesh = fd.RectangleMesh(40, 40, 1, 100)
    points = mesh.coordinates.dat.data
    points += 1e-3 * np.sin(50 * points[:, ::-1])
    piece = piece_from(Cells.of(mesh))
    weights = np.ceil(100 * piece.centres()[:, 0] ** 4)
    parts = bisected(piece, weights, count)
    totals = COMM.allreduce(np.bincount(parts, weights, count))
    assert totals == pytest.approx(totals.mean(), rel=0.02)
    cut_sides = Names(COMM, piece.side_names()).differ(parts[:, None])
    assert COMM.allreduce(cut_sides.sum()) / 2 < 70 * np.sqrt(count)
