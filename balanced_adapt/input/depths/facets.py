"""Piecewise linear surfaces as *facets*: x, y and a value at each corner, shaped (n, 3, 3)."""

from __future__ import annotations

import numpy as np
from scipy.spatial import Delaunay

from ...geometry.polygons import cross
from ...geometry.triangulation import signed_areas


def through(table: np.ndarray, triangulation: Delaunay, reach: float) -> np.ndarray:
    """Linear between the rows of x, y and value. For `reach` beyond them, the nearest holds."""
    points = table[:, :2]
    centre = points.mean(axis=0)
    rim = triangulation.convex_hull
    backwards = cross(*(points[rim.T] - centre)) < 0
    rim[backwards] = rim[backwards, ::-1]
    rim = rim[np.argsort(np.arctan2(*(points[rim[:, 0]] - centre).T[::-1]))]
    start, end = table[rim.T]
    normals = _unit((end - start)[:, 1::-1] * [1, -1])

    def outwards(corners: np.ndarray, directions: np.ndarray) -> np.ndarray:
        return corners + reach * np.pad(directions, ((0, 0), (0, 1)))

    # A strip stands on each edge of the rim, and a fan fills the gap to the next strip.
    following = np.roll(normals, -1, axis=0)
    # The first term vanishes at a sharp corner, and the second at a straight one.
    bisectors = _unit(normals + following + (normals - following)[:, ::-1] * [-1, 1])
    far_start = outwards(start, normals)
    fan = [outwards(end, each) for each in (normals, bisectors, following)]
    beyond = [(start, end, far_start), (end, fan[0], far_start), (end, *fan[:2]), (end, *fan[1:])]
    return np.vstack([table[triangulation.simplices], *(np.stack(x, axis=1) for x in beyond)])


def floored(facets: np.ndarray, floor: float) -> np.ndarray:
    """The greater of the surface and the floor, exactly: facets are cut where the two meet."""
    below = facets[..., 2] < floor
    crossed = below.any(axis=1) & ~below.all(axis=1)
    alone = (below[crossed] ^ (below[crossed].sum(axis=1, keepdims=True) == 2)).argmax(axis=1)
    a, b, c = (facets[crossed][np.arange(len(alone)), (alone + i) % 3] for i in range(3))
    ab, ac = (a + (x - a) * (floor - a[:, 2:]) / (x - a)[:, 2:] for x in (b, c))
    pieces = (np.stack(x, axis=1) for x in ((a, ab, ac), (ab, b, c), (ab, c, ac)))
    facets = np.vstack([facets[~crossed], *pieces])
    facets[..., 2] = np.maximum(facets[..., 2], floor)
    return facets


def without_flat_ones(facets: np.ndarray) -> np.ndarray:
    sides = facets[:, 1:, :-1] - facets[:, :1, :-1]
    return facets[2 * abs(signed_areas(facets[..., :-1])) > 1e-12 * (sides**2).sum(axis=(1, 2))]


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.hypot(*vectors.T)[:, None]
