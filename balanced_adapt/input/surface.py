"""A piecewise linear field, such as depth, that can be sampled on any mesh."""

from __future__ import annotations

from os import PathLike

import numpy as np
from firedrake import Function, FunctionSpace
from firedrake.mesh import MeshGeometry
from mpi4py import MPI
from scipy.spatial import Delaunay, QhullError

from ..errors import TransferError
from ..fem.fields import coefficients, store
from ..parallel import on_root
from ..supermesh.probe import Probe
from ..supermesh.shapes import Shapes
from . import read_depth_points


class Surface:
    """Call it with a mesh to get a P1 Function. Beyond its triangles, the nearest value holds.

    Rank 0 gives the corners and values of the triangles, which are then shared out.
    """

    def __init__(self, comm: MPI.Comm, table: np.ndarray | None, floor: float = -np.inf) -> None:
        """``table`` is shaped (triangles, corners, 3), and holds x, y and the value."""
        pieces = None
        if table is not None:
            pieces = np.array_split(table[np.argsort(table[:, 0, 0], kind="stable")], comm.size)
        piece = comm.scatter(pieces)
        self._shapes, self._values = Shapes(comm, piece[..., :2]), piece[..., 2].T.copy()
        self._floor = floor
        self.lowest = comm.allreduce(self._values.min(initial=np.inf), MPI.MIN)

    def __call__(self, mesh: MeshGeometry) -> Function:
        comm, points = mesh.comm, coefficients(mesh.coordinates).T
        inside = ((points >= self._shapes.box.low) & (points <= self._shapes.box.high)).all(axis=1)
        if not comm.allreduce(int(inside.any())):
            raise TransferError(
                "The depth points do not overlap the mesh. Give them in the mesh's units and "
                "projection, or name their columns lon and lat."
            )
        probe = Probe(comm, self._values.shape[1], self._shapes.locate(points, points))
        result = Function(FunctionSpace(mesh, "CG", 1), name="depth")
        store(result, np.maximum(probe.in_cells(self._values), self._floor))
        return result


def read_depths(
    path: str | PathLike[str], crs: str | None, floor: float, comm: MPI.Comm
) -> Surface:
    """Linear interpolation between the scattered points of a depth table."""

    def table() -> np.ndarray:
        points, depths = read_depth_points(path, crs=crs)
        try:
            triangles = Delaunay(points - points.mean(axis=0)).simplices
        except (QhullError, ValueError):
            raise TransferError(
                f"{path}: the points span no area. Give three or more that are not in a line."
            ) from None
        return np.column_stack([points, depths])[triangles]

    return Surface(comm, on_root(comm, table), floor)
