"""Cells measured in the metric, whose entries xx, xy and yy are a piece's first three values."""

from __future__ import annotations

import numpy as np

from ..metrics.metric import UNIT_AREA
from ..pieces.piece import Piece

_SUITS = 1.3  # the root mean square of the squared lengths; a new mesh has about 1.1
_FITS = 0.62, 1.45  # the lengths that Mmg leaves alone


def squared_sides(corners: np.ndarray, tensors: np.ndarray) -> np.ndarray:
    """Shaped (sides, cells)."""
    start, end = [1, 2, 0], [2, 0, 1]
    x, y = (each[end] - each[start] for each in corners.T)
    xx, xy, yy = ((each[start] + each[end]) / 2 for each in tensors.T[:3])
    return xx * x * x + 2 * xy * x * y + yy * y * y


def quality(piece: Piece) -> np.ndarray:
    """One for a cell that is equilateral in its mean metric, and zero for a flat one."""
    mean = _mean(piece)
    squares = squared_sides(piece.corners, np.broadcast_to(mean[:, None], (len(piece), 3, 3)))
    return 3 * piece.areas() * _density(mean.T) / UNIT_AREA / squares.sum(axis=0)


def expected_cells(areas: np.ndarray, densities: np.ndarray) -> np.ndarray:
    """How many Mmg will make of each. ``densities`` are roots of determinants, at the corners."""
    widths = (1 / np.sqrt(densities)).sum(axis=0)
    return areas * 9 / (widths * widths) / UNIT_AREA


def work(piece: Piece) -> np.ndarray:
    return expected_cells(piece.areas(), _density(piece.values.T))


def suits(piece: Piece) -> bool:
    """Whether a new mesh would have nearly the same error of interpolation. Collective."""
    squares = squared_sides(piece.corners, piece.values).mean(axis=0)
    shares = piece.areas() * _density(_mean(piece).T)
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


def _mean(piece: Piece) -> np.ndarray:
    return (piece.values[:, 0, :3] + piece.values[:, 1, :3] + piece.values[:, 2, :3]) / 3


def _density(tensors: np.ndarray) -> np.ndarray:
    xx, xy, yy = tensors[:3]
    return np.sqrt(xx * yy - xy * xy)
