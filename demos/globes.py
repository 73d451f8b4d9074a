"""Meshes of the Earth, and states on them."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.mesh import MeshGeometry, plex_from_cell_list
from scipy.spatial import ConvexHull

RADIUS, OMEGA = 6371220.0, 7.292e-5


def direction(lon: float, lat: float) -> np.ndarray:
    lon, lat = np.radians([lon, lat])
    return np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def globe(
    cells: int,
    degree: int = 2,
    is_land: Callable[[np.ndarray], np.ndarray] | None = None,
    comm: Any = fd.COMM_WORLD,
) -> MeshGeometry:
    """About this many equal cells, less those whose centres are land. The coast has the tag 1."""
    turns = np.arange(cells // 2 + 2) + 0.5
    latitudes = np.degrees(np.arcsin(2 * turns / len(turns) - 1))
    points = direction(180 * (3 - 5**0.5) * turns, latitudes).T
    triangles = ConvexHull(points).simplices
    if is_land:
        triangles = triangles[~is_land(points[triangles].mean(axis=1))]
    used, triangles = np.unique(triangles, return_inverse=True)
    plex = plex_from_cell_list(2, triangles.astype(np.int32), RADIUS * points[used], comm)
    plex.markBoundaryFaces("Face Sets")
    mesh = fd.Mesh(plex, dim=3, comm=comm)
    if degree > 1:
        nodes = fd.Function(fd.VectorFunctionSpace(mesh, "CG", degree))
        places = nodes.interpolate(fd.SpatialCoordinate(mesh)).dat.data
        places *= RADIUS / np.linalg.norm(places, axis=1, keepdims=True)
        mesh = fd.Mesh(nodes)
    mesh.init_cell_orientations(fd.SpatialCoordinate(mesh))
    return mesh


def continent(centres: np.ndarray) -> np.ndarray:
    """A round one, 7,000 km across."""
    return centres @ direction(20, 10) > 0.85


def coriolis(mesh: MeshGeometry) -> Any:
    return 2 * OMEGA * fd.SpatialCoordinate(mesh)[2] / RADIUS


def bell(mesh: MeshGeometry, lon: float, lat: float, radius: float) -> Any:
    offset = fd.SpatialCoordinate(mesh) - fd.Constant(RADIUS * direction(lon, lat))
    return fd.exp(-fd.dot(offset, offset) / fd.Constant(radius**2))


def at_rest(mesh: MeshGeometry, family: str = "BDM", degree: int = 2) -> tuple[fd.Function, ...]:
    return (
        fd.Function(fd.FunctionSpace(mesh, family, degree), name="velocity"),
        fd.Function(fd.FunctionSpace(mesh, "DG", degree - 1), name="elevation"),
    )
