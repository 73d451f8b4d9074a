"""Depths from a file, for any mesh of the sea."""

from __future__ import annotations

from collections.abc import Callable
from os import PathLike

import numpy as np
from firedrake import COMM_WORLD, Function
from firedrake.mesh import MeshGeometry
from mpi4py import MPI
from scipy.spatial import QhullError

from ..balance.bed import Bed
from ..balance.parameters import number
from ..errors import TransferError
from ..fem.fields import coefficients
from ..fem.geometry import Box, Geometry
from ..parallel import on_root, scatter
from .depths import facets
from .depths.table import read_depth_points


def read_depth(
    path: str | PathLike[str],
    *,
    crs: str | None = None,
    min_depth: float = 1.0,
    comm: MPI.Comm = COMM_WORLD,
) -> Callable[[MeshGeometry], Function]:
    """Read a table of x, y and depth, as something that ``depth=`` takes. Collective.

    The bed is linear between the points, and takes the nearest value beyond them. Called with a
    mesh, the result gives its bounded projection onto P1, in m, so the sea keeps its volume.

    :param crs: the mesh's projection, for a table in longitude and latitude.
    :param min_depth: shallower places, and land, get this depth in m.

    >>> from numpy import savetxt
    >>> savetxt("depth.csv", [(0, 0, 10), (1e3, 0, 30), (0, 1e3, 10), (1e3, 1e3, 30)])
    >>> depth = ba.read_depth("depth.csv")
    >>> round(ba.volume(depth(fd.SquareMesh(3, 4, 1e3))))
    20000000
    """
    floor = number("min_depth", min_depth)

    def read() -> tuple[np.ndarray, np.ndarray, float]:
        points, depths = read_depth_points(path, crs=crs)
        try:
            surface = facets.through(points, depths)
        except (QhullError, ValueError):
            raise TransferError(
                f"{path}: the points span no area. Give three or more that are not in a line."
            ) from None
        return facets.floored(surface, floor), points, depths.min()

    surface, points, lowest = on_root(comm, read) or (None, np.empty((0, 2)), None)
    return FileDepth(comm, surface, comm.bcast(lowest), Box(comm, points))


class FileDepth(Bed):
    """Rank 0 gives the facets, which are then shared out."""

    def __init__(
        self, comm: MPI.Comm, surface: np.ndarray | None, lowest: float, survey: Box | None = None
    ) -> None:
        """``lowest`` is the least depth before any floor, and ``survey`` where the points lie."""
        pieces = None
        if surface is not None:
            surface = facets.without_flat_ones(surface)
            pieces = np.array_split(surface[np.argsort(surface[:, 0, 0], kind="stable")], comm.size)
        piece = scatter(comm, pieces)
        values = piece[..., 2].T.copy()
        low, high = (comm.allreduce(x.min(initial=np.inf), MPI.MIN) for x in (values, -values))
        super().__init__(Geometry(comm, piece[..., :2].copy()), values, (low, -high))
        self.lowest, self._survey = lowest, survey

    def __call__(self, mesh: MeshGeometry) -> Function:
        if (survey := self._survey) is not None:
            points = coefficients(mesh.coordinates).T
            inside = ((points >= survey.low) & (points <= survey.high)).all(axis=1)
            if not mesh.comm.allreduce(int(inside.any())):
                raise TransferError(
                    "The depth points do not overlap the mesh. Give them in the mesh's units and "
                    "projection, or name their columns lon and lat.",
                )
        return super().__call__(mesh)
