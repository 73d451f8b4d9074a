"""Between pieces and the tables that a file holds, of which each rank has the next rows."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ..errors import TransferError
from ..geometry import reference
from ..geometry.triangulation import Triangulation, edge_keys
from ..parallel import everywhere, offsets
from .exchange import Names, Rows, numbered
from .piece import BLANK, Piece


class Listing:
    """The ``tables`` of a mesh, in an order set by its geometry alone. All of it is collective.

    So a file is the same from any number of ranks. A periodic mesh is cut open along its seams.
    """

    def __init__(self, closed: Piece) -> None:
        comm, piece = closed.comm, _cut_open(closed).renamed()
        self._turns, self._vertices = piece.upright(), Names(comm, piece.names)
        self._nodes = Rows(comm, self._vertices.distinct)
        self._faces = Rows(comm, numbered(comm, *piece.keys()))
        cells, sides, slots = np.nonzero(piece.labels != BLANK)
        ends = np.sort(piece.names[cells[:, None], reference.SIDE_ENDS[sides]])
        tags = piece.labels[cells, sides, slots]
        edges, twins = Rows(comm, numbered(comm, *ends.T, tags)), None
        if closed.periods.any():
            twins = self.at_vertices(Names(comm, closed.names).reduce(np.minimum, piece.names))
        self.tables = Triangulation(
            self.at_vertices(piece.corners),
            self._faces.put(np.take_along_axis(piece.names, self._turns, 1)),
            self._faces.put(piece.regions),
            edges.put(ends),
            edges.put(tags),
            twins,
        )

    def at_vertices(self, values: np.ndarray) -> np.ndarray:
        """From values at the cells' corners, which agree, to a row for each vertex."""
        return self._nodes.put(self._vertices.once(values))

    def in_cells(self, values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """From (cells, nodes, ...) at these reference nodes to the same for the listed cells."""
        turned = everywhere(self._faces.comm, lambda: _turned(values, self._turns, nodes, nodes))
        return self._faces.put(turned)


class Sources:
    """The row from which each cell of a mesh came, by the ``marks`` that travelled with it."""

    def __init__(self, piece: Piece, marks: np.ndarray) -> None:
        rows, self._turns = np.divmod(marks[..., 0].astype(int), 3)
        self._rows = Rows(piece.comm, rows[:, 0], len(piece))

    @staticmethod
    def marked(piece: Piece) -> Piece:
        start = offsets(piece.comm, len(piece))[piece.comm.rank]
        return replace(piece, values=(3.0 * start + np.arange(3 * len(piece))).reshape(-1, 3, 1))

    def cell_values(self, table: np.ndarray, known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """From rows of values at ``known`` reference nodes to (..., wanted nodes, cells)."""
        rows = self._rows.get(table)
        values = everywhere(self._rows.comm, lambda: _turned(rows, self._turns, known, wanted))
        return np.ascontiguousarray(values.T)


def _cut_open(piece: Piece) -> Piece:
    if not piece.periods.any():
        return piece
    vertices = Names(piece.comm, piece.names)
    x, y = (x > vertices.reduce(np.minimum, x) for x in piece.corners.transpose(2, 0, 1))
    return replace(piece, names=4 * piece.names + 2 * x + y, periods=np.zeros(2))


def _turned(
    values: np.ndarray, turns: np.ndarray, known: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """From values at ``known`` reference nodes to those at ``wanted`` nodes of the turned cells."""
    places = np.zeros((27, len(wanted)), int)
    codes = turns @ [9, 3, 1]
    for code in np.flatnonzero(np.bincount(codes)):
        moved = reference.barycentric(known)[[code // 9, code // 3 % 3, code % 3]]
        gaps = abs(reference.barycentric(wanted)[:, :, None] - moved[:, None]).sum(axis=0)
        if gaps.min(axis=1).max() > 1e-9:
            raise TransferError(
                "The nodes of a saved field are not those of its element. Save fields in "
                "the default or the equispaced variant."
            )
        places[code] = gaps.argmin(axis=1)
    index = places[codes] + len(known) * np.arange(len(codes))[:, None]
    return values.reshape(len(codes) * len(known), *values.shape[2:]).take(index, axis=0)


def looked_up(comm: MPI.Comm, numbers: np.ndarray, table: np.ndarray) -> np.ndarray:
    """``table[numbers]``, of a table of which each rank has the next rows. Collective."""
    rows = Rows(comm, numbers.ravel(), len(table)).get(table)
    return rows.reshape(*numbers.shape, *table.shape[1:])


def piece_of(comm: MPI.Comm, tables: Triangulation) -> Piece:
    """The cells of this rank's rows, in their order. Collective."""
    names = tables.triangles.astype(int)
    ends, corners = tables.edges.astype(int), looked_up(comm, names, tables.vertices)
    twins = np.empty(0, int) if tables.twins is None else tables.twins.astype(int)
    if is_periodic := comm.allreduce(len(twins)) > 0:
        names, ends = looked_up(comm, names, twins), looked_up(comm, ends, twins)
    labels = _labels(comm, edge_keys(names[:, reference.SIDE_ENDS]), ends, tables.edge_tags)
    regions, nothing = tables.cell_tags.astype(np.int32), np.empty((len(names), 3, 0))
    piece = Piece(comm, np.zeros(2), names, corners, regions, labels, nothing)
    return piece.tidied() if is_periodic else piece


def _labels(comm: MPI.Comm, sides: np.ndarray, ends: np.ndarray, tags: np.ndarray) -> np.ndarray:
    edges = Names(comm, np.append(sides, edge_keys(ends)))
    waiting, slots = np.append(np.full(sides.size, BLANK), tags).astype(np.int32), []
    while comm.allreduce(int((waiting != BLANK).any())):
        greatest = edges.reduce(np.maximum, waiting)
        slots.append(greatest[: sides.size])
        waiting[waiting == greatest] = BLANK
    return np.array(slots, np.int32).T.reshape(*sides.shape, len(slots))
