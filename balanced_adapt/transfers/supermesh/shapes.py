"""Searches among triangles or segments that are spread over ranks, and reads fields there."""

from __future__ import annotations

from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from balanced_adapt.base.arrays import kernel
from balanced_adapt.base.arrays.numbering import Route
from balanced_adapt.base.arrays.phases import phase
from balanced_adapt.base.arrays.steps import Values, einsum
from balanced_adapt.base.fem.calculus import Box, Geometry
from balanced_adapt.base.geometry import reference
from balanced_adapt.base.parallel import send

from .tree import LIBRARIES, Tree, as_triangles

_COVER_BOXES = 4096
NUDGE = 1e-7
"""How far into its own cell a point looks, in cell widths, to pick one side of a jump."""


class Places(NamedTuple):
    """For each of some points, the nearest place among the shapes."""

    ranks: np.ndarray
    indices: np.ndarray
    coordinates: np.ndarray  # on the reference triangle
    distances: np.ndarray


class Shapes:
    """The shapes of all ranks. Every method is collective."""

    def __init__(self, comm: MPI.Comm, corners: np.ndarray, origins: np.ndarray | None = None):
        self.comm, self.corners = comm, corners
        self.origins = origins  # which shape each is a periodic image of, if any is
        LIBRARIES[corners.shape[-1]].compile_on(comm)

    @classmethod
    def of(cls, cells: Geometry) -> Shapes:
        return cells.derived(cls, lambda: cls(cells.comm, cells.corners))

    @cached_property
    def box(self) -> Box:
        return Box(self.comm, self.corners)

    @cached_property
    @phase("search")
    def tree(self) -> Tree:
        return Tree(self.corners)

    @cached_property
    def _directory(self) -> tuple[np.ndarray, np.ndarray, Tree]:
        """A few boxes that cover each rank's shapes, their ranks, and a tree over them."""
        covers = self.comm.allgather(self.tree.cover(8))
        ranks = np.repeat(np.arange(self.comm.size), [len(cover) for cover in covers])
        boxes = np.concatenate(covers)
        return boxes, ranks, Tree(as_triangles(boxes))

    def tiled(self, periods: np.ndarray, over: Box) -> Shapes:
        """These shapes, with those of their periodic images that reach into the box."""
        corners = self.corners
        if not periods.any() or self.box.empty or over.empty:
            return self
        slack = 1e-12 * abs(periods).max()
        reach = [range(-2, 3) if period else [0] for period in periods]
        images, origins = [corners], [np.arange(len(corners))]
        for shift in np.array([each for each in product(*reach) if any(each)]) * periods:
            low, high = over.low - shift + slack, over.high - shift - slack
            if (self.box.high > low).all() and (self.box.low < high).all():
                wanted = ((corners.max(axis=1) > low) & (corners.min(axis=1) < high)).all(axis=1)
                origins.append(np.flatnonzero(wanted))
                images.append(corners[wanted] + shift)
        if len(images) == 1:
            return self
        return Shapes(self.comm, np.concatenate(images), np.concatenate(origins))

    def _original(self, indices: np.ndarray) -> np.ndarray:
        return indices if self.origins is None else self.origins[indices]

    def _ranks_near(self, boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, ranks, tree = self._directory
        which, found = tree.overlapping(boxes)
        keys = np.unique(which.astype(np.int64) * self.comm.size + ranks[found])
        return np.divmod(keys, self.comm.size)

    @phase("exchange")
    def near(self, other: Shapes) -> tuple[Tree, np.ndarray, np.ndarray]:
        """Fetch the shapes near this rank's part of ``other``, with their ranks and indices."""
        count = len(self.corners)
        if self.comm.size == 1:
            return self.tree, np.zeros(count, int), self._original(np.arange(count))
        cover = other.tree.cover(_COVER_BOXES)
        which, ranks = self._ranks_near(cover)
        askers, boxes = send(self.comm, ranks, cover[which])
        which, indices = self.tree.overlapping(boxes)
        distinct, asker_of = np.unique(askers, return_inverse=True)
        wanted = np.zeros((len(distinct), count), bool)
        wanted[asker_of[which], indices] = True
        rows, indices = np.divmod(np.flatnonzero(wanted), max(count, 1))
        corners = self.corners.take(indices, axis=0)
        ranks, corners, indices = send(self.comm, distinct[rows], corners, self._original(indices))
        return Tree(corners), ranks, indices

    def locate(self, points: np.ndarray, scouts: np.ndarray) -> Places:
        """Find each point's nearest place, in the shape that is nearest to its scout."""
        if self.comm.size == 1:
            indices, *rest = self.tree.nearest(points, scouts)
            return Places(np.zeros(len(points), int), self._original(indices), *rest)
        # The nearest shape is no further away than the far corner of any box.
        boxes, _, tree = self._directory
        low, high = np.hsplit(boxes[tree.nearest(scouts, scouts)[0]], 2)
        far = np.maximum(abs(low - scouts), abs(high - scouts))
        radii = 1.001 * np.linalg.norm(far, axis=1, keepdims=True)
        asked, ranks = self._ranks_near(np.hstack([scouts - radii, scouts + radii]))
        askers, asked, *queries = send(self.comm, ranks, asked, points[asked], scouts[asked])
        indices, *rest = self.tree.nearest(*queries)
        ranks, asked, indices, coordinates, distances = send(
            self.comm, askers, asked, self._original(indices), *rest
        )
        order = np.lexsort((distances, asked))
        best = order[np.unique(asked[order], return_index=True)[1]]
        return Places(ranks[best], indices[best], coordinates[best], distances[best])


class Probe:
    """The linear map from values in cells, or on segments, to values at places in them."""

    def __init__(self, comm: MPI.Comm, held: int, places: Places) -> None:
        # A shape is fetched once, however many places lie in it.
        keys = places.ranks.astype(np.int64) << 32 | places.indices
        keys, positions = np.unique(keys, return_inverse=True)
        self._route = Route(comm, held, keys >> 32, keys & 0xFFFFFFFF)
        self._positions = positions.astype(np.int32)
        self._coordinates = places.coordinates
        self._bases: dict[int, np.ndarray] = {}

    def in_cells(self, values: Values) -> Values:
        degree = reference.degree_of(values.shape[-2])
        if degree not in self._bases:
            self._bases[degree] = reference.basis(degree, self._coordinates)
        return self._read(values, self._bases[degree])

    def on_segments(self, values: Values) -> Values:
        degree = values.shape[-2] - 1
        return self._read(values, reference.side_basis(degree, self._coordinates.sum(1)))

    def _read(self, values: Values, basis: np.ndarray) -> Values:
        return einsum("np,...np->...p", basis, kernel.gather(self._route(values), self._positions))
