"""Cuts a mesh into parts of equal weight, by halving it again and again."""

import numpy as np
from mpi4py import MPI

from ..parallel import extremes
from .piece import Piece

_BITS, _ROUNDS = 6, 5  # each round sums a table of 2^_BITS for each part over all ranks


def bisected(piece: Piece, weights: np.ndarray, count: int) -> np.ndarray:
    """The part of each cell. Collective.

    Each cut is across the axis for which it meets the fewest cells. The weights are integers, so
    that the result does not depend on which rank holds a cell.
    """
    comm, groups, sizes = piece.comm, np.zeros(len(piece), int), np.array([count])
    if count == 1:
        return groups
    a, b, c = piece.corners.transpose(1, 2, 0)
    low, high = np.minimum(np.minimum(a, b), c), np.maximum(np.maximum(a, b), c)
    origin, end = extremes(comm, low, 1)[0][:, None], extremes(comm, high, 1)[1][:, None]
    scale = (2 ** (_BITS * _ROUNDS) - 1) / (end - origin)
    low, middle, high = (((x - origin) * scale).astype(int) for x in (low, (a + b + c) / 3, high))
    while sizes.max() > 1:
        totals = _summed(comm, groups, weights, len(sizes))
        wanted = totals * (sizes // 2) / sizes.clip(1)
        cuts = np.array([_cuts(comm, groups, axis, weights, wanted)[groups] for axis in middle])
        met = [_summed(comm, groups, each, len(sizes)) for each in (low < cuts) & (cuts <= high)]
        is_above = np.choose(np.argmin(met, axis=0)[groups], middle >= cuts) | (sizes == 1)[groups]
        groups = 2 * groups + is_above
        sizes = np.column_stack([sizes // 2, sizes - sizes // 2]).ravel()
    return (np.cumsum(sizes) - 1)[groups]


def _summed(comm: MPI.Comm, bins: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    sums = np.bincount(bins, weights, count).astype(float)
    comm.Allreduce(MPI.IN_PLACE, sums)
    return sums


def _cuts(
    comm: MPI.Comm, groups: np.ndarray, places: np.ndarray, weights: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """For each group, the place that has the wanted weight below it, found digit by digit."""
    cuts, each, base = np.zeros(len(wanted), int), np.arange(len(wanted)), 2**_BITS
    for shift in _BITS * np.arange(_ROUNDS)[::-1]:
        digits = (places >> shift) % base
        sums = _summed(comm, groups * base + digits, weights, len(cuts) * base).reshape(-1, base)
        below = sums.cumsum(axis=1) - sums
        chosen = (below <= wanted[:, None]).sum(axis=1) - 1
        cuts, wanted = cuts * base + chosen, wanted - below[each, chosen]
        near = np.flatnonzero(digits == chosen[groups])
        groups, places, weights = groups[near], places[near], weights[near]
    return cuts + (wanted > sums[each, chosen] / 2)
