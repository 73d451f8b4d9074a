"""From a triangulation on one rank to a Firedrake mesh on all, and back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from firedrake import COMM_WORLD, Function, Mesh, VectorFunctionSpace
from firedrake.mesh import MeshGeometry, plex_from_cell_list
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..errors import TransferError
from ..geometry import reference
from ..geometry.triangulation import UNTAGGED, Triangulation
from ..parallel import concatenated, offsets, on_root, refuse_if, scatter
from .boundary import Boundary, labelled, tagged_regions
from .cells import Cells

_SEAMS = "seam vertices", "seam cells"

FRAMES: WeakKeyDictionary[MeshGeometry, Any] = WeakKeyDictionary()
"""Where on Earth each mesh from a file lies. A remeshed one inherits this."""


def build_mesh(whole: Triangulation | None, comm: MPI.Comm = COMM_WORLD) -> MeshGeometry:
    """Distribute the triangulation that rank 0 holds."""
    whole = whole.canonical()[0] if whole and comm.rank == 0 else None
    periods = comm.bcast(whole and whole.periods())
    arrays: tuple[Any, Any] = None, None
    if whole is not None:
        used = np.unique(whole.joined(np.arange(len(whole.vertices))))
        joined = whole.joined_numbers().astype(PETSc.IntType)
        arrays = joined[whole.triangles], whole.vertices[used]
    plex = plex_from_cell_list(2, *arrays, comm)
    seams = [f"{name} {axis}" for name in _SEAMS for axis in "xy"] * int(periods.any())
    for label in ("Face Sets", "Cell Sets", *seams):
        plex.createLabel(label)
    if whole is not None:
        for ends, tag in zip(
            joined[whole.edges] + len(whole.triangles), whole.edge_tags, strict=True
        ):
            plex.setLabelValue("Face Sets", plex.getJoin(ends)[0], tag)
        for tag in np.setdiff1d(whole.cell_tags, UNTAGGED):
            _label(plex, "Cell Sets", tag, np.flatnonzero(whole.cell_tags == tag))
        if seams:
            _mark_seams(plex, whole, joined)
    mesh = Mesh(plex, comm=comm)
    return _unwrapped(mesh, periods) if seams else mesh


def _label(plex: Any, label: str, value: int, points: np.ndarray) -> None:
    members = PETSc.IS().createGeneral(np.unique(points).astype(PETSc.IntType), comm=MPI.COMM_SELF)
    plex.getLabel(label).setStratumIS(value, members)


def _mark_seams(plex: Any, whole: Triangulation, joined: np.ndarray) -> None:
    """Mark the vertices that have an image a period on, and the cells that use that image."""
    jumps = whole.vertices - whole.vertices[whole.twins]
    for axis, jump, period in zip("xy", jumps.T, whole.periods(), strict=True):
        far = (jump > period / 2) & (period > 0)
        _label(plex, f"{_SEAMS[0]} {axis}", 1, joined[far] + len(whole.triangles))
        _label(plex, f"{_SEAMS[1]} {axis}", 1, np.flatnonzero(far[whole.triangles].any(axis=1)))


def _unwrapped(mesh: MeshGeometry, periods: np.ndarray) -> MeshGeometry:
    """The same topology, with the discontinuous coordinates by which Firedrake has periods."""
    coordinates = Function(VectorFunctionSpace(mesh, "DG", 1, variant="equispaced"))
    old, new = (each.cell_node_map().values_with_halo for each in (mesh.coordinates, coordinates))
    corners, closure = mesh.coordinates.dat.data_ro_with_halos[old], mesh.cell_closure
    for index, axis in enumerate("xy"):
        on_seam, beyond = (
            labelled(mesh.topology_dm, f"{name} {axis}", points).get(1, False)
            for name, points in zip(_SEAMS, (closure[:, :3], closure[:, 6:]), strict=True)
        )
        corners[..., index] += periods[index] * (on_seam & beyond)
    coordinates.dat.data_with_halos[new] = corners
    return Mesh(coordinates)


def retagged(mesh: MeshGeometry, old: Sequence[int], new: Sequence[int]) -> MeshGeometry:
    """The mesh with its boundaries ``old`` carrying the tags ``new``, and no others doing so."""
    gathered, old = GatheredMesh(mesh), list(dict.fromkeys(old))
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
        self._vertices = cells.continuous(1).numbering
        positions, closure = self._vertices.pick(cells.corners.T), mesh.cell_closure[: cells.count]
        # Each vertex has nine names, one for each way of lying a period from its position.
        jumps = cells.corners - self._vertices.gather(positions).T
        shifts = np.round(jumps / np.where(cells.periods > 0, cells.periods, np.inf)).astype(int)
        ids = 9 * self._vertices.ids.T.astype(int) + (shifts + 1) @ [3, 1]
        cell_tags = np.full(cells.count, UNTAGGED, np.int32)
        regions = tagged_regions(cells)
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
        local = positions.T, ids, cell_tags, np.concatenate(edges)
        vertices, names, cell_tags, tagged = (concatenated(self.comm, x) for x in local)
        corners = concatenated(self.comm, cells.corners) if cells.periods.any() else None
        self.whole: Any = None
        if self.comm.rank == 0:
            triangles, ends, twins = names // 9, tagged[:, :2] // 9, None
            self._origins = np.arange(len(vertices))
            if corners is not None:
                images, first, index = np.unique(names, return_index=True, return_inverse=True)
                vertices, self._origins = corners.reshape(-1, 2)[first], images // 9
                triangles, ends = index.reshape(-1, 3), np.searchsorted(images, tagged[:, :2])
                twins = np.searchsorted(self._origins, self._origins)
            found = Triangulation(vertices, triangles, cell_tags, ends, tagged[:, 2], twins)
            self.whole, self._index = found.canonical()
            # Images a period apart can change places by rounding. The closed mesh's numbers cannot.
            self._numbers = self.whole.joined_numbers()
            self._triangles = self._numbers[self._index[triangles]]

    def at_vertices(self, corner_values: np.ndarray) -> Any:
        """From values at each cell's corners to their mean at each vertex: (vertices, ...)."""
        values = concatenated(self.comm, self._vertices.average(corner_values).T)
        return values if values is None else values[self._origins[np.argsort(self._index)]]

    def in_cells(self, values: np.ndarray, nodes: np.ndarray) -> Any:
        """From values at these reference nodes to (cells, nodes, ...), by the canonical corners."""
        values = concatenated(self.comm, values.T)

        def ordered() -> np.ndarray:
            cells, places = self._matching(self._numbers[self.whole.triangles], nodes, nodes)
            return values[cells[:, None], places]

        return on_root(self.comm, ordered)

    def from_cells(self, values: Any, whole: Any, listed: Any, nodes: np.ndarray) -> np.ndarray:
        """Undo `in_cells`, for values at the ``listed`` nodes of any ordering of the mesh."""

        def pieces() -> list[np.ndarray]:
            same, index = whole.canonical()
            triangles = same.joined_numbers()[index[whole.triangles]]
            cells, places = self._matching(triangles, listed, nodes)
            ordered = np.empty_like(values)
            ordered[cells[:, None], places] = values
            return np.split(ordered, self._starts[1:-1])

        return np.ascontiguousarray(scatter(self.comm, on_root(self.comm, pieces)).T)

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
