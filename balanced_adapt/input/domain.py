"""A mesh file with all that it tells of the sea: depth, open boundaries and projection."""

from __future__ import annotations

from dataclasses import dataclass, replace
from os import PathLike

import numpy as np
from firedrake import COMM_WORLD
from firedrake.mesh import MeshGeometry
from mpi4py import MPI

from ..balance.parameters import limit_on
from ..fem.meshes import build_mesh
from ..fem.triangulation import MAX_CELLS
from ..parallel import on_root
from . import MeshFile, read_mesh_file
from .depth import FileDepth
from .projection import reprojected


@dataclass(frozen=True)
class Domain:
    mesh: MeshGeometry
    depth: FileDepth | None
    open_boundaries: tuple[int, ...]
    crs: str | None
    geographic: bool  # whether the file was in degrees


def read_mesh(
    path: str | PathLike[str],
    *,
    crs: str | None = None,
    max_cells: int = MAX_CELLS,
    comm: MPI.Comm = COMM_WORLD,
) -> MeshGeometry:
    """Read a Gmsh, UGRID, ADCIRC or SCHISM mesh with its tags. Degrees are projected to metres.

    :param crs: the file's projection, such as "EPSG:32630"; "EPSG:4326" for degrees; or "none".
    :param max_cells: a file that claims more is refused.

    >>> ba.write_state("sea.nc", eddy(fd.SquareMesh(4, 4, 1e6)))
    >>> print(ba.read_mesh("sea.nc").num_cells())
    32
    """
    max_cells = limit_on("max_cells", max_cells)
    whole = on_root(comm, lambda: read_mesh_file(path, crs=crs, max_cells=max_cells).triangulation)
    return build_mesh(whole, comm)


def read_domain(
    path: str | PathLike[str],
    crs: str | None,
    max_cells: int,
    min_depth: float = -np.inf,
    into: str | None = None,
) -> Domain:
    """Collective. ``into`` is a projection to end up in."""

    def read() -> MeshFile:
        found = read_mesh_file(path, crs=crs, max_cells=max_cells)
        if into is None:
            return found
        vertices = reprojected(found.triangulation.vertices, found.crs or into, into)
        return replace(
            found, triangulation=replace(found.triangulation, vertices=vertices), crs=into
        )

    found, table = on_root(COMM_WORLD, read), None
    if found and found.depth is not None:
        table = np.column_stack([found.triangulation.vertices, np.maximum(found.depth, min_depth)])
        table = table[found.triangulation.triangles]
    lowest = table if table is None else found.depth.min()
    lowest, *rest = COMM_WORLD.bcast(
        found and (lowest, found.open_boundaries, found.crs, found.geographic)
    )
    depth = None if lowest is None else FileDepth(COMM_WORLD, table, lowest)
    return Domain(build_mesh(found and found.triangulation), depth, *rest)
