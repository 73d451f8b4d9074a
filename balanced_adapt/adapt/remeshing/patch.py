"""Some cells of one rank as a flat mesh of their own, and the way back."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from balanced_adapt.base.geometry.reference import SIDE_ENDS
from balanced_adapt.base.geometry.triangulation import Triangulation, edge_keys
from balanced_adapt.base.pieces.exchange import Names
from balanced_adapt.base.pieces.piece import BLANK, Piece

from .chart import chart_of
from .outline import COAST, INNER, OPEN


class Changed(NamedTuple):
    """A patch's new cells, with its tags."""

    mesh: Triangulation
    origins: np.ndarray  # the patch's vertex that each one is, or -1
    values: np.ndarray | None = None  # of those that are new


class Patch:
    """The ``mesh`` has a tagged edge for each side that lies on a line or on the *cut*.

    The cut is where the patch borders on others, or on itself across sheets. It must not change.
    The mesh's tags number the kinds of cells and of edges, from zero.
    """

    def __init__(self, piece: Piece, centre: np.ndarray | None = None) -> None:
        self._piece = piece
        self.chart = chart = chart_of(piece, centre)
        corners = chart.flat(piece.corners, chart.sheets)
        self._vertices = vertices = Names(MPI.COMM_SELF, chart.images(piece.names, corners))
        self.names, self.values = vertices.once(piece.names), vertices.once(piece.values)

        ends = vertices.index[:, [[1, 2], [2, 0], [0, 1]]].reshape(-1, 2)
        _, first, uses = np.unique(edge_keys(ends), return_index=True, return_counts=True)
        labels = piece.labels.reshape(len(ends), -1)[first]
        kept = (uses == 1) | (labels[:, -1] != OPEN)
        self._labels, kinds = np.unique(labels[kept], axis=0, return_inverse=True)
        roles = labels[kept, -1]
        is_cut = (uses[kept] == 1) & (roles != COAST)
        self.frozen_edges = np.flatnonzero(is_cut | (roles == INNER))

        # Cells are of one kind if they share their region and their sheet.
        sheets = np.unique(chart.sheets @ [1 << 32, 1], return_inverse=True)[1]
        codes = (piece.regions.astype(int) << 31) + sheets
        _, self._examples, regions = np.unique(codes, return_index=True, return_inverse=True)
        self._sheet_numbers = sheets
        edges = ends[first[kept]]
        self.mesh = Triangulation(vertices.once(corners), vertices.index, regions, edges, kinds)
        self.is_on_cut = np.zeros(len(self.names), bool)
        self.is_on_cut[edges[is_cut]] = True

    def lifted(self, changed: Changed) -> Piece:
        """New vertices are named -1, -2 and so on."""
        mesh, origins, values = changed
        examples = self._examples[mesh.cell_tags]
        sheets = self.chart.sheets.take(examples, axis=0)
        corners = self.chart.lifted(mesh.vertices.take(mesh.triangles, axis=0), sheets)
        self._restore(corners, origins[mesh.triangles], self._sheet_numbers[examples])
        is_new = origins < 0
        names = np.where(is_new, -np.cumsum(is_new, dtype=int), self.names[origins])
        kept = self.values[origins]
        values = kept if values is None else np.where(is_new[:, None], values, kept)
        return replace(
            self._piece,
            names=names[mesh.triangles],
            corners=corners,
            regions=self._piece.regions[examples],
            labels=self._side_labels(mesh),
            values=values.take(mesh.triangles, axis=0),
        )

    def _restore(self, corners: np.ndarray, origins: np.ndarray, sheets: np.ndarray) -> None:
        """Undo the chart's rounding, for the vertices that stay."""
        old = np.full((len(self.names), self._sheet_numbers.max() + 1, corners.shape[2]), np.nan)
        old[self._vertices.index, self._sheet_numbers[:, None]] = self._piece.corners
        cells, places = np.nonzero(origins >= 0)
        corners[cells, places] = old[origins[cells, places], sheets[cells]]
        assert not np.isnan(corners).any()

    def _side_labels(self, mesh: Triangulation) -> np.ndarray:
        labels = np.full((len(mesh.triangles), 3, self._labels.shape[1]), BLANK, np.int32)
        is_on_edge = np.zeros(len(mesh.vertices), bool)
        is_on_edge[mesh.edges] = True
        near = is_on_edge[mesh.triangles]
        cells, sides = np.nonzero(near[:, SIDE_ENDS[:, 0]] & near[:, SIDE_ENDS[:, 1]])
        wanted = edge_keys(mesh.triangles[cells[:, None], SIDE_ENDS[sides]])
        order = np.argsort(keys := edge_keys(mesh.edges))
        edges = order.take(np.searchsorted(keys, wanted, sorter=order), mode="clip")
        found = keys[edges] == wanted
        labels[cells[found], sides[found]] = self._labels[mesh.edge_tags[edges[found]]]
        return labels
