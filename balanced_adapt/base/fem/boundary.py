"""The boundary edges of a mesh, and their tags."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..arrays.derived import Derived
from ..errors import TransferError
from ..geometry import reference
from .cells import Cells

NO_TAG = 1 - 2**31
"""Stands for the part of a boundary that has no tag."""


def labelled(plex: Any, label: str, points: np.ndarray) -> dict[int, np.ndarray]:
    """For each value of a DMPlex label on this rank, which of these points carry it."""
    if not plex.hasLabel(label):
        return {}
    masks = {}
    for value in plex.getLabelIdIS(label).indices:
        if plex.getStratumSize(label, value):
            marked = np.zeros(plex.getChart()[1], bool)
            marked[plex.getStratumIS(label, value).indices] = True
            masks[int(value)] = marked.take(points)
    return masks


def tagged_regions(cells: Cells) -> dict[int, np.ndarray]:
    """For each cell tag on this rank, which cells carry it."""
    mesh: Any = cells.mesh()
    return labelled(mesh.topology_dm, "Cell Sets", mesh.cell_closure[: cells.count, 6])


class Boundary(Derived):
    """The boundary edges of this rank's cells, each known by its cell and its side."""

    def __init__(self, cells: Cells) -> None:
        mesh: Any = cells.mesh()
        plex, edges = mesh.topology_dm, mesh.cell_closure[: cells.count, 3:6]
        exterior = labelled(plex, "exterior_facets", edges).get(1, np.zeros(edges.shape, bool))
        self.cells, self.sides = np.nonzero(exterior)
        self._tagged = labelled(plex, "Face Sets", edges[exterior])
        present = [tag for tag, mask in self._tagged.items() if mask.any()]
        self._tagged[NO_TAG] = ~self.tagged(*present)
        present += [NO_TAG] if self._tagged[NO_TAG].any() else []
        self.parts = sorted(set().union(*cells.comm.allgather(present)))
        self.tags = [tag for tag in self.parts if tag != NO_TAG]

        self.ends = cells.corners[self.cells[:, None], reference.SIDE_ENDS[self.sides]]
        along = self.ends[:, 1] - self.ends[:, 0]
        self.lengths = np.linalg.norm(along, axis=1)
        along /= self.lengths[:, None]
        inwards = cells.corners[self.cells, self.sides] - self.ends[:, 0]
        normals = along * np.vecdot(along, inwards)[:, None] - inwards
        self.normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)

    def require(self, tags: Iterable[int]) -> None:
        if unknown := [tag for tag in tags if tag not in self.parts]:
            lacking = "without a tag" if unknown[0] == NO_TAG else f"with the tag {unknown[0]}"
            raise TransferError(
                f"A mesh has no boundary {lacking}, only {self.tags}. List open_boundaries by "
                "those tags, and check that the remesher keeps them."
            )

    def tagged(self, *tags: int) -> np.ndarray:
        """Which edges carry any of these tags."""
        mask = np.zeros(len(self.cells), bool)
        for tag in tags:
            mask |= self._tagged.get(tag, False)
        return mask

    def nodes(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """Indices that take cell values to values along each edge: (nodes, edges)."""
        nodes = reference.side_nodes(degree)[self.sides].T
        return nodes, np.broadcast_to(self.cells, nodes.shape)


def require_open_tags(meshes: Sequence[Cells], tags: tuple[int, ...]) -> None:
    """A periodic mesh may lack the tags that the other mesh has on its seam."""
    known = {tag for cells in meshes for tag in Boundary.of(cells).parts}
    for cells in meshes:
        Boundary.of(cells).require(sorted(set(tags) - known) if cells.periods.any() else tags)
