"""A whole mesh as plain arrays: the form in which files and the remesher hold one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

UNTAGGED = -1
MAX_CELLS = 5_000_000
"""Default limit on the cells that a file may claim or a metric may ask for."""


@dataclass(frozen=True)
class Triangulation:
    """Triangles in the plane. Indices start at zero."""

    vertices: np.ndarray  # (vertices, 2)
    triangles: np.ndarray  # (cells, 3)
    cell_tags: np.ndarray  # (cells,), UNTAGGED where a cell has none
    edges: np.ndarray  # (tagged edges, 2), boundary or interior; one row for each tag
    edge_tags: np.ndarray  # (tagged edges,)

    def signed_areas(self) -> np.ndarray:
        a, b, c = self.vertices[self.triangles.T]
        (x1, y1), (x2, y2) = (b - a).T, (c - a).T
        return 0.5 * (x1 * y2 - x2 * y1)

    def sides(self) -> np.ndarray:
        """The three edges of each cell in turn, as pairs of vertices."""
        return self.triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)

    def edge_keys(self, edges: np.ndarray) -> np.ndarray:
        """One integer for each pair of vertices, whichever way round it is given."""
        return edges.min(axis=1).astype(np.int64) * len(self.vertices) + edges.max(axis=1)

    def boundary(self) -> np.ndarray:
        """The edges that have a cell on one side only."""
        sides = self.sides()
        _, first, counts = np.unique(self.edge_keys(sides), return_index=True, return_counts=True)
        return sides[first[counts == 1]]

    def canonical(self) -> tuple[Triangulation, np.ndarray]:
        """The same mesh in an order set by its geometry alone, and each vertex's new index.

        Cells become anticlockwise. A mesh that is built from this form is the same whether it
        came from the remesher or from a file, so a resumed run repeats an unbroken one.
        """
        x, y = self.vertices.T
        # The two faces of a thin wall share coordinates, and differ in where their cells lie.
        centres = np.repeat(self.vertices[self.triangles].sum(axis=1), 3, axis=0)
        corners = self.triangles.ravel()
        sides = [np.bincount(corners, each, len(x)) / np.bincount(corners) for each in centres.T]
        order = np.lexsort((sides[1], sides[0], y, x))
        index = np.empty(len(order), np.int32)
        index[order] = np.arange(len(order))
        triangles = np.sort(index[self.triangles], axis=1)
        cells = np.lexsort(triangles.T[::-1])
        rows = np.column_stack([np.sort(index[self.edges], axis=1), self.edge_tags])
        rows = np.unique(rows.astype(np.int32), axis=0)
        result = Triangulation(
            self.vertices[order], triangles[cells], self.cell_tags[cells], rows[:, :2], rows[:, 2]
        )
        clockwise = result.signed_areas() < 0
        result.triangles[clockwise] = result.triangles[clockwise][:, [0, 2, 1]]
        return result, index
