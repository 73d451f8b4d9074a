"""Sparse matrices from cell matrices that are weighted sums of a few fixed tables."""

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from ..arrays import kernel
from ..arrays.numbering import Numbering
from ..arrays.phases import phase
from ..parallel import send

_Block = tuple[np.ndarray, np.ndarray, np.ndarray]  # compressed rows


@phase("assemble")
def assemble(numbering: Numbering, weights: np.ndarray, tables: np.ndarray) -> PETSc.Mat:
    """The matrix whose part in cell c is the sum over k of ``weights[k, c] * tables[k]``."""
    # A quarter of a P2 mass or stiffness matrix is zero on every cell, and is left out.
    coupled = abs(tables).max(axis=0) > 1e-14 * abs(tables).max()
    return _assemble(numbering, weights, tables, coupled)


@phase("assemble")
def assemble_cells(numbering: Numbering, matrices: np.ndarray) -> PETSc.Mat:
    """The sum of any cell matrices, shaped (cells, nodes, nodes)."""
    count, *shape = matrices.shape
    entries = matrices.reshape(count, shape[0] * shape[1]).T
    return _assemble(numbering, entries, np.empty((0, *shape)), np.ones(shape, bool))


def _assemble(
    numbering: Numbering, weights: np.ndarray, tables: np.ndarray, coupled: np.ndarray
) -> PETSc.Mat:
    ids, size, ghosts = np.ascontiguousarray(numbering.ids.T), numbering.size, np.empty(0, int)
    if numbering.comm.size > 1:
        ids, weights = _with_neighbours(numbering, ids, weights)
        ids, ghosts = numbering.localised(ids)
    unknowns = size + len(ghosts)
    starts, places = np.zeros(unknowns + 1, np.int32), np.empty((ids.size, 2), np.int32)
    kernel.call("list_places", *ids.shape, ids, unknowns, starts, places)

    width = -(-int(coupled.sum(axis=1).max()) // 4)
    partners = np.full((len(coupled), len(coupled) + 1), -1, np.int32)
    packed = np.zeros((len(coupled), len(tables), 4 * width))
    for node, mask in enumerate(coupled):
        partners[node, : mask.sum()] = np.flatnonzero(mask)
        packed[node, :, : mask.sum()] = tables[:, node, mask]

    # Memory that is never touched costs nothing, so one pass with ample room beats counting first.
    rooms = ids.size * len(coupled) + 1, int(starts[-1] - starts[size]) * len(coupled)
    own, rest = ((np.zeros(size + 1, np.int32), np.empty(n, np.int32), np.empty(n)) for n in rooms)
    room = unknowns + 9
    kernel.call(
        *("fill_rows", width, len(coupled), ids, starts, places, partners),
        *(len(tables), np.ascontiguousarray(weights.T), packed, size, *own, *rest),
        *(np.full(room, -1, np.int32), np.zeros(room), np.zeros(room, np.int32)),
    )
    for rows, columns, values in (own, rest):
        columns.resize(rows[-1], refcheck=False)
        values.resize(rows[-1], refcheck=False)
    return _matrix(numbering, numbering, own, (rest[0], ghosts[rest[1]], rest[2]))


@phase("assemble")
def prolongation(coarse: Numbering, fine: Numbering, table: np.ndarray) -> PETSc.Mat:
    """The matrix that embeds one space in another, and acts in each cell as ``table``."""
    nodes, cells = np.divmod(fine.picks, max(fine.ids.shape[1], 1))
    # The table is mostly zeros, so each row takes its nonzero entries first, and few others.
    width = np.count_nonzero(table, axis=1).max()
    chosen = np.argsort(table == 0, axis=1, kind="stable")[:, :width]
    values = np.take_along_axis(table, chosen, 1).take(nodes, axis=0)
    places = chosen.take(nodes, axis=0) * coarse.ids.shape[1] + cells[:, None]
    columns, ghosts = coarse.localised(coarse.ids.take(places))
    values[columns < 0] = 0
    rows = np.arange(0, columns.size + 1, width, dtype=np.int32)
    shape = fine.size, coarse.size + len(ghosts) + 1
    matrix = csr_array((values.ravel(), np.maximum(columns, 0).ravel(), rows), shape=shape)
    matrix.eliminate_zeros()
    matrix.sum_duplicates()
    own, rest = matrix, csr_array((fine.size, 1))
    if len(ghosts):
        own, rest = matrix[:, : coarse.size], matrix[:, coarse.size :]
    blocks = (own.indptr, own.indices, own.data), (rest.indptr, ghosts[rest.indices], rest.data)
    return _matrix(fine, coarse, *blocks)


def _with_neighbours(
    numbering: Numbering, ids: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Add the other ranks' cells that touch our unknowns, so that our rows are complete."""
    comm = numbering.comm
    nodes, cells = np.divmod(np.flatnonzero(numbering.local >= numbering.size), max(len(ids), 1))
    keys = np.unique(cells * comm.size + numbering.owners(ids[cells, nodes]))
    cells, ranks = np.divmod(keys, comm.size)
    _, more_ids, more_weights = send(comm, ranks, ids[cells], weights[:, cells].T)
    return np.concatenate([ids, more_ids]), np.concatenate([weights.T, more_weights]).T


def _matrix(down: Numbering, across: Numbering, own: _Block, rest: _Block) -> PETSc.Mat:
    """PETSc adopts the arrays. ``own`` has local columns, and ``rest`` global ones."""
    sizes = [(each.size, int(each.starts[-1])) for each in (down, across)]
    blocks = [
        (rows.astype(PETSc.IntType, copy=False), columns.astype(PETSc.IntType, copy=False), values)
        for rows, columns, values in (own, rest)
    ]
    csr = blocks if down.comm.size > 1 else blocks[0]
    return PETSc.Mat().createAIJWithArrays(sizes, csr, comm=down.comm)
