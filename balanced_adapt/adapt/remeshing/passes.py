"""Remeshes the parts with their cuts frozen, and then bands about the cuts, until none is left."""

from dataclasses import replace
from functools import partial

import numpy as np

from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.geometry.tensors import is_isotropic
from balanced_adapt.base.notices import warn
from balanced_adapt.base.parallel import Delivery
from balanced_adapt.base.pieces.exchange import Names
from balanced_adapt.base.pieces.piece import Piece, joined

from . import lengths
from .halving import halved
from .mmg import Settings, failure, run_mmg
from .outline import COAST
from .parts import each_changed, equal_parts, part_count
from .patch import Changed, Patch
from .slivers import without_slivers

_IS_CORNER, _IS_FREED, _WAS_CUT = -3, -2, -1  # the values that follow the metric
_LONGEST_CUT = 8.0  # in the metric. So no old cell holds much of a part's work
_OLD_CELL = 0.25  # Mmg's work on each, over that on a new one
_POOR, _RINGS = 0.65, 3
_PASSES = 10
_AS_SIZE = 1.04  # Mmg makes more cells for a size than for the same tensor


def remeshed(piece: Piece, is_corner: np.ndarray, quick: bool, settings: Settings) -> Piece:
    """New cells for the metric that is the piece's values. Collective.

    The sides have their roles. ``quick`` lets Mmg skip the cells that fit already, and in an
    uncut mesh take an isotropic metric as sizes. Each halves its time, for a little accuracy.
    """
    comm, flags = piece.comm, np.zeros((len(piece), 3, 2))
    piece = replace(piece, values=np.dstack([piece.values, is_corner, flags]))
    cells = max(piece.total(), float(np.float32(comm.allreduce(lengths.work(piece).sum()))))
    count = part_count(cells, comm.size)
    is_cut = count > 1 or piece.periods.any() or piece.radius
    if is_cut and settings.is_restricted:
        raise TransferError(
            "no_insert, no_swap, no_move and no_surf need a planar mesh without periods, of at "
            "most 100,000 cells. Leave them out."
        )
    piece = halved(piece, _LONGEST_CUT if is_cut else np.inf, settings.max_cells)
    parts = equal_parts(piece, _OLD_CELL + lengths.work(piece), count)
    # The cells that each pass made, and their parts: -1 for those that a later pass has taken.
    made: list[tuple[Piece, np.ndarray]] = []

    def change(part: Piece) -> Piece:
        return _mended(part, settings) if made else _remeshed(Patch(part), settings, quick)

    unused = piece.unused_name()
    for turn in range(_PASSES):
        delivery = Delivery(comm, parts % comm.size)  # dealing them out in turn evens the work
        piece, parts = piece.mapped(delivery), delivery(parts)
        made.append(each_changed(piece, parts, change, unused))
        if not is_cut or turn == _PASSES - 1:
            break
        stuck = _stuck(made[-1][0])
        if not comm.allreduce(int(stuck.any())):
            break
        unused = max(unused, made[-1][0].unused_name())
        piece, parts = _take_bands(made, stuck, np.random.default_rng(turn).permutation(count))
    if is_cut and comm.allreduce(int((made[-1][0].values[..., _IS_FREED] == 0).any())):
        warn(
            comm,
            "Some edges lay between two patches in every pass, and have kept their old sizes. "
            "Remesh once more.",
        )
    piece = joined([replace(each, values=each.values[..., :0])[parts >= 0] for each, parts in made])
    if piece.periods.any():
        _check_closed(piece)
    return piece


def _mended(piece: Piece, settings: Settings) -> Piece:
    """A patch of a later pass. Its chart is centred on the cell that has most need of change."""
    quality, is_waiting = lengths.quality(piece), (piece.values[..., _IS_FREED] == 0).any(axis=1)
    patch = Patch(piece, piece.centres()[np.argmin(quality - is_waiting)])
    if is_waiting.any():
        return _remeshed(patch, settings)
    # New vertices can spoil as many cells by the rim as they mend, so first do without them.
    gentle = _remeshed(patch, settings, insert=False)
    if not _stuck(gentle).any():
        return gentle
    return max(gentle, _remeshed(patch, settings), key=lambda x: lengths.quality(x).min())


