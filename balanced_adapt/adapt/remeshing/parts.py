"""Cuts a mesh into parts, and changes those that each rank holds in turn."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from balanced_adapt.base.parallel import everywhere
from balanced_adapt.base.pieces.partition import bisected
from balanced_adapt.base.pieces.piece import Piece, joined

ONE_PART = 100_000
"""A mesh that has no more cells than this, before and after, is not cut up."""
# Mmg takes less time for each cell on a quarter of that. More ranks make parts smaller still.
_USUAL_SHARE, _LEAST_SHARE = 4, 20


def part_count(cells: float, ranks: int) -> int:
    if cells <= ONE_PART:
        return 1
    ranks = max(ranks, 4)  # so that up to four ranks make the same mesh
    rounds = int(np.ceil(_USUAL_SHARE * cells / ONE_PART / ranks))
    return min(rounds * ranks, int(_LEAST_SHARE * cells / ONE_PART))


def equal_parts(piece: Piece, work: np.ndarray, count: int) -> np.ndarray:
    return bisected(piece, np.ceil(16 * work), count)


def each_changed(
    piece: Piece, parts: np.ndarray, change: Callable[[Piece], Piece], unused_name: int
) -> tuple[Piece, np.ndarray]:
    """Collective. An error in any part is raised on every rank. New vertices get their names."""
    own = np.unique(parts)
    pieces = everywhere(piece.comm, lambda: [change(piece[parts == x].in_order()) for x in own])
    counts = np.zeros(piece.comm.allreduce(own.max(initial=0), MPI.MAX) + 1, int)
    counts[own] = [-each.names.min(initial=0) for each in pieces]
    ends = unused_name + piece.comm.allreduce(counts).cumsum()[own]
    named = [
        replace(each, names=np.where(each.names < 0, each.names + end, each.names))
        for each, end in zip(pieces, ends, strict=True)
    ]
    return joined([*named, piece[parts[:0]]]), np.repeat(own, [len(each) for each in pieces])
