"""How sharply fields curve, as symmetric tensors (xx, xy, yy) at the vertices.

On a sphere, x and y are the `Tangents` of each vertex.
"""

from functools import cache, cached_property
from math import prod

import numpy as np
from mpi4py import MPI

from balanced_adapt.base.fem.calculus import to_degree
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.geometry import reference
from balanced_adapt.base.geometry.tensors import Tangents, packed


class Curvature:
    """Recovers Hessians from cell values, by averaging over the cells round each vertex."""

    def __init__(self, cells: Cells) -> None:
        self.cells, self.vertices = cells, cells.continuous(1).numbering
        self._thirds = np.tile(cells.area / 3, (3, 1))
        self.patches = self.vertices.add(self._thirds)
        self.area = cells.total(self.patches)
        self.tangents = Tangents(self.vertices.pick(cells.corners.T).T)

    def smoothed(self, values: np.ndarray) -> np.ndarray:
        """From one value in each cell to their means round each vertex."""
        return self.vertices.add(values * self._thirds) / self.patches

    def spread(self, tensors: np.ndarray) -> np.ndarray:
        """From those at the vertices to their means round each."""
        means = to_degree(self.vertices.gather(self.tangents.in_space(tensors)), 0)
        return self.tangents.along(self.smoothed(means))

    def hessian(self, field: np.ndarray) -> np.ndarray:
        """Of each component: shaped (3, ..., vertices)."""
        if field.shape[-2] == 1:
            field = self.vertices.gather(self.smoothed(field))
        if (degree := reference.degree_of(field.shape[-2])) > 1:
            means = _combined(self._products, _second_derivatives(degree) @ field)
        else:
            means = packed(self._slopes(self.vertices.gather(self.smoothed(self._slopes(field)))))
        return self.tangents.along(self.smoothed(means))

    def _slopes(self, linear: np.ndarray) -> np.ndarray:
        axes = self.cells.inverse_jacobian.swapaxes(0, 1)
        return _combined(axes, reference.derivative(1)[:, 0] @ linear)

    @cached_property
    def _products(self) -> np.ndarray:
        """What each of the `_second_derivatives` adds to each entry of the Hessian."""
        a, b = self.cells.inverse_jacobian
        return np.stack([packed(x[:, None] * y) for x, y in ((a, a), (2 * a, b), (b, b))], 1)

    def rounding(self, values: np.ndarray) -> float:
        """A curvature that is surely noise in this field."""
        return 1e-6 * self.cells.comm.allreduce(abs(values).max(initial=0.0), MPI.MAX) / self.area

    def squared(self, field: np.ndarray) -> np.ndarray:
        """The sum of the squares of its components' Hessians, which turns with the axes."""
        rows = field.reshape(prod(field.shape[:-2]), *field.shape[-2:])
        pairs = (rows[start : start + 2] for start in range(0, len(rows), 2))  # layers have many
        return np.sum([square(self.hessian(each)).sum(axis=1) for each in pairs], axis=0)


@cache
def _second_derivatives(degree: int) -> np.ndarray:
    """Their means over the reference triangle, for each basis function."""
    inner, outer = reference.derivative(degree), reference.derivative(degree - 1)
    return packed((reference.projection(degree - 2, 0) @ outer[:, None] @ inner)[:, :, 0])


def _combined(weights: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """One value in each cell, for each row of weights."""
    return np.einsum("krc,...rc->k...c", weights, terms)[..., None, :]


def square(tensor: np.ndarray) -> np.ndarray:
    xx, xy, yy = tensor
    return np.array([xx * xx + xy * xy, xy * (xx + yy), xy * xy + yy * yy])


def principal(tensor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues (vertices, 2) and eigenvectors (vertices, 2, 2), as `numpy.linalg.eigh` gives."""
    xx, xy, yy = tensor
    radius, angle = np.hypot((xx - yy) / 2, xy), np.arctan2(2 * xy, xx - yy) / 2
    cos, sin = np.cos(angle), np.sin(angle)
    values = np.column_stack([(xx + yy) / 2 - radius, (xx + yy) / 2 + radius])
    return values, np.array([[-sin, cos], [cos, sin]]).transpose(2, 0, 1)


def composed(values: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Undo `principal`."""
    return packed(np.einsum("vik,vk,vjk->ijv", axes, values, axes))
