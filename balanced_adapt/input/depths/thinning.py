"""Averages soundings that are far finer than the mesh, in time proportional to their number."""

from __future__ import annotations

import numpy as np

from .soundings import bin_means, bin_sums

_KEPT_WHOLE = 200_000
_TILES = 256
_RINGS = 40  # of tiles outside the window, each twice as wide as the last
_CHUNK = 2**20


def thinned(
    points: np.ndarray, depths: np.ndarray, centres: np.ndarray, window: np.ndarray, least: float
) -> tuple[np.ndarray, np.ndarray]:
    """The centre and mean depth of the points in each bin. The more cells, the smaller the bins.

    :param centres: those of the mesh's cells, which each get between 1 and 16 bins.
    :param least: a smaller depth counts as this one.
    """
    if len(points) <= _KEPT_WHOLE:
        return points, depths
    size, across = np.sqrt(np.ptp(window, axis=0).prod()) / _TILES, np.ptp(window, axis=0)
    shape = np.ceil(across / size).astype(int) + 2 * _RINGS

    def in_tiles(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scaled = (places - window[0]) / size
        beyond = scaled - scaled.clip(0, across / size)
        scaled += (
            _RINGS - beyond + np.sign(beyond) * np.log2(1 + np.abs(beyond)).clip(max=_RINGS - 1)
        )
        whole = scaled.astype(int)
        return whole[:, 0] * shape[1] + whole[:, 1], scaled - whole

    cells = np.bincount(in_tiles(centres)[0], minlength=shape.prod())
    sides = np.ceil(np.sqrt(cells * np.clip(_KEPT_WHOLE / len(centres), 1, 16))).astype(int).clip(1)
    starts = np.concatenate([[0], np.cumsum(sides**2)])
    sums = np.zeros((4, starts[-1]))
    for first in range(0, len(points), _CHUNK):
        some = slice(first, first + _CHUNK)
        tiles, fractions = in_tiles(points[some])
        i, j = (fractions * sides[tiles, None]).astype(int).T
        bins = starts[tiles] + i * sides[tiles] + j
        sums += bin_sums(bins, points[some], depths[some].clip(least), starts[-1])
    return bin_means(sums)
