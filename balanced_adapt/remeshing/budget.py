"""How a mesh stands to a metric: the cells that Mmg will make, and those that already fit."""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from ..geometry.triangulation import Triangulation
from ..metrics.metric import UNIT_AREA

GRADATION = 1.5
_LEAST_SCALE = 0.05  # below this, nothing would be left of what the metric asks for
_SUITS = 1.3  # the root mean square of the squared lengths; a new mesh has about 1.1
_LEEWAY = 2.0  # how far the longest side of a cell of Mmg's may be from the size asked for
_FITS = 0.62, 1.45  # the lengths that Mmg leaves alone


class Budget:
    """A metric's eigenvalues at the vertices, at any scale.

    They stay within the user's ``bounds``, and above the ``floor`` that the coast sets.
    """

    def __init__(
        self, whole: Triangulation, sizes: np.ndarray, bounds: np.ndarray, floor: np.ndarray
    ) -> None:
        self._whole, self._sizes, self._areas = whole, sizes, abs(whole.signed_areas())
        self._corners = np.ascontiguousarray(whole.triangles.T, np.intp)
        self._least, self._greatest = bounds.T
        self._floor = np.maximum(floor, self._least)
        self._graded = _graded(whole, self._floor)
        self.has_max_size = bool(self._least.any())
        self.integral = (
            self._areas @ np.sqrt(sizes.prod(axis=1))[whole.triangles].mean(axis=1) / UNIT_AREA
        )

    def _scaled(self, scale: float, floor: np.ndarray) -> np.ndarray:
        return np.maximum(np.minimum(scale * self._sizes.T, self._greatest), floor)

    def eigenvalues(self, scale: float) -> np.ndarray:
        return self._scaled(scale, self._floor).T

    def cells(self, scale: float) -> float:
        small, large = self._scaled(scale, self._graded)
        widths = (1 / np.sqrt(np.sqrt(small * large)))[self._corners].sum(axis=0)
        return float(self._areas @ (9 / (widths * widths)) / UNIT_AREA)

    def forced_below_min_size(self) -> float:
        """The least size that the floor asks for where it overrules the bounds, or zero."""
        overruling = self._floor[self._floor > _LEEWAY**2 * self._greatest]
        return float(overruling.max() ** -0.5) if len(overruling) else 0.0

    def is_in_bounds(self) -> bool:
        """Whether the present cells heed the user's sizes as well as Mmg's would."""
        identity = np.tile([1.0, 0, 1], (len(self._least), 1))
        longest = _squared_sides(self._whole, identity).max(axis=0)
        least = self._least[self._corners].min(axis=0)
        greatest = np.maximum(self._greatest, self._graded)[self._corners].max(axis=0)
        return bool(((longest * least < _LEEWAY**2) & (longest * greatest > _LEEWAY**-2)).all())

    def scale_for(self, cells: float) -> float:
        low, high = _LEAST_SCALE, 1 / _LEAST_SCALE
        if self.cells(low) >= cells:
            return low
        for _ in range(10):
            middle = np.sqrt(low * high)
            low, high = (middle, high) if self.cells(middle) < cells else (low, middle)
        return float(np.sqrt(low * high))


def suits(whole: Triangulation, tensors: np.ndarray) -> bool:
    """Whether a new mesh for this metric would have nearly the same error of interpolation."""
    squares = _squared_sides(whole, tensors).mean(axis=0)
    xx, xy, yy = tensors[whole.triangles].mean(axis=1).T
    shares = abs(whole.signed_areas()) * np.sqrt(xx * yy - xy * xy)
    return bool(np.sqrt(np.average(squares**2, weights=shares)) < _SUITS)


def settled_cells(whole: Triangulation, tensors: np.ndarray) -> np.ndarray:
    """The cells that fit the metric, as do all that they touch. Mmg is quicker with them frozen."""
    squares = _squared_sides(whole, tensors)
    fits = ((squares > _FITS[0] ** 2) & (squares < _FITS[1] ** 2)).all(axis=0)
    restless = np.zeros(len(whole.vertices), bool)
    restless[whole.triangles[~fits]] = True
    settled = ~restless[whole.triangles].any(axis=1)
    # Where they are few, they would hinder Mmg more than they spare it.
    return np.flatnonzero(settled & (settled.mean() > 0.25))


def _squared_sides(whole: Triangulation, tensors: np.ndarray) -> np.ndarray:
    start, end = whole.triangles.T, np.roll(whole.triangles.T, 1, axis=0)
    x, y = (each[end] - each[start] for each in whole.vertices.T)
    xx, xy, yy = ((each[start] + each[end]) / 2 for each in tensors.T)
    return xx * x * x + 2 * xy * x * y + yy * y * y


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
