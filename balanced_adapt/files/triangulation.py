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
