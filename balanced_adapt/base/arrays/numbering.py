"""The unknowns of a finite element space, spread over ranks, and the routes between those."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..geometry.triangulation import linked_groups
from ..parallel import offsets
from . import kernel
from .steps import Values, reshaped, step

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
        self.local, ghosts = self.localised(self.ids)
        self._ghost_count = len(ghosts)
        if comm.size > 1:
            ranks = self.owners(ghosts)
            self._ghosts = Route(comm, size, ranks, ghosts - self.starts[ranks])

    def localised(self, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Count our own unknowns from zero, then other ranks'. Also returns the latter's ids."""
        if self.comm.size == 1:
            return ids, np.empty(0, int)
        local = ids - np.int32(self.start)
        foreign = np.flatnonzero(local.view(np.uint32) >= self.size)  # so are those below zero
        foreign = foreign[ids.take(foreign) >= 0]
        ghosts, positions = np.unique(ids.take(foreign), return_inverse=True)
        local.put(foreign, self.size + positions)
        return local, ghosts

    def owners(self, ids: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.starts, ids, side="right") - 1

    def gather(self, unknowns: Values) -> Values:
        """The value at each node of each cell."""
        return kernel.gather(step(self.with_ghosts, self.from_ghosts, unknowns), self.local)

    def add(self, values: Values) -> Values:
        """For each unknown, the sum over its nodes."""
        sums = kernel.scatter_add(values, self.local, self.size + self._ghost_count)
        return step(self.from_ghosts, self.with_ghosts, sums)

    def average(self, values: Values) -> Values:
        return self._shares * self.add(values)

    def largest(self, values: np.ndarray) -> np.ndarray:
        """For each unknown, the largest of these positive values at its nodes."""
        found = np.zeros(self.size + self._ghost_count)
        np.maximum.at(found, self.local.ravel(), values.ravel())
        if self.comm.size == 1:
            return found
        return np.maximum(found[: self.size], self._ghosts.push(found[self.size :], MPI.MAX))

    def pick(self, values: Values) -> Values:
        """For each unknown, the value at one of its nodes, without rounding."""
        return kernel.gather(reshaped(values, (*values.shape[:-2], self.ids.size)), self.picks)

    @cached_property
    def picks(self) -> np.ndarray:
        """For each unknown, the flat index of one of its nodes."""
        picks = np.full(self.size + self._ghost_count, -1, np.int32)
        kernel.call("last_places", self.ids.size, self.local, picks)
        return picks[: self.size]

    @cached_property
    def _shares(self) -> np.ndarray:
        return 1 / self.add(np.ones(self.ids.shape))

    def with_ghosts(self, unknowns: np.ndarray) -> np.ndarray:
        """Our own unknowns, and then those of other ranks that `local` refers to."""
        if self.comm.size == 1:
            return unknowns
        return np.concatenate([unknowns, self._ghosts.pull(unknowns)], axis=-1)

    def from_ghosts(self, sums: np.ndarray) -> np.ndarray:
        """The transpose of `with_ghosts`."""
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
        free = int(np.count_nonzero(kept))
        start = offsets(self.comm, free + len(mine))[self.comm.rank]
        group_ids = np.zeros(groups, int)
        group_ids[mine] = start + free + np.arange(len(mine))
        self.comm.Allreduce(MPI.IN_PLACE, group_ids)
        ids = np.full(self.size, -1.0)
        ids[kept] = start + np.arange(free)
        ids[merged] = group_ids[fates[merged]]
        return Numbering(self.comm, self.gather(ids), free + len(mine))

    def components(self) -> tuple[int, np.ndarray]:
        """Count the sets of unknowns that cells connect, and label each unknown with its set."""
        count, labels = _components(self.size + self._ghost_count, self.local)
        if self.comm.size == 1:
            return count, labels
        starts = offsets(self.comm, count)
        labels = labels + starts[self.comm.rank]
        theirs = self._ghosts.pull(labels[: self.size]).astype(int)
        links = np.unique(np.column_stack([labels[self.size :], theirs]), axis=0)
        count, merged = _components(starts[-1], np.concatenate(self.comm.allgather(links)).T)
        return count, merged[labels[: self.size]]


def _components(size: int, ids: np.ndarray) -> tuple[int, np.ndarray]:
    labels = linked_groups(ids[:-1].ravel(), ids[1:].ravel(), size)
    return int(labels.max(initial=-1)) + 1, labels


class Route:
    """Fetches entry ``indices[k]`` of rank ``ranks[k]``, from arrays of ``held`` entries."""

    def __init__(self, comm: MPI.Comm, held: int, ranks: np.ndarray, indices: np.ndarray) -> None:
        self._held, self._indices = held, indices.astype(np.int32)
        self._forest = None
        if comm.size > 1:
            self._forest = PETSc.SF().create(comm)
            remote = np.column_stack([ranks, indices]).astype(PETSc.IntType)
            self._forest.setGraph(held, None, remote.ravel())

    def __call__(self, values: Values) -> Values:
        return step(self.pull, self.push, values)

    def pull(self, values: np.ndarray) -> np.ndarray:
        if self._forest is None:
            return kernel.gather(values, self._indices)
        result = np.empty((*values.shape[:-1], len(self._indices)))
        for buffers in _rows(values, result):
            self._forest.bcastBegin(*buffers, MPI.REPLACE)
            self._forest.bcastEnd(*buffers, MPI.REPLACE)
        return result

    def push(self, values: np.ndarray, op: MPI.Op = MPI.SUM) -> np.ndarray:
        """The transpose of `pull`: sums values onto the entries that they came from.

        On several ranks, ``op`` may combine them otherwise.
        """
        if self._forest is None:
            return kernel.scatter_add(values, self._indices, self._held)
        result = np.zeros((*values.shape[:-1], self._held))
        for buffers in _rows(values, result):
            self._forest.reduceBegin(*buffers, op)
            self._forest.reduceEnd(*buffers, op)
        return result


def _rows(values: np.ndarray, result: np.ndarray) -> Iterator[tuple[Any, np.ndarray, np.ndarray]]:
    for row in np.ndindex(values.shape[:-1]) if values.ndim > 1 else [()]:
        yield MPI.DOUBLE, np.ascontiguousarray(values[row], float), result[row]
