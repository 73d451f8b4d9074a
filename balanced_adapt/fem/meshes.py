"""From a triangulation on one rank to a Firedrake mesh on all, and back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from firedrake import COMM_WORLD, Mesh
from firedrake.mesh import MeshGeometry, plex_from_cell_list
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..errors import TransferError
from ..parallel import offsets, on_root, refuse_if
from . import reference
from .boundary import Boundary, labelled
from .cells import Cells
from .triangulation import UNTAGGED, Triangulation


def build_mesh(whole: Triangulation | None, comm: MPI.Comm = COMM_WORLD) -> MeshGeometry:
    """Distribute the triangulation that rank 0 holds."""
    whole = whole.canonical()[0] if whole and comm.rank == 0 else None
    arrays = (whole.triangles, whole.vertices) if whole else (None, None)
    plex = plex_from_cell_list(2, *arrays, comm)
    plex.createLabel("Face Sets")
    plex.createLabel("Cell Sets")
    if whole is not None:
        for ends, tag in zip(whole.edges + len(whole.triangles), whole.edge_tags, strict=True):
            plex.setLabelValue("Face Sets", plex.getJoin(ends)[0], tag)
        for tag in np.setdiff1d(whole.cell_tags, UNTAGGED):
            cells = np.flatnonzero(whole.cell_tags == tag).astype(PETSc.IntType)
            members = PETSc.IS().createGeneral(cells, comm=MPI.COMM_SELF)
            plex.getLabel("Cell Sets").setStratumIS(tag, members)
    return Mesh(plex, comm=comm)


def retagged(mesh: MeshGeometry, old: Sequence[int], new: Sequence[int]) -> MeshGeometry:
    """The mesh with its boundaries ``old`` carrying the tags ``new``, and no others doing so."""
    gathered = GatheredMesh(mesh)
    Boundary.of(gathered.cells).require(old)
    if set(old) == set(new):
        return mesh
    if len(old) != len(new):
        raise TransferError(
            f"The open boundaries {list(old)} do not pair up with the state's, {list(new)}. Give "
            "--open-boundaries with as many tags."
        )
    whole = gathered.whole
    if whole is not None:
        # Whatever held one of the new tags takes an old one that has become free.
        displaced, freed = sorted(set(new) - set(old)), sorted(set(old) - set(new))
        names = dict(zip([*old, *displaced], [*new, *freed], strict=True))
        whole = replace(whole, edge_tags=np.array([names.get(t, t) for t in whole.edge_tags], int))
    return build_mesh(whole, mesh.comm)


class GatheredMesh:
    """A distributed mesh, whole and in canonical order on rank 0. Every method is collective."""

    def __init__(self, mesh: MeshGeometry) -> None:
        self.cells = cells = Cells.of(mesh)
        self.comm = cells.comm
        if cells.periods.any():
            raise TransferError(
                "A periodic mesh cannot be remeshed or written to UGRID. Transfer the fields to a "
                "plain mesh of the same domain first."
            )
        self._vertices = cells.continuous(1).numbering
        ids, closure = self._vertices.ids.T, mesh.cell_closure[: cells.count]
        cell_tags = np.full(cells.count, UNTAGGED, np.int32)
        regions = labelled(mesh.topology_dm, "Cell Sets", closure[:, 6])
        for tag, mask in regions.items():
            cell_tags[mask] = tag
        refuse_if(
            self.comm,
            np.any(sum(regions.values()) > 1),
            "A cell has several tags, and only one could be kept. Give each cell one at most.",
        )
        ends, edges = ids[:, reference.SIDE_ENDS], [np.empty((0, 3), int)]
        for tag, mask in labelled(mesh.topology_dm, "Face Sets", closure[:, 3:6]).items():
            edges.append(np.column_stack([ends[mask], np.full(mask.sum(), tag)]))

        self._starts = offsets(self.comm, cells.count)
        local = self._vertices.pick(cells.corners.T).T, ids, cell_tags, np.concatenate(edges)
        vertices, triangles, cell_tags, tagged = map(self._join, local)
        self.whole: Any = None
        if self.comm.rank == 0:
            found = Triangulation(vertices, triangles, cell_tags, tagged[:, :2], tagged[:, 2])
            self.whole, self._index = found.canonical()
            self._triangles = self._index[triangles]

    def _join(self, rows: np.ndarray) -> Any:
        pieces = self.comm.gather(rows)
        return pieces and np.concatenate(pieces)

    def at_vertices(self, corner_values: np.ndarray) -> Any:
        """From values at each cell's corners to their mean at each vertex: (vertices, ...)."""
        values = self._join(self._vertices.average(corner_values).T)
        return values if values is None else values[np.argsort(self._index)]

    def in_cells(self, values: np.ndarray, nodes: np.ndarray) -> Any:
        """From values at these reference nodes to (cells, nodes, ...), by the canonical corners."""
        values = self._join(values.T)
        if values is None:
            return None
        cells, places = self._matching(self.whole.triangles, nodes, nodes)
        return values[cells[:, None], places]

    def from_cells(self, values: Any, whole: Any, listed: Any, nodes: np.ndarray) -> np.ndarray:
        """Undo `in_cells`, for values at the ``listed`` nodes of any ordering of the mesh."""

        def pieces() -> list[np.ndarray]:
            cells, places = self._matching(whole.canonical()[1][whole.triangles], listed, nodes)
            ordered = np.empty_like(values)
            ordered[cells[:, None], places] = values
            return np.split(ordered, self._starts[1:-1])

        return np.ascontiguousarray(self.comm.scatter(on_root(self.comm, pieces)).T)

    def _matching(
        self, triangles: np.ndarray, listed: np.ndarray, nodes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each of these triangles and listed nodes, Firedrake's cell and node."""
        ours, theirs = (np.lexsort(np.sort(each).T) for each in (self._triangles, triangles))
        cells = np.empty(len(triangles), int)
        cells[theirs] = ours
        corners = (self._triangles[cells][:, :, None] == triangles[:, None, :]).argmax(axis=2)
        codes = corners @ [9, 3, 1]
        places = np.empty((len(triangles), len(listed)), int)
        for code in np.unique(codes):
            turned = reference.barycentric(listed)[[code // 9, code // 3 % 3, code % 3]]
            gaps = abs(turned[:, :, None] - reference.barycentric(nodes)[:, None]).sum(axis=0)
            if gaps.min(axis=1).max() > 1e-9:
                raise TransferError(
                    "The nodes of a saved field are not those of its element. Save fields in "
                    "the default or the equispaced variant."
                )
            places[codes == code] = gaps.argmin(axis=1)
        return cells, places
