"""Sparse matrices from cell matrices that are weighted sums of a few fixed tables."""

from __future__ import annotations

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from . import kernel
from .exchange import send
from .numbering import Numbering
from .phases import phase


@phase("assemble")
def assemble(numbering: Numbering, weights: np.ndarray, tables: np.ndarray) -> PETSc.Mat:
    """The matrix whose part in cell c is the sum over k of ``weights[k, c] * tables[k]``."""
    ids, weights = np.ascontiguousarray(numbering.ids.T), np.ascontiguousarray(weights.T)
    size, low, global_ids = numbering.size, 0, None
    if numbering.comm.size > 1:
        ids, weights = _with_neighbours(numbering, ids, weights)
        ids, global_ids = _compressed(numbering, ids)
        low = int(np.searchsorted(global_ids, numbering.start))
    unknowns = size if global_ids is None else len(global_ids)

    starts, places = np.zeros(unknowns + 1, np.int32), np.empty((ids.size, 2), np.int32)
    kernel.call("list_places", *ids.shape, ids, unknowns, starts, places)
    tables = np.ascontiguousarray(np.moveaxis(tables, 0, -1))
    shared = ids.shape[1], ids, unknowns, starts, places, low, low + size
    shared += weights.shape[1], weights, tables
    cursors = np.zeros((size, 2), np.int32)
    cursors[:, 0] = -1
    kernel.call("fill_rows", *shared, cursors, None, None)
    rows = np.zeros(size + 1, np.int32)
    np.cumsum(cursors[:, 1], out=rows[1:])
    cursors[:, 0], cursors[:, 1] = -1, rows[:-1]
    columns, values = np.empty(rows[-1], np.int32), np.zeros(rows[-1])
    kernel.call("fill_rows", *shared, cursors, columns, values)
    if global_ids is not None:
        columns = global_ids.take(columns)
    return _matrix(numbering, numbering, rows, columns, values)


@phase("assemble")
def prolongation(coarse: Numbering, fine: Numbering, table: np.ndarray) -> PETSc.Mat:
    """The matrix that embeds one space in another, and acts in each cell as ``table``."""
    nodes, cells = np.divmod(fine.picks, max(fine.ids.shape[1], 1))
    columns, values = coarse.ids.T.take(cells, axis=0), table.take(nodes, axis=0)
    values[columns < 0] = 0
    rows = np.arange(0, columns.size + 1, table.shape[1], dtype=np.int32)
    shape = fine.size, max(coarse.starts[-1], 1)
    matrix = csr_array((values.ravel(), np.maximum(columns, 0).ravel(), rows), shape=shape)
    matrix.eliminate_zeros()
    matrix.sum_duplicates()
    return _matrix(fine, coarse, matrix.indptr, matrix.indices, matrix.data)


def _with_neighbours(
    numbering: Numbering, ids: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Add the other ranks' cells that touch our unknowns, so that our rows are complete."""
    comm = numbering.comm
    cells, nodes = np.nonzero(numbering.is_foreign(ids))
    keys = np.unique(cells * comm.size + numbering.owners(ids[cells, nodes]))
    cells, ranks = np.divmod(keys, comm.size)
    _, more_ids, more_weights = send(comm, ranks, ids[cells], weights[cells])
    return np.concatenate([ids, more_ids]), np.concatenate([weights, more_weights])


def _compressed(numbering: Numbering, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Renumber from zero without gaps, in the same order. Also returns the old numbers."""
    foreign = numbering.is_foreign(ids)
    ghosts, positions = np.unique(ids[foreign], return_inverse=True)
    below = int(np.searchsorted(ghosts, numbering.start))
    local = np.where(ids < 0, ids, ids + np.int32(below - numbering.start))
    local[foreign] = np.where(positions < below, positions, positions + numbering.size)
    owned = np.arange(numbering.start, numbering.start + numbering.size, dtype=np.int32)
    return local, np.concatenate([ghosts[:below], owned, ghosts[below:]])


def _matrix(
    down: Numbering, across: Numbering, rows: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> PETSc.Mat:
    sizes = [(each.size, int(each.starts[-1])) for each in (down, across)]
    arrays = rows.astype(PETSc.IntType, copy=False), columns.astype(PETSc.IntType, copy=False)
    # PETSc can adopt the arrays only where there is no block that couples ranks.
    create = PETSc.Mat().createAIJWithArrays if down.comm.size == 1 else PETSc.Mat().createAIJ
    return create(sizes, csr=(*arrays, values), comm=down.comm)
