"""The unknowns of a finite element space, spread over ranks."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from . import kernel
from .exchange import Route, offsets
from .linear import Values, step

KEEP, DROP = -1, -2


class Numbering:
    """Ties the nodes of this rank's cells to unknowns, of which the rank owns ``size``.

    ``ids``, shaped (nodes, cells), holds global numbers, and -1 where a node is fixed at zero.
    """

    def __init__(self, comm: MPI.Comm, ids: np.ndarray, size: int) -> None:
        self.comm, self.size = comm, int(size)
        self.ids = np.ascontiguousarray(ids, np.int32)
        self.starts = offsets(comm, size)
        self.start = int(self.starts[comm.rank])
        self._local, self._ghost_count = self.ids, 0
        if comm.size > 1:
            foreign = self.is_foreign(self.ids)
            ghosts, positions = np.unique(self.ids[foreign], return_inverse=True)
            self._local = self.ids - np.int32(self.start)
            self._local[foreign] = size + positions
            self._ghost_count = len(ghosts)
            ranks = self.owners(ghosts)
            self._ghosts = Route(comm, size, ranks, ghosts - self.starts[ranks])

    def is_foreign(self, ids: np.ndarray) -> np.ndarray:
        return (ids >= 0) & ((ids < self.start) | (ids >= self.start + self.size))

    def owners(self, ids: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.starts, ids, side="right") - 1

    def gather(self, unknowns: Values) -> Values:
        """The value at each node of each cell."""
        return step(self._gather, self._add, unknowns)

    def add(self, values: Values) -> Values:
        """For each unknown, the sum over its nodes."""
        return step(self._add, self._gather, values)

    def average(self, values: Values) -> Values:
        return self._shares * self.add(values)

    def pick(self, values: Values) -> Values:
        """For each unknown, the value at one of its nodes, without rounding."""
        shape, picks = values.shape, self.picks
        return step(
            lambda x: kernel.gather(x.reshape(*shape[:-2], self.ids.size), picks),
            lambda y: kernel.scatter_add(y, picks, self.ids.size).reshape(shape),
            values,
        )

    @cached_property
    def picks(self) -> np.ndarray:
        """For each unknown, the flat index of one of its nodes."""
        picks = np.full(self.size + self._ghost_count + 1, -1, np.int32)
        picks[np.maximum(self._local, -1).ravel()] = np.arange(self.ids.size, dtype=np.int32)
        return picks[: self.size]

    @cached_property
    def _shares(self) -> np.ndarray:
        return 1 / self._add(np.ones(self.ids.shape))

    def _with_ghosts(self, unknowns: np.ndarray) -> np.ndarray:
        if self.comm.size == 1:
            return unknowns
        return np.concatenate([unknowns, self._ghosts.pull(unknowns)], axis=-1)

    def _gather(self, unknowns: np.ndarray) -> np.ndarray:
        return kernel.gather(self._with_ghosts(unknowns), self._local)

    def _add(self, values: np.ndarray) -> np.ndarray:
        sums = kernel.scatter_add(values, self._local, self.size + self._ghost_count)
        if self.comm.size == 1:
            return sums
        return sums[..., : self.size] + self._ghosts.push(sums[..., self.size :])

    def regrouped(self, fates: np.ndarray, groups: int = 0) -> Numbering:
        """Keep or drop each unknown, or merge it with all others of one of ``groups`` groups."""
        kept, merged = fates == KEEP, fates >= 0  # an empty group gets no unknown
        owners = np.full(groups, self.comm.size)
        owners[fates[merged]] = self.comm.rank
        self.comm.Allreduce(MPI.IN_PLACE, owners, MPI.MIN)
        mine = np.flatnonzero(owners == self.comm.rank)
        free = np.count_nonzero(kept)
        start = offsets(self.comm, free + len(mine))[self.comm.rank]
        group_ids = np.zeros(groups, int)
        group_ids[mine] = start + free + np.arange(len(mine))
        self.comm.Allreduce(MPI.IN_PLACE, group_ids)
        ids = np.full(self.size, -1.0)
        ids[kept] = start + np.arange(free)
        ids[merged] = group_ids[fates[merged]]
        return Numbering(self.comm, self._gather(ids), free + len(mine))

    def components(self) -> tuple[int, np.ndarray]:
        """Count the sets of unknowns that cells connect, and label each unknown with its set."""
        local = self._local
        count, labels = _components(
            self.size + self._ghost_count, local[:-1].ravel(), local[1:].ravel()
        )
        if self.comm.size == 1:
            return count, labels
        starts = offsets(self.comm, count)
        labels = labels + starts[self.comm.rank]
        theirs = self._ghosts.pull(labels[: self.size]).astype(int)
        links = np.unique(np.column_stack([labels[self.size :], theirs]), axis=0)
        count, merged = _components(starts[-1], *np.concatenate(self.comm.allgather(links)).T)
        return count, merged[labels[: self.size]]


def _components(size: int, first: np.ndarray, second: np.ndarray) -> tuple[int, np.ndarray]:
    graph = coo_array((np.ones(len(first)), (first, second)), shape=(size, size))
    return connected_components(graph, directed=False)
