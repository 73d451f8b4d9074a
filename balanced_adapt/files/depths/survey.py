"""Depths from a file, for any mesh of the sea."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from firedrake import COMM_WORLD, Function
from firedrake.mesh import MeshGeometry
from mpi4py import MPI

from balanced_adapt.base.arguments.parameters import number
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.calculus import Geometry
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.meshes import FRAMES
from balanced_adapt.base.geometry.sphere import ROUGHNESS
from balanced_adapt.base.notices import warn
from balanced_adapt.base.parallel import concatenated, extremes, on_root, scatter
from balanced_adapt.transfers.water.bed import Bed

from ..frame import Frame
from ..glimpse import Format, Glimpse, reader_for
from ..levels import NO_FLOOR, DepthChoices
from ..messages import announced, naming, reading
from ..projection import is_geographic, is_local
from ..units import length_of
from .esri import is_esri, read_esri
from .geotiff import is_geotiff, read_geotiff
from .globe import lie_within, surface_on_sphere, window_in_degrees
from .grid import DepthSource
from .mesh_bed import is_mesh, read_mesh_bed
from .netcdf_grid import is_gmt_classic, is_netcdf_grid, read_gmt_classic, read_netcdf_grid
from .surface import Surface, surface_for, without_flat_ones
from .table import has_named_columns, read_table

_MARGIN = 0.02
_MUCH_LAND = 0.05  # any survey has a little, by the coast
DEPTH_FORMATS: list[Format[Callable[[Path, DepthChoices], DepthSource]]] = [
    Format("GMT 3 grid", is_gmt_classic, read_gmt_classic),
    Format("netCDF grid", is_netcdf_grid, read_netcdf_grid),
    Format("GeoTIFF", is_geotiff, read_geotiff),
    Format("ESRI ASCII", is_esri, read_esri),
    Format("table", has_named_columns, read_table),
    Format("mesh", is_mesh, read_mesh_bed),
]


def read_depth(
    path: str | PathLike[str],
    *,
    crs: str | None = None,
    min_depth: float | None = None,
    positive: str | None = None,
    units: str | None = None,
    min_cover: float = 0.5,
    water_level: float = 0.0,
    comm: MPI.Comm = COMM_WORLD,
) -> Callable[[MeshGeometry], Function]:
    """Read a table, a grid or a mesh's bed, as something that ``depth=`` takes. Collective.

    The bed is linear between the points, and takes the nearest value beyond them. Called with a
    mesh, the result gives its bounded projection onto P1, in m, so the sea keeps its volume.
    The first call reads the part of a grid that the mesh needs. For a mesh on a sphere, the file
    must be in longitude and latitude.

    :param crs: the projection of the mesh, and of depths that name none. That of a mesh from
        `read_mesh` is known already.
    :param min_depth: shallower places, and land, get this depth in m. By default it is 1, except
        in a `ThetisModel` that wets and dries, which keeps its land.
    :param positive: "down" or "up", in place of what the file says.
    :param units: the unit of the values, such as "ft", in place of what the file says.
    :param min_cover: depths that cover less than this share of the mesh are refused.
    :param water_level: the height of the water at rest above the file's datum, in m.

    >>> from numpy import savetxt
    >>> savetxt("depth.csv", [(0, 0, 10), (1e3, 0, 30), (0, 1e3, 10), (1e3, 1e3, 30)])
    >>> depth = ba.read_depth("depth.csv")
    >>> round(ba.volume(depth(fd.SquareMesh(3, 4, 1e3))))
    20000000
    """
    if positive not in (None, "down", "up"):
        raise TransferError(f"positive is {positive!r}. Give 'down' or 'up'.")
    if not 0 <= number("min_cover", min_cover) <= 1:
        raise TransferError(f"min_cover is {min_cover}. Give a share from 0 to 1.")
    length_of(units or "", "units")
    if crs is not None and is_geographic(crs):
        crs = None  # the mesh has been projected since, and knows how
    floor = number("min_depth", 1.0 if min_depth is None else min_depth)
    level = number("water_level", water_level)
    choices = DepthChoices(positive, units, floor, float(min_cover), level)
    return Survey(path, crs, choices, comm, is_floor_chosen=min_depth is not None)


class FileBed(Bed):
    """Rank 0 gives the surface, whose facets are then shared out."""

    _least_cover = 0.0  # the surface has been checked against the user's own limit

    def __init__(self, comm: MPI.Comm, surface: Surface | None, path: object) -> None:
        pieces = None
        if surface is not None:
            whole = without_flat_ones(surface.facets)
            pieces = np.array_split(whole[np.argsort(whole[:, 0, 0], kind="stable")], comm.size)
        piece = scatter(comm, pieces)
        values = piece[..., -1].T.copy()
        super().__init__(Geometry(comm, piece[..., :-1].copy()), values, extremes(comm, values))
        self.lowest, self.land, remarks = comm.bcast(surface and surface[1:])
        self.remarks = announced(comm, remarks, path)


class Survey:
    """A file of depths. One surface serves every mesh that lies where the first did."""

    def __init__(
        self,
        path: str | PathLike[str],
        crs: str | None,
        choices: DepthChoices,
        comm: MPI.Comm,
        is_floor_chosen: bool = True,
    ) -> None:
        self.is_floor_chosen = is_floor_chosen
        self._path, self._crs, self._choices, self._comm = path, crs, choices, comm
        self._source = on_root(comm, lambda: open_depths(path, choices))
        self._bed: FileBed | None = None
        self._frame, self._radius, self._window = Frame(), 0.0, np.zeros((2, 2))

    def __call__(self, mesh: MeshGeometry) -> Function:
        return self.bed_for(mesh)(mesh)

    def for_model(self, wets: bool) -> Survey:
        """With the default floor if the model needs water everywhere, and otherwise with none."""
        if wets:
            return Survey(self._path, self._crs, self._choices._replace(floor=NO_FLOOR), self._comm)
        survey = copy.copy(self)
        survey.is_floor_chosen = True
        return survey

    def bed_for(self, mesh: MeshGeometry) -> FileBed:
        cells, frame = Cells.of(mesh), FRAMES.get(mesh)
        if frame is not None and frame.crs is None:
            frame = Frame.of(self._crs, frame.scale)
        elif frame is not None and self._crs:
            frame = replace(frame, named=self._crs)
        elif frame is not None and is_local(frame.named):  # as a state file may have it
            frame = replace(frame, named=None)
        if self._bed is not None and frame in (None, self._frame) and self._has_read(cells):
            return self._bed
        frame = frame or Frame.of(self._crs)
        corners: Any = concatenated(self._comm, cells.corners)
        if radius := cells.radius:
            window = on_root(self._comm, lambda: window_in_degrees(corners, radius))
            window = self._comm.bcast(window)
        else:
            box = np.array([cells.box.low, cells.box.high])
            window = box + _MARGIN * np.ptp(box, axis=0).max() * np.array([[-1], [1]])

        def read() -> Surface:
            with naming(self._path):
                if radius:
                    return surface_on_sphere(self._source, radius, corners, window, self._choices)
                return surface_for(self._source, frame, corners, window, self._choices)

        self._bed = FileBed(self._comm, on_root(self._comm, read), self._path)
        self._frame, self._radius, self._window = frame, radius, window
        if self._bed.land > _MUCH_LAND and not self.is_floor_chosen:
            warn(
                self._comm,
                f"{self._path}: {self._bed.land:.0%} of the mesh is land, and gets a depth of 1 m. "
                "Give min_depth, which may be negative for a model that wets and dries.",
            )
        return self._bed

    def _has_read(self, cells: Cells) -> bool:
        """Whether these lie in the window that was read. On a sphere, that is in degrees."""
        if not np.isclose(cells.radius, self._radius, rtol=2 * ROUGHNESS):
            return False
        if cells.radius:
            return self._comm.allreduce(lie_within(cells.corners, self._window), MPI.LAND)
        low, high = self._window
        return bool((cells.box.low >= low).all() and (cells.box.high <= high).all())


def open_depths(path: str | PathLike[str], choices: DepthChoices) -> DepthSource:
    """Anything that is not recognised is read as a table without a header."""
    with reading(path) as file:
        return (reader_for(Glimpse(file), DEPTH_FORMATS) or read_table)(file.resolve(), choices)
