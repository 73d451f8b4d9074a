"""Sparse matrices from cell matrices that are weighted sums of a few fixed tables."""

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse import csr_array

from ..arrays import kernel
from ..arrays.numbering import Numbering
from ..arrays.phases import phase
from ..parallel import send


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
    ids, size = np.ascontiguousarray(numbering.ids.T), numbering.size
    if numbering.comm.size > 1:
        ids, weights = _with_neighbours(numbering, ids, weights)
    ids, ghosts = numbering.localised(ids)
    unknowns = size + len(ghosts)
    starts, places = np.zeros(unknowns + 1, np.int32), np.empty((ids.size, 2), np.int32)
    kernel.call("list_places", *ids.shape, ids, unknowns, starts, places)

    # Memory that is never touched costs nothing, so one pass with ample room beats counting first.
    room = ids.size * len(coupled)
    values, columns, rows = np.empty(room), np.empty(room, np.int32), np.zeros(size + 1, np.int32)
    pattern = len(coupled), ids, starts, places, coupled
    terms = len(tables), np.ascontiguousarray(weights.T), np.moveaxis(tables, 0, -1).copy()
    slots = np.full(unknowns, -1, np.int32)
    kernel.call("fill_rows", *pattern, *terms, size, rows, columns, values, slots)
    columns.resize(rows[-1], refcheck=False)
    values.resize(rows[-1], refcheck=False)
    matrix = csr_array((values, columns, rows), (size, unknowns))
    return _matrix(numbering, numbering, matrix, ghosts)


@phase("assemble")
def prolongation(coarse: Numbering, fine: Numbering, table: np.ndarray) -> PETSc.Mat:
    """The matrix that embeds one space in another, and acts in each cell as ``table``."""
    nodes, cells = np.divmod(fine.picks, max(fine.ids.shape[1], 1))
    entries = csr_array(table)[nodes].tocoo()
    columns, ghosts = coarse.localised(coarse.ids[entries.col, cells[entries.row]])
    free, shape = columns >= 0, (fine.size, coarse.size + len(ghosts))
    matrix = csr_array((entries.data[free], (entries.row[free], columns[free])), shape)
    return _matrix(fine, coarse, matrix, ghosts)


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


def _matrix(down: Numbering, across: Numbering, rows: csr_array, ghosts: np.ndarray) -> PETSc.Mat:
    """PETSc adopts the arrays. The columns are our own unknowns, and then the ``ghosts``."""
    rows.sort_indices()
    if down.comm.size == 1:
        csr: tuple = _arrays(rows, rows.indices)
    else:
        own, rest = rows[:, : across.size], rows[:, across.size :]
        csr = _arrays(own, own.indices), _arrays(rest, ghosts[rest.indices])
    sizes = [(each.size, int(each.starts[-1])) for each in (down, across)]
    return PETSc.Mat().createAIJWithArrays(sizes, csr, comm=down.comm)


def _arrays(block: csr_array, columns: np.ndarray) -> tuple[np.ndarray, ...]:
    return *(np.asarray(x, PETSc.IntType) for x in (block.indptr, columns)), block.data
