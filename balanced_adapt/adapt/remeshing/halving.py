"""Halves the sides that Mmg may not: those of inner lines, and those that a cut may follow."""

import numpy as np
from mpi4py import MPI

from balanced_adapt.base.geometry.reference import SIDE_ENDS
from balanced_adapt.base.geometry.sphere import onto
from balanced_adapt.base.geometry.tensors import Tangents
from balanced_adapt.base.geometry.triangulation import edge_keys
from balanced_adapt.base.pieces.exchange import Names, numbered
from balanced_adapt.base.pieces.piece import BLANK, Piece, joined

from ..metrics.metric import too_many_cells
from .lengths import metric_of, squared_sides
from .outline import INNER

_LONGEST_CHORD = 0.3  # over the radius of a sphere, so that a chart barely distorts a cell


def halved(piece: Piece, longest: float, max_cells: float) -> Piece:
    """No side is left longer than this in the metric, nor one of an inner line than √2.

    Collective. New vertices have a metric, and zero for their further values.
    """
    comm = piece.comm
    finished: list[Piece] = []
    first = name = piece.unused_name()
    while True:
        limits = np.where(piece.labels[..., -1] == INNER, 2.0, longest**2)
        squares = squared_sides(piece.corners, metric_of(piece)).T
        if piece.radius:
            chords = np.linalg.norm(np.diff(piece.corners[:, SIDE_ENDS], axis=2)[:, :, 0], axis=2)
            limits = np.minimum(limits, squares * (_LONGEST_CHORD * piece.radius / chords) ** 2)
        cells, sides = np.nonzero(squares > 0.99 * limits)
        ends = np.sort(piece.names[cells[:, None], SIDE_ENDS[sides]])
        # Across a seam, the two cells of a side find lengths that differ by rounding.
        agreed = Names(comm, edge_keys(ends)).reduce(np.maximum, squares[cells, sides])
        is_long = agreed > limits[cells, sides]
        if not comm.allreduce(int(is_long.any())):
            return joined([*finished, piece])
        middles = np.full(squares.shape, -1)
        middles[cells[is_long], sides[is_long]] = name + numbered(comm, *ends[is_long].T)
        if (name := comm.allreduce(middles.max(initial=-1), MPI.MAX) + 1) > first + 2 * max_cells:
            raise too_many_cells("The new mesh would have", 2 * (name - first), max_cells)
        is_split = (middles >= 0).any(axis=1)
        finished.append(piece[~is_split])
        piece = _split(piece[is_split], middles[is_split], squares[is_split])


def _split(piece: Piece, middles: np.ndarray, squares: np.ndarray) -> Piece:
    """Split each side whose middle has a name, the longest first."""
    finished = []
    while (marked := (middles >= 0).any(axis=1)).any():
        finished.append(piece[~marked])
        longest = np.where(middles >= 0, squares, 0)[marked].argmax(axis=1)
        turns = (longest[:, None] + np.arange(3)) % 3
        piece = piece[marked].turned(turns)
        middles, squares = (np.take_along_axis(x[marked], turns, 1) for x in (middles, squares))
        piece = joined([_half(piece, middles[:, 0], corner) for corner in (1, 2)])
        middles = np.vstack([np.where(np.arange(3) == corner, middles, -1) for corner in (1, 2)])
        squares = np.vstack([squares, squares])
    return joined([*finished, piece])


def _half(piece: Piece, middles: np.ndarray, corner: int) -> Piece:
    """What is left of each cell when this corner moves to the middle of side 0."""
    half = piece.mapped(np.copy)
    half.names[:, corner], half.labels[:, 3 - corner] = middles, BLANK
    half.corners[:, corner] = onto((piece.corners[:, 1] + piece.corners[:, 2]) / 2, piece.radius)
    half.values[:, corner], tangents = 0, Tangents(half.corners[:, corner])
    ends = (tangents.along(metric_of(piece)[:, each].T) for each in (1, 2))
    metric_of(half)[:, corner] = tangents.in_space(_between(*ends)).T
    return half


def _between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The metric whose sizes are the mean of these two's, as Mmg takes it."""
    xx, xy, yy = _inverse((_root(_inverse(first)) + _root(_inverse(second))) / 2)
    return np.array([xx * xx + xy * xy, xy * (xx + yy), xy * xy + yy * yy])


def _inverse(tensors: np.ndarray) -> np.ndarray:
    xx, xy, yy = tensors
    return np.array([yy, -xy, xx]) / (xx * yy - xy * xy)


def _root(tensors: np.ndarray) -> np.ndarray:
    xx, xy, yy = tensors
    mean = np.sqrt(xx * yy - xy * xy)
    return np.array([xx + mean, xy, yy + mean]) / np.sqrt(xx + yy + 2 * mean)
