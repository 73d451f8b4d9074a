"""A mesh as tables of vertices, cells and edges: the form in which files and Mmg hold one."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

UNTAGGED = -1
MAX_CELLS = 5_000_000
"""Default limit on the cells that a file may claim or a metric may ask for."""


@dataclass(frozen=True)
class Triangulation:
    """Triangles in the plane, or on a sphere. Indices start at zero."""

    vertices: np.ndarray  # (vertices, 2 or 3)
    triangles: np.ndarray  # (cells, 3)
    cell_tags: np.ndarray  # (cells,), UNTAGGED where a cell has none
    edges: np.ndarray  # (tagged edges, 2), boundary or interior; one row for each tag
    edge_tags: np.ndarray  # (tagged edges,)
    twins: np.ndarray | None = None
    """A periodic mesh is cut open along its seams. This names each vertex's first image."""

    def signed_areas(self) -> np.ndarray:
        return signed_areas(self.vertices.take(self.triangles, axis=0))

    def sides(self) -> np.ndarray:
        """The three edges of each cell in turn, as pairs of vertices."""
        return self.triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)

    def boundary(self) -> np.ndarray:
        """The edges that have a cell on one side only."""
        sides = self.sides()
        _, first, counts = np.unique(edge_keys(sides), return_index=True, return_counts=True)
        return sides[first[counts == 1]]


EMPTY = Triangulation(np.empty((0, 2)), *(np.empty(x, int) for x in ((0, 3), 0, (0, 2), 0)))


def signed_areas(corners: np.ndarray) -> np.ndarray:
    """Positive where the corners run anticlockwise, as seen from above."""
    if corners.shape[-1] == 3:
        a, b, c = corners.T.swapaxes(0, 1)
        normals = np.cross(b - a, c - a, axis=0)
        return np.copysign(np.linalg.norm(normals, axis=0) / 2, (normals * a).sum(axis=0))
    (x0, x1, x2), (y0, y1, y2) = corners.T
    return 0.5 * ((x1 - x0) * (y2 - y0) - (x2 - x0) * (y1 - y0))


def edge_keys(edges: np.ndarray) -> np.ndarray:
    """One integer for each pair of vertices, whichever way round it is given."""
    first, second = edges[..., 0], edges[..., 1]
    return (np.minimum(first, second).astype(np.int64) << 32) + np.maximum(first, second)


def linked_groups(first: np.ndarray, second: np.ndarray, count: int) -> np.ndarray:
    """Number the groups of ``count`` things, where each first one is linked to its second."""
    links = coo_array((np.ones(len(first)), (first, second)), [count] * 2)
    return connected_components(links, directed=False)[1]


def lowest_linked(first: np.ndarray, second: np.ndarray, count: int) -> np.ndarray:
    """For each of ``count`` things, the lowest index in its linked group."""
    groups = linked_groups(first, second, count)
    return np.unique(groups, return_index=True)[1][groups]
