"""Finds the points that lie near others."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree


class PointTree:
    """SciPy's tree, with all points moved clear of zero.

    It recurses without end on many points at zero, once Firedrake's kernels have switched
    subnormal numbers off.
    """

    def __init__(self, points: np.ndarray, **options: Any) -> None:
        self._shift = 2 * abs(points).max(initial=0)
        self._tree = KDTree(points + self._shift, **options)

    def nearest(self, places: np.ndarray, ranks: Any = 1) -> tuple[np.ndarray, np.ndarray]:
        """The distances and indices of the nearest points, or those of these ranks from 1."""
        return self._tree.query(places + self._shift, ranks)

    def within(self, place: np.ndarray, radius: float) -> list[int]:
        return self._tree.query_ball_point(place + self._shift, radius)
