"""One rank's cells of a mesh. Each carries all that is known of it, and so can go anywhere."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from ..geometry.reference import SIDE_ENDS
from ..geometry.triangulation import edge_keys, signed_areas
from ..parallel import extremes
from .exchange import Names, numbered

BLANK = np.iinfo(np.int32).min
"""Fills the labels that a side lacks."""
_BY_CORNER = "names", "corners", "labels", "values"


@dataclass(frozen=True)
class Piece:
    """Side i of a cell faces its corner i. A vertex on a periodic seam has several positions."""

    comm: MPI.Comm
    periods: np.ndarray  # in x and y, or zero
    names: np.ndarray  # (cells, 3), of the vertices, and the same on all ranks
    corners: np.ndarray  # (cells, 3, dimension)
    regions: np.ndarray  # (cells,), the cells' tags
    labels: np.ndarray  # (cells, 3, any), the sides' tags, falling
    values: np.ndarray  # (cells, 3, any), whatever is to travel with the corners
    radius: float = 0.0  # of the sphere, where new vertices are to be placed on one

    @property
    def dimension(self) -> int:
        return self.corners.shape[2]

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, cells: Any) -> Piece:
        index = np.flatnonzero(cells) if cells.dtype == bool else cells
        return self.mapped(lambda array: array.take(index, axis=0))

    def mapped(self, change: Callable[..., np.ndarray], *others: Piece) -> Piece:
        """The piece whose every array is a function of the same array of each of these."""
        arrays = {
            key: change(*(getattr(each, key) for each in (self, *others)))
            for key in (*_BY_CORNER, "regions")
        }
        return replace(self, **arrays)  # type: ignore[arg-type]

    def turned(self, turns: np.ndarray) -> Piece:
        """Corner ``turns[c, i]`` of cell c becomes its corner i."""
        index = turns + 3 * np.arange(len(self))[:, None]
        arrays = {key: getattr(self, key) for key in _BY_CORNER}
        flat = {key: x.reshape(index.size, *x.shape[2:]) for key, x in arrays.items()}
        return replace(self, **{key: x.take(index, axis=0) for key, x in flat.items()})

    def total(self) -> int:
        """The cells of all ranks. Collective."""
        return self.comm.allreduce(len(self))

    def unused_name(self) -> int:
        """A name for a vertex, above all that are in use. Collective."""
        return self.comm.allreduce(int(self.names.max(initial=-1)), MPI.MAX) + 1

    def centres(self) -> np.ndarray:
        return (self.corners[:, 0] + self.corners[:, 1] + self.corners[:, 2]) / 3

    def areas(self) -> np.ndarray:
        return abs(signed_areas(self.corners))

    def side_names(self) -> np.ndarray:
        return edge_keys(self.names[:, SIDE_ENDS])

    def tidied(self) -> Piece:
        """Find the periods, and let images differ in nothing else, even by rounding. Collective."""
        vertices, axes = Names(self.comm, self.names), self.corners.transpose(2, 0, 1)
        low, high = (
            np.stack([vertices.reduce(how, axis) for axis in axes], axis=-1)
            for how in (np.minimum, np.maximum)
        )
        jumps = extremes(self.comm, high - low, (0, 1))[1]
        periods = np.where(jumps > 1e-9 * np.ptp(extremes(self.comm, high, (0, 1)), 0), jumps, 0.0)
        is_far = (self.corners - low > periods / 2) & (periods > 0)
        return replace(self, periods=periods, corners=np.where(is_far, high, low))

    def positions(self, vertices: Names) -> np.ndarray:
        """That of the lowest image of each distinct vertex. Collective."""
        if not self.periods.any():
            return vertices.once(self.corners)
        axes = self.corners.transpose(2, 0, 1)
        return np.column_stack([vertices.once(vertices.reduce(np.minimum, x)) for x in axes])

    def renamed(self) -> Piece:
        """The vertices counted from zero, in an order set by geometry alone. Collective."""
        vertices = Names(self.comm, self.names)
        axes = self.positions(vertices).T
        # The two faces of a thin wall share coordinates, and differ in where their cells lie.
        slant = (self.centres() @ [1, 0.618034, 0.414214][: self.dimension])[:, None]
        faces = vertices.once(vertices.reduce(np.minimum, slant))
        return replace(self, names=numbered(self.comm, *axes, faces)[vertices.index])

    def upright(self) -> np.ndarray:
        """The turns after which each cell runs anticlockwise from its least name."""
        steps = np.where(signed_areas(self.corners)[:, None] < 0, [0, 2, 1], [0, 1, 2])
        return (self.names.argmin(axis=1)[:, None] + steps) % 3

    def keys(self) -> tuple[np.ndarray, np.ndarray]:
        """Cells are listed by these, which are their names from least to greatest."""
        a, b, c = self.names.T
        least, greatest = np.minimum(np.minimum(a, b), c), np.maximum(np.maximum(a, b), c)
        return least, (a + b + c - least - greatest << 32) + greatest

    def in_order(self) -> Piece:
        """The same cells, in an order that does not depend on how they came here."""
        piece = self[np.lexsort(self.keys()[::-1])]
        return piece.turned(piece.upright())


def joined(pieces: Sequence[Piece]) -> Piece:
    filled = [each for each in pieces if len(each)] or pieces[:1]
    return filled[0].mapped(lambda *x: np.concatenate(x) if x[1:] else x[0], *filled[1:])
