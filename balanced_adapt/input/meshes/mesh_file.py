"""From a file of any supported format to a checked, planar mesh."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...errors import TransferError
from ...fem.triangulation import MAX_CELLS, Triangulation
from ..projection import WGS84, fits_degrees, is_geographic, project
from ..refusals import check_size, reading
from ..text import decode
from .checks import check_cells, check_finite, check_node_range, without_unused_vertices
from .fort14 import claimed_size, read_fort14
from .gmsh import is_gmsh, read_gmsh
from .raw_mesh import RawMesh
from .ugrid import is_netcdf, read_ugrid


@dataclass(frozen=True)
class MeshFile:
    """A planar mesh, and what else its file says about it."""

    triangulation: Triangulation
    depth: np.ndarray | None  # (vertices,), positive down, negative on land
    open_boundaries: tuple[int, ...]  # the edge tags that the file marks open
    crs: str | None  # the projection of the planar coordinates, when known
    geographic: bool  # whether they were projected from longitude and latitude


def read_mesh_file(
    path: str | os.PathLike[str], *, crs: str | None = None, max_cells: int = MAX_CELLS
) -> MeshFile:
    """Read a Gmsh, UGRID, ADCIRC or SCHISM mesh, keeping the order of its vertices and cells.

    A geographic `crs` declares the coordinates to be longitude and latitude, and "none" declares
    them planar. A projected one is that of a planar file, or the one to project degrees into.
    """
    with reading(path) as file:
        raw = _read_by_content(file, max_cells)
        check_node_range(raw.triangulation)
        check_size(max_cells, cells=len(raw.triangulation.triangles))
        raw = without_unused_vertices(raw)
        check_finite(raw)
        mesh = raw.triangulation
        datum, planar_crs = _coordinate_systems(raw, crs)
        if datum:
            vertices, planar_crs = project(mesh.vertices, datum, planar_crs)
            mesh = replace(mesh, vertices=vertices)
        check_cells(mesh, raw.triangulation.vertices)
    return MeshFile(mesh, raw.depth, raw.open_boundaries, planar_crs, geographic=bool(datum))


def _read_by_content(path: Path, max_cells: int) -> RawMesh:
    with path.open("rb") as file:
        start = file.read(16384)
    if is_netcdf(start):
        return read_ugrid(path, max_cells)
    if is_gmsh(start):
        return read_gmsh(path, max_cells)
    if size := claimed_size(decode(start)):
        check_size(max_cells, cells=size[0], nodes=size[1])
        return read_fort14(path)
    raise TransferError(
        "does not start like a Gmsh, UGRID, fort.14 or hgrid.gr3 mesh; "
        "unpack it, or export it in one of these formats"
    )


def _coordinate_systems(raw: RawMesh, crs: str | None) -> tuple[str | None, str | None]:
    """The geographic system of the file (None if it is planar), and the planar one if known."""
    if crs is not None and crs.strip().lower() == "none":
        return None, None
    given_degrees = crs is not None and is_geographic(crs)
    datum = raw.crs if crs is None and raw.crs and is_geographic(raw.crs) else None
    in_degrees = True if given_degrees else raw.in_degrees
    if in_degrees is None and raw.crs and crs is None:
        in_degrees = datum is not None
    if in_degrees is None:
        in_degrees = _infer_degrees(raw, planar_if_unsure=crs is not None)
    if not in_degrees:
        return None, crs or (None if datum else raw.crs)
    if not fits_degrees(raw.triangulation.vertices):
        raise TransferError(
            "has coordinates out of range for longitude and latitude; "
            "give --crs none if they are planar"
        )
    return (crs, None) if given_degrees else (datum or WGS84, crs)


def _infer_degrees(raw: RawMesh, planar_if_unsure: bool) -> bool:
    vertices = raw.triangulation.vertices
    if not fits_degrees(vertices):
        return False
    # In metres this would be a tank. Tanks are wider than deep, and toy meshes touch the origin.
    low, high = vertices.min(axis=0), vertices.max(axis=0)
    deeper_than_wide = raw.depth is not None and raw.depth.max() > (high - low).max()
    if deeper_than_wide and ((low > 0) | (high < 0)).any():
        return True
    if planar_if_unsure:
        return False
    raise TransferError(
        "has coordinates that could be degrees or metres; "
        f"give --crs {WGS84} for longitude and latitude, or --crs none for planar"
    )
