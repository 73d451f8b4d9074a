"""The unknowns that lie between ranks, once each rank has eliminated its own."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse import coo_array, csr_array, vstack

from ..parallel import TAG, offsets, send
from ..pieces.exchange import Names


def with_separators_last(comm: MPI.Comm, rows: csr_array) -> tuple[csr_array, np.ndarray, int]:
    """From this rank's rows to a square matrix, the numbers of its unknowns, and a count.

    That many come first, and touch no other rank's but the separators. These follow, both our own
    and others'. The ranks' matrices add up to the whole one. Collective.
    """
    starts = offsets(comm, rows.shape[0])
    start, end = starts[comm.rank : comm.rank + 2]
    # The rows that touch lower ranks part the ranks, and so do those that touch higher ones.
    choices = [
        np.unique(np.searchsorted(rows.indptr, np.flatnonzero(beyond), "right") - 1)
        for beyond in (rows.indices < start, rows.indices >= end)
    ]
    own = choices[np.argmin([comm.allreduce(len(each)) for each in choices])]
    inner = np.delete(np.arange(end - start), own)

    entries = rows[own].tocoo()
    owners = np.searchsorted(starts[1:], entries.col, "right")
    _, down, across, values = send(
        comm, owners, start + own[entries.row], entries.col, entries.data
    )
    shared = np.union1d(start + own, down)
    places = np.empty(end - start, np.int32)
    places[inner], places[own] = (
        np.arange(len(inner)),
        len(inner) + shared.searchsorted(start + own),
    )

    top, size = rows[inner], len(inner) + len(shared)
    columns = places.take(top.indices - start, mode="clip") if top.nnz else top.indices
    foreign = np.flatnonzero((top.indices < start) | (top.indices >= end))
    columns[foreign] = len(inner) + shared.searchsorted(top.indices[foreign])
    top = csr_array((top.data, columns, top.indptr), (len(inner), size))
    rest = coo_array(
        (values, (shared.searchsorted(down), places[across - start])), (len(shared), size)
    )
    return vstack([top, rest.tocsr()], "csr"), np.append(start + inner, shared), len(inner)


class _Join(NamedTuple):
    """Two groups of ranks as one. The unknowns within it come first, and are eliminated."""

    partner: int
    ours: np.ndarray  # where each group's unknowns stand among those of both
    theirs: np.ndarray
    factors: tuple[np.ndarray, np.ndarray]
    above: np.ndarray  # the blocks beside and below the one that is factorised
    below: np.ndarray

    def solved(self, load: np.ndarray, transposed: bool) -> np.ndarray:
        return dgetrs(*self.factors, load, trans=transposed)[0] if load.size else load


class Separators:
    """Solves the sum of the ranks' dense matrices, for unknowns with these ``numbers``.

    Groups of ranks join in pairs, as `bisected` parted them, and the first rank of each does its
    work. The sums have a fixed order, so that a run repeats exactly. All of it is collective.
    """

    def __init__(self, comm: MPI.Comm, numbers: np.ndarray, matrix: np.ndarray) -> None:
        self._comm, self._leader, self._joins = comm, -1, []
        names, wide = Names(comm, numbers), pkl5.Intracomm(comm)
        # Each unknown goes with the first and the last rank that it touches.
        unknowns = np.column_stack(
            [numbers, *(names.reduce(how, comm.rank) for how in (np.minimum, np.maximum))]
        )
        for low, middle, high in _groups(comm.rank, 0, comm.size):
            if comm.rank == middle:
                self._leader = low
                wide.send((unknowns, matrix), low, TAG)
                break
            theirs, other = wide.recv(None, middle, TAG)
            both = np.vstack([unknowns, theirs])
            stays = (both[:, 1] < low) | (both[:, 2] >= high)
            _, first, places = np.unique(both[:, 0] + (stays << 40), True, True)
            ours, theirs = np.split(places, [len(unknowns)])
            summed, count = np.zeros((len(first), len(first))), np.count_nonzero(~stays[first])
            summed[np.ix_(ours, ours)] = matrix
            summed[np.ix_(theirs, theirs)] += other
            factors = dgetrf(summed[:count, :count])[:2] if count else (summed[:0, :0], first[:0])
            above, below = summed[:count, count:].copy(), summed[count:, :count].copy()
            self._joins.append(join := _Join(middle, ours, theirs, factors, above, below))
            unknowns, matrix = both[first[count:]], summed[count:, count:]
            matrix = matrix - below @ join.solved(above, False)
        pivots = np.concatenate([[1], *(each.factors[0].diagonal() for each in self._joins)])
        self.is_singular = not comm.allreduce((np.isfinite(pivots) & (pivots != 0)).all(), MPI.LAND)

    def solve(self, load: np.ndarray, transposed: bool) -> np.ndarray:
        comm, kept = self._comm, []
        for join in self._joins:
            comm.Recv(other := np.empty(len(join.theirs)), join.partner, TAG)
            summed = np.zeros(sum(join.above.shape))
            summed[join.ours] = load
            summed[join.theirs] += other
            kept.append(inner := summed[: len(join.above)])
            if len(load := summed[len(inner) :]):
                load -= (join.above.T if transposed else join.below) @ join.solved(
                    inner, transposed
                )
        result = np.empty(len(load))
        if self._leader >= 0:
            comm.Sendrecv(load, self._leader, TAG, result, self._leader, TAG)
        for join in reversed(self._joins):
            inner = kept.pop() - (join.below.T if transposed else join.above) @ result
            both = np.append(join.solved(inner, transposed), result)
            comm.Send(both[join.theirs], join.partner, TAG)
            result = both[join.ours]
        return result


def _groups(rank: int, low: int, high: int) -> list[tuple[int, int, int]]:
    """The ranges of ranks that hold this one, from the least up, each with where it is halved."""
    if high - low == 1:
        return []
    middle = low + (high - low) // 2
    half = (low, middle) if rank < middle else (middle, high)
    return [*_groups(rank, *half), (low, middle, high)]