def _remeshed(patch: Patch, settings: Settings, quick: bool = False, insert: bool = True) -> Piece:
    mesh, chart = patch.mesh, patch.chart
    tensors = chart.flat_metric(patch.values[:, :_IS_CORNER], mesh.vertices)
    fixed = np.flatnonzero(patch.is_on_cut | (patch.values[:, _IS_CORNER] > 0))
    settled = lengths.settled_cells(mesh.vertices, mesh.triangles, tensors) if quick else fixed[:0]
    frozen = fixed, patch.frozen_edges, settled
    is_cut = bool(patch.is_on_cut.any())
    mmg = partial(run_mmg, frozen=frozen, insert=insert, is_cut=is_cut, settings=settings)
    if quick and not is_cut and is_isotropic(tensors.T):
        mesh, origins, sizes = mmg(mesh, _AS_SIZE * tensors[:, :1] ** -0.5)
        tensors = (sizes / _AS_SIZE) ** -2 * [1, 0, 1]
    else:
        mesh, origins, tensors = mmg(mesh, tensors)
    is_fixed = origins >= 0
    is_fixed[mesh.edges[np.isin(mesh.edge_tags, patch.mesh.edge_tags[patch.frozen_edges])]] = True
    if not settings.is_restricted:
        is_on_cut = patch.is_on_cut[origins] & is_fixed
        mesh, kept, _ = without_slivers(mesh, tensors, is_fixed, is_on_cut)
        origins, tensors = origins[kept], tensors[kept]
    patch.values[~patch.is_on_cut, _IS_FREED], patch.values[:, _WAS_CUT] = 1, patch.is_on_cut
    values = np.zeros((len(tensors), patch.values.shape[1]))
    values[:, :_IS_CORNER], values[:, _IS_FREED] = chart.lifted_metric(tensors, mesh.vertices), 1
    return patch.lifted(Changed(mesh, origins, values))


def _stuck(piece: Piece) -> np.ndarray:
    """The corners that have lain on a cut in every pass, and those of needlessly poor cells."""
    # A cell at a bend of the coast may have to be poor.
    is_bent, is_by_cut = (piece.values[..., each].any(axis=1) for each in (_IS_CORNER, _WAS_CUT))
    is_poor = (lengths.quality(piece) < _POOR) & (is_by_cut | ~is_bent)
    return is_poor[:, None] | (piece.values[..., _IS_FREED] == 0)


def _take_bands(
    made: list[tuple[Piece, np.ndarray]], stuck: np.ndarray, order: np.ndarray
) -> tuple[Piece, np.ndarray]:
    """The cells near the last pass's stuck corners, each for the nearby part that comes last."""
    present = [np.flatnonzero(parts >= 0) for _, parts in made]
    names = [each.names[cells] for (each, _), cells in zip(made, present, strict=True)]
    vertices = Names(made[0][0].comm, np.concatenate(names))
    claims = np.full(vertices.index.shape, -1)
    claims[len(claims) - len(stuck) :] = np.where(stuck, np.argsort(order)[made[-1][1], None], -1)
    for _ in range(_RINGS):
        a, b, c = vertices.reduce(np.maximum, claims).T
        claims = np.maximum(np.maximum(a, b), c)[:, None]
    is_taken, bands = claims[:, 0] >= 0, []
    for (each, parts), cells in zip(made, present, strict=True):
        taken, is_taken = cells[is_taken[: len(cells)]], is_taken[len(cells) :]
        parts[taken] = -1
        bands.append(each[taken])
    return joined(bands), order[claims[claims >= 0]]


def _check_closed(piece: Piece) -> None:
    uses = Names(piece.comm, piece.side_names()).reduce(np.add, 1)
    if piece.comm.allreduce(int((uses + (piece.labels[..., -1] == COAST) != 2).any())):
        raise failure("it joined two vertices both ways round a period")
