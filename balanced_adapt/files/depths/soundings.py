"""Depths at points, and the thinning of those that are far finer than the mesh."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

_KEPT_WHOLE = 200_000
_TILES = 256
_RINGS = 40  # of tiles outside the window, each twice as wide as the last
_CHUNK = 2**20


@dataclass
class Soundings:
    """Depths in metres, positive down and all finite, at points in the file's coordinates."""

    points: np.ndarray
    depths: np.ndarray
    positive: str  # the way that the file's values were taken to be
    crs: str | None = None  # of its coordinates, if the file says
    in_metres: bool = False  # whether they are known to be, though not in which projection
    remarks: list[str] = field(default_factory=list)
    triangles: np.ndarray | None = None  # if the file says how they are joined

    def extent(self) -> np.ndarray:
        """The lowest and the highest corner."""
        return np.array([self.points.min(axis=0), self.points.max(axis=0)])

    def within(self, window: np.ndarray, in_degrees: bool) -> Soundings:
        """At least the depths between these two corners. Longitudes count modulo 360."""
        return self

    def only(self, kept: np.ndarray) -> Soundings:
        if kept.all():
            return self
        triangles = self.triangles
        if triangles is not None:
            triangles = (np.cumsum(kept) - 1)[triangles[kept[triangles].all(axis=1)]]
        return replace(
            self, points=self.points[kept], depths=self.depths[kept], triangles=triangles
        )


def bin_sums(bins: np.ndarray, points: np.ndarray, depths: np.ndarray, count: int) -> np.ndarray:
    """For each bin, the number of its points, and the sums of their coordinates and depths."""
    return np.array([np.bincount(bins, each, count) for each in (None, *points.T, depths)], float)


def bin_means(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the mean depth of each bin that has any points."""
    counts, *totals = sums[:, sums[0] > 0]
    means = (totals / counts).T
    return means[:, :-1], means[:, -1]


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
