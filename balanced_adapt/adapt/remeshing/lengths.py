"""Cells measured in the metric, whose entries are the first of a piece's values."""

import numpy as np

from balanced_adapt.base.geometry.tensors import determinant, entry_count, squared_lengths
from balanced_adapt.base.geometry.triangulation import signed_areas
from balanced_adapt.base.pieces.piece import Piece

from ..metrics.metric import UNIT_AREA, expected_cells

_SUITS = 1.3  # the root mean square of the squared lengths; a new mesh has about 1.1
_FITS = 0.62, 1.45  # the lengths that Mmg leaves alone


def metric_of(piece: Piece) -> np.ndarray:
    return piece.values[..., : entry_count(piece.dimension)]


def squared_sides(corners: np.ndarray, tensors: np.ndarray) -> np.ndarray:
    """Shaped (sides, cells)."""
    start, end = [1, 2, 0], [2, 0, 1]
    sides = [each[end] - each[start] for each in corners.T]
    return squared_lengths([(each[start] + each[end]) / 2 for each in tensors.T], sides)


def quality(piece: Piece) -> np.ndarray:
    return shapes(piece.corners, metric_of(piece))


def shapes(corners: np.ndarray, tensors: np.ndarray) -> np.ndarray:
    """One for a cell that is equilateral in its mean metric, and zero for a flat one."""
    mean = _mean(tensors)
    squares = squared_sides(corners, np.broadcast_to(mean[:, None], tensors.shape))
    return 3 * abs(signed_areas(corners)) * _density(mean.T) / UNIT_AREA / squares.sum(axis=0)


def work(piece: Piece) -> np.ndarray:
    return expected_cells(piece.areas(), _density(metric_of(piece).T))


def suits(piece: Piece) -> bool:
    """Whether a new mesh would have nearly the same error of interpolation. Collective."""
    squares = squared_sides(piece.corners, metric_of(piece)).mean(axis=0)
    shares = piece.areas() * _density(_mean(metric_of(piece)).T)
    return bool(piece.comm.allreduce(shares @ (squares**2 - _SUITS**2)) < 0)


def settled_cells(vertices: np.ndarray, triangles: np.ndarray, tensors: np.ndarray) -> np.ndarray:
    """The cells that fit the metric, as do all that they touch. Mmg is quicker with them frozen."""
    squares = squared_sides(vertices.take(triangles, axis=0), tensors.take(triangles, axis=0))
    fits = ((squares > _FITS[0] ** 2) & (squares < _FITS[1] ** 2)).all(axis=0)
    restless = np.zeros(len(vertices), bool)
    restless[triangles[~fits]] = True
    settled = ~restless[triangles].any(axis=1)
    # Where they are few, they would hinder Mmg more than they spare it.
    return np.flatnonzero(settled & (settled.mean() > 0.25))


def _mean(tensors: np.ndarray) -> np.ndarray:
    a, b, c = tensors.swapaxes(0, 1)
    return (a + b + c) / 3


def _density(tensors: np.ndarray) -> np.ndarray:
    return np.sqrt(determinant(tensors))
