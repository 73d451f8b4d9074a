"""UGRID netCDF, from other models or from this package."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...errors import TransferError
from ...fem.triangulation import UNTAGGED, Triangulation
from ..netcdf_classic import check_whole
from ..netcdf_labels import as_floats, attribute, axis_of, read_crs, read_depth
from ..refusals import NO_TRIANGLES, NOT_2D, NOT_FLAT, NOT_TRIANGLES, UNKNOWN_NODE, check_size
from .checks import check_node_range
from .raw_mesh import RawMesh

if TYPE_CHECKING:
    from netCDF4 import Dataset, Variable


def is_netcdf(start: bytes) -> bool:
    return start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"))


def read_ugrid(path: Path, max_cells: int) -> RawMesh:
    from netCDF4 import Dataset

    check_whole(path)
    with Dataset(path.resolve()) as dataset:
        topology = _topology(dataset)
        faces = _linked(dataset, topology, "face_node_connectivity")[0]
        face_axis = _face_axis(topology, faces)
        x, y, in_degrees = _axes(_linked(dataset, topology, "node_coordinates"))
        check_size(max_cells, cells=faces.shape[face_axis], nodes=max(x.size, y.size))
        if not faces.size:
            raise TransferError(NO_TRIANGLES)
        if faces.shape[1 - face_axis] > 64:  # not worth the memory to find out
            raise TransferError(NOT_TRIANGLES)

        vertices = np.column_stack([as_floats(x), as_floats(y)])
        if in_degrees and attribute(x, "units").lower().startswith("rad"):
            vertices = np.degrees(vertices)
        triangles = _triangles(faces, face_axis, len(vertices))
        restart = dataset.groups.get("restart")
        mesh = Triangulation(vertices, triangles, *_tags(restart, len(triangles)))
        if restart is not None and "twins" in restart.variables:
            mesh = replace(mesh, twins=np.asarray(restart["twins"][:]))
        check_node_range(mesh)
        open_tags = np.atleast_1d(getattr(restart, "open_boundaries", [])).astype(int)
        depth = read_depth(dataset, mesh, x.dimensions[0], faces.dimensions[face_axis])
        return RawMesh(mesh, in_degrees, depth, tuple(open_tags.tolist()), read_crs(dataset, x))


def _topology(dataset: Dataset) -> Variable:
    meshes = dataset.get_variables_by_attributes(cf_role="mesh_topology")
    solid = [mesh for mesh in meshes if attribute(mesh, "topology_dimension") == "3"]
    flat = [m for m in meshes if m not in solid and attribute(m, "face_node_connectivity")]
    if len(flat) == 1:
        return flat[0]
    if flat:
        names = ", ".join(mesh.name for mesh in flat)
        raise TransferError(f"has several 2D meshes ({names}); save the one you want by itself")
    raise TransferError(NOT_2D if solid else "has no 2D UGRID mesh topology; export it as UGRID")


def _linked(dataset: Dataset, topology: Variable, role: str) -> list[Variable]:
    names = attribute(topology, role).split()
    if not names or not set(names) <= set(dataset.variables):
        raise TransferError(f"lacks the {role} of {topology.name}; give the file with the grid")
    return [dataset[name] for name in names]


def _face_axis(topology: Variable, faces: Variable) -> int:
    if (name := attribute(topology, "face_dimension")) in faces.dimensions:
        return faces.dimensions.index(name)
    rows, columns = faces.shape  # UGRID asks for face_dimension when transposed; not all comply
    return int(rows in (3, 4) and columns not in (3, 4))


def _axes(coordinates: list[Variable]) -> tuple[Variable, Variable, bool | None]:
    """The x and y variables, planar ones if there is a choice, and whether they are degrees."""
    named = {axis_of(variable): variable for variable in coordinates}
    if "lon" in named and "lat" in named and not ("x" in named and "y" in named):
        return named["lon"], named["lat"], True
    if len(coordinates) == 3 and np.ptp(coordinates[2][:100_000]) > 0:
        raise TransferError(NOT_FLAT)
    if "x" in named and "y" in named:
        return named["x"], named["y"], False
    x, y = coordinates[:2]
    in_lengths = attribute(x, "units").lower().startswith(("m", "km", "f"))
    return x, y, False if in_lengths else None


def _triangles(faces: Variable, face_axis: int, node_count: int) -> np.ndarray:
    nodes = as_floats(faces).T if face_axis else as_floats(faces)
    # Without start_index the count is from zero, unless only a count from one is in range.
    from_one = nodes[:, :3].min() >= 1 and nodes[:, :3].max() == node_count
    nodes = nodes - float(attribute(faces, "start_index") or from_one)
    if nodes.shape[1] < 3 or (nodes[:, 3:] >= 0).any():
        raise TransferError(NOT_TRIANGLES)
    if (nodes[:, :3] % 1 != 0).any():  # fill values included
        raise TransferError(UNKNOWN_NODE)
    return nodes[:, :3].astype(int)


def _tags(restart: Dataset | None, cells: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    names = ("cell_tags", "tagged_edges", "edge_tags")
    if restart is None or not set(names) & set(restart.variables):
        return np.full(cells, UNTAGGED), np.empty((0, 2), dtype=int), np.empty(0, dtype=int)
    shapes = [restart[name].shape if name in restart.variables else None for name in names]
    edges = shapes[2][0] if shapes[2] else 0
    if shapes != [(cells,), (edges, 2), (edges,)] or edges > 30 * cells:
        raise TransferError("has tags in its restart group that do not fit its mesh; save it again")
    restart.set_auto_mask(False)
    cell_tags, tagged_edges, edge_tags = (restart[name][:].astype(int) for name in names)
    return cell_tags, tagged_edges, edge_tags
