"""Remeshes the parts with their cuts frozen, and then bands about the cuts, until none is left."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..pieces.exchange import Names
from ..pieces.piece import Piece, joined
from . import lengths
from .halving import halved
from .mmg import failure, run_mmg
from .outline import COAST
from .parts import each_changed, equal_parts, part_count, to_owners
from .patch import Changed, Patch

_IS_CORNER, _IS_FREED, _WAS_CUT = 3, 4, 5  # the values that follow the metric
_LONGEST_CUT = 8.0  # in the metric. So no old cell holds much of a part's work
_OLD_CELL = 0.25  # Mmg's work on each, over that on a new one
_POOR, _RINGS = 0.6, 3
_POLISHES, _PASSES = 2, 12


def remeshed(piece: Piece, is_corner: np.ndarray, freeze: bool, max_cells: float) -> Piece:
    """New cells for the metric that is the piece's values. Collective.

    The sides have their roles. ``freeze`` lets Mmg skip the cells that fit already.
    """
    comm, flags = piece.comm, np.zeros((len(piece), 3, 2))
    piece = replace(piece, values=np.dstack([piece.values, is_corner, flags]))
    cells = max(piece.total(), float(np.float32(comm.allreduce(lengths.work(piece).sum()))))
    count = part_count(cells, comm.size)
    is_cut = count > 1 or piece.periods.any()
    piece = halved(piece, _LONGEST_CUT if is_cut else np.inf, max_cells)
    parts = equal_parts(piece, _OLD_CELL + lengths.work(piece), count)
    rest, rest_parts = piece[parts[:0]], parts[:0]
    for turn in range(_PASSES):
        change = partial(_remeshed, is_first=not turn, freeze=freeze, max_cells=max_cells)
        unused = max(piece.unused_name(), rest.unused_name())
        piece, parts = to_owners(piece, parts)
        piece, parts = each_changed(piece, parts, change, unused)
        if not is_cut:
            break
        stuck = _stuck(piece, anywhere=count > 1 and turn < _POLISHES)
        stuck = np.vstack([stuck, np.zeros((len(rest), 3), bool)])
        piece, parts = joined([piece, rest]), np.append(parts, rest_parts)
        if turn == _PASSES - 1 or not comm.allreduce(int(stuck.any())):
            break
        claims = _claims(piece, stuck, parts, np.random.default_rng(turn).permutation(count))
        rest, rest_parts = piece[claims < 0], parts[claims < 0]
        piece, parts = piece[claims >= 0], claims[claims >= 0]
    if piece.periods.any():
        _check_closed(piece)
    return replace(piece, values=np.empty((len(piece), 3, 0)))


def _remeshed(piece: Piece, is_first: bool, freeze: bool, max_cells: float) -> Piece:
    """One patch. After the first pass, its chart is centred on a vertex that has yet to move."""
    waiting = piece.corners[piece.values[..., _IS_FREED] == 0]
    centre = piece.corners[0, 0] if not len(waiting) else waiting[np.lexsort(waiting.T)[0]]
    patch = Patch(piece, None if is_first else centre)
    mesh, tensors = patch.mesh, patch.chart.flat_metric(patch.values[:, :3])
    fixed = np.flatnonzero(patch.is_on_cut | (patch.values[:, _IS_CORNER] > 0))
    settled = np.empty(0, int)
    if freeze and is_first:
        settled = lengths.settled_cells(mesh.vertices, mesh.triangles, tensors)
    mesh, origins, tensors = run_mmg(mesh, tensors, fixed, patch.frozen_edges, settled, max_cells)
    patch.values[~patch.is_on_cut, _IS_FREED], patch.values[:, _WAS_CUT] = 1, patch.is_on_cut
    values = np.zeros((len(tensors), patch.values.shape[1]))
    values[:, :3], values[:, _IS_FREED] = patch.chart.lifted_metric(tensors), 1
    return patch.lifted(Changed(mesh, origins, values))


def _stuck(piece: Piece, anywhere: bool) -> np.ndarray:
    """The corners that have lain on a cut in every pass, and those of poor cells beside a cut."""
    is_poor = lengths.quality(piece) < _POOR
    is_poor &= anywhere or piece.values[..., _WAS_CUT].any(axis=1)
    return is_poor[:, None] | (piece.values[..., _IS_FREED] == 0)


def _claims(piece: Piece, stuck: np.ndarray, parts: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The part that each cell near a stuck vertex goes to: the last in the order of those there."""
    vertices = Names(piece.comm, piece.names)
    claims = np.where(stuck, np.argsort(order)[parts, None], -1)
    for _ in range(_RINGS):
        a, b, c = vertices.reduce(np.maximum, claims).T
        claims = np.maximum(np.maximum(a, b), c)[:, None]
    return np.append(order, -1)[claims[:, 0]]


def _check_closed(piece: Piece) -> None:
    uses = Names(piece.comm, piece.side_names()).reduce(np.add, 1)
    if piece.comm.allreduce(int((uses + (piece.labels[..., -1] == COAST) != 2).any())):
        raise failure("it joined two vertices both ways round a period")
