"""Symmetric tensors, packed along the first axis: xx, xy, yy, or in space xx, xy, xz, yy, yz, zz.

A tensor in space lies along the sphere, and gives no length to the vertical.
"""

from collections.abc import Iterable
from functools import reduce
from itertools import combinations, combinations_with_replacement
from typing import Any

import numpy as np

from .sphere import east_north


def entry_count(dimension: int) -> int:
    return dimension * (dimension + 1) // 2


def _entries(dimension: int) -> list[tuple[int, int]]:
    return list(combinations_with_replacement(range(dimension), 2))


def _places(tensors: np.ndarray) -> np.ndarray:
    return np.array([[0, 1], [1, 2]] if len(tensors) == 3 else [[0, 1, 2], [1, 3, 4], [2, 4, 5]])


def packed(matrices: np.ndarray) -> np.ndarray:
    """The symmetric part of matrices shaped (rows, columns, ...)."""
    return np.array(
        [
            matrices[i, i] if i == j else (matrices[i, j] + matrices[j, i]) / 2
            for i, j in _entries(len(matrices))
        ]
    )


def unpacked(tensors: np.ndarray) -> np.ndarray:
    return tensors[_places(tensors)]


def pulled_back(tensors: np.ndarray, maps: np.ndarray) -> np.ndarray:
    """Aᵀ M A, for matrices A shaped (rows, columns, ...)."""
    halves = np.einsum("ij...,jb...->ib...", unpacked(tensors), maps)
    return packed(np.einsum("ia...,ib...->ab...", maps, halves))


def squared_lengths(tensors: Iterable[np.ndarray], vectors: Any) -> np.ndarray:
    pairs = zip(tensors, _entries(len(vectors)), strict=True)
    return reduce(
        np.add, ((x if i == j else 2 * x) * vectors[i] * vectors[j] for x, (i, j) in pairs)
    )


def trace(tensors: np.ndarray) -> np.ndarray:
    return reduce(np.add, (tensors[each] for each in _places(tensors).diagonal()))


def determinant(tensors: np.ndarray) -> np.ndarray:
    """The product of the two eigenvalues along the surface."""
    at = _places(tensors)
    pairs = combinations(range(len(at)), 2)
    return reduce(
        np.add, (tensors[at[i, i]] * tensors[at[j, j]] - tensors[at[i, j]] ** 2 for i, j in pairs)
    )


def is_isotropic(tensors: np.ndarray) -> bool:
    """Whether the two eigenvalues of each are within 1% of their mean."""
    return bool((4 * determinant(tensors) >= (1 - 0.01**2) * trace(tensors) ** 2).all())


class Tangents:
    """Two axes along the surface at each of some points. In the plane they are x and y.

    A tensor's last axes must match the first ones of the points.
    """

    def __init__(self, points: np.ndarray) -> None:
        self._axes = east_north(points) if points.shape[-1] == 3 else None

    def along(self, tensors: np.ndarray) -> np.ndarray:
        return tensors if self._axes is None else pulled_back(tensors, self._axes)

    def in_space(self, tensors: np.ndarray) -> np.ndarray:
        """Undo `along`."""
        return tensors if self._axes is None else pulled_back(tensors, self._axes.swapaxes(0, 1))

    def completed(self, tensors: np.ndarray) -> np.ndarray:
        """Matrices in space that are positive definite, since the vertical gets the mean size."""
        matrices = unpacked(self.in_space(tensors))
        if self._axes is None:
            return matrices
        up = np.cross(self._axes[:, 0], self._axes[:, 1], axis=0)
        return matrices + np.sqrt(determinant(tensors)) * up * up[:, None]
