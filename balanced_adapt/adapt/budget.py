"""Foresees the cells that Mmg will make, so that a metric can be scaled to a number of them."""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from ..fem.triangulation import Triangulation
from .metric import UNIT_AREA

GRADATION = 1.5
LEAST_SCALE = 0.05
"""Below this, nothing would be left of what the metric asks for."""
_SUITS = 1.3


class Budget:
    """``sizes`` are the metric's eigenvalues at the vertices, and ``floor`` the least allowed."""

    def __init__(self, whole: Triangulation, sizes: np.ndarray, floor: np.ndarray) -> None:
        self._whole, self._sizes, self._areas = whole, sizes, abs(whole.signed_areas())
        self._floor = _graded(whole, floor)[:, None]
        self.wanted = (
            self._areas @ np.sqrt(sizes.prod(axis=1))[whole.triangles].mean(axis=1) / UNIT_AREA
        )

    def cells(self, scale: float) -> float:
        widths = np.maximum(scale * self._sizes, self._floor).prod(axis=1) ** -0.25
        return float(self._areas @ widths[self._whole.triangles].mean(axis=1) ** -2 / UNIT_AREA)

    def scale_for(self, cells: float) -> float:
        low, high = LEAST_SCALE, 1 / LEAST_SCALE
        if self.cells(low) >= cells:
            return low
        for _ in range(10):
            middle = np.sqrt(low * high)
            low, high = (middle, high) if self.cells(middle) < cells else (low, middle)
        return float(np.sqrt(low * high))


def suits(whole: Triangulation, tensors: np.ndarray) -> bool:
    """Whether a new mesh for this metric would have nearly the same error of interpolation."""
    corners = whole.vertices[whole.triangles]
    x, y = (corners - np.roll(corners, 1, axis=1)).T
    xx, xy, yy = tensors[whole.triangles].mean(axis=1).T
    squares = (xx * x * x + 2 * xy * x * y + yy * y * y).mean(axis=0)
    shares = abs(whole.signed_areas()) * np.sqrt(xx * yy - xy * xy)
    return bool(np.sqrt(np.average(squares**2, weights=shares)) < _SUITS)


def _graded(whole: Triangulation, floor: np.ndarray) -> np.ndarray:
    """The floor once Mmg has let the small cells at the coast grow away from it."""
    widths, count = floor**-0.5, len(floor)
    small = np.flatnonzero(widths < widths.max())
    if not len(small):
        return floor
    sides = whole.sides()
    growth = np.log(GRADATION) * np.hypot(*np.diff(whole.vertices[sides], axis=1)[:, 0].T)
    # One more node, linked to each corner by that corner's width, is the source of all paths.
    links = np.vstack([sides, np.column_stack([np.full(len(small), count), small])])
    graph = coo_array((np.append(growth, widths[small]), tuple(links.T)), [count + 1] * 2)
    return np.minimum(widths, dijkstra(graph.tocsr(), False, count)[:-1]) ** -2
