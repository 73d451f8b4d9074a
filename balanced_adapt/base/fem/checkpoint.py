"""The mesh in one of Firedrake's checkpoint files, as arrays. One rank does this alone."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from firedrake import COMM_SELF, CheckpointFile, Function, FunctionSpace
from firedrake.mesh import MeshGeometry
from mpi4py import MPI
from pyadjoint import no_annotations

from ..errors import TransferError
from ..geometry.triangulation import UNTAGGED, Triangulation
from ..pieces.listing import Listing
from .boundary import labelled
from .cells import Cells
from .meshes import agreed, piece_from

_BED = re.compile(r"(bathymetry|depth)(_?2d)?", re.IGNORECASE)


def holds_meshes(path: Path) -> bool:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        return "topologies" in file


@no_annotations
def stored_mesh(path: Path) -> tuple[Triangulation, np.ndarray | None]:
    """Also gives the depths at its vertices. Its cells may have four corners."""
    with CheckpointFile(str(path), "r", comm=COMM_SELF) as file:
        topologies = file._get_mesh_name_topology_name_map()
        if len(topologies) != 1:
            raise TransferError(
                f"holds {len(topologies)} meshes ({', '.join(topologies)}); save one by itself"
            )
        ((name, topology),) = topologies.items()
        mesh = file.load_mesh(name)
        if mesh.topological_dimension != 2 or mesh.extruded:
            raise TransferError("holds a mesh that is not a planar one; save the horizontal mesh")
        saved = file._get_function_name_function_space_name_map(topology, name)
        beds = [file.load_function(mesh, each) for each in saved if _BED.fullmatch(each)]
    depth = Function(FunctionSpace(mesh, "CG", 1)).interpolate(beds[0]) if beds else None
    if mesh.ufl_cell().cellname == "quadrilateral":
        return _quadrilaterals(mesh, depth)
    listing = Listing(piece_from(cells := Cells.of(mesh)))
    values = None if depth is None else listing.at_vertices(agreed(cells, cells.read(depth)))
    return listing.tables, values


def _quadrilaterals(mesh: Any, depth: Function | None) -> tuple[Triangulation, np.ndarray | None]:
    if len(mesh.coordinates.dat.data_ro) != mesh.num_vertices():
        raise TransferError("holds periodic or curved quadrilaterals; save a mesh of triangles")
    nodes, closure = mesh.coordinates.cell_node_map().values, mesh.cell_closure
    ends, edges = nodes[:, [[0, 1], [2, 3], [0, 2], [1, 3]]], [np.empty((0, 3), int)]
    for tag, mask in labelled(mesh.topology_dm, "Face Sets", closure[:, 4:8]).items():
        edges.append(np.column_stack([ends[mask], np.full(mask.sum(), tag)]))
    tagged, cell_tags = np.vstack(edges), np.full(len(nodes), UNTAGGED)
    for tag, mask in labelled(mesh.topology_dm, "Cell Sets", closure[:, 8]).items():
        cell_tags[mask] = tag
    vertices = mesh.coordinates.dat.data_ro.copy()
    values = None if depth is None else depth.dat.data_ro.copy()
    tags = cell_tags, tagged[:, :2], tagged[:, 2]
    return Triangulation(vertices, nodes[:, [0, 1, 3, 2]], *tags), values


def saved_mesh(path: str, extruded: bool, comm: MPI.Comm) -> MeshGeometry:
    """The mesh of a checkpoint. One that is extruded is saved with its base."""
    with CheckpointFile(path, "r", comm=comm) as file:
        names = file._get_mesh_name_topology_name_map()
        return next(x for x in map(file.load_mesh, names) if x.extruded == extruded)
