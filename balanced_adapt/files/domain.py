"""A mesh file with all that it tells of the sea: depth, open boundaries and projection."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
from firedrake import COMM_WORLD, Function, FunctionSpace, VectorElement
from firedrake.mesh import MeshGeometry
from mpi4py import MPI

from balanced_adapt.base.arguments.parameters import limit_on, positive
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.fields import store
from balanced_adapt.base.fem.meshes import FRAMES, build_mesh, curved, oriented
from balanced_adapt.base.geometry.triangulation import EMPTY, MAX_CELLS
from balanced_adapt.base.parallel import everywhere, on_root

from .depths.mesh_bed import filled_depths
from .depths.surface import Surface
from .depths.survey import FileBed
from .frame import Choices
from .levels import DepthChoices, check_feet, check_wet
from .meshes.mesh_file import MeshFile, read_mesh_file
from .messages import announced, naming
from .projection import coriolis_parameter, height_unit


@dataclass(frozen=True)
class Domain:
    mesh: MeshGeometry
    depth: Any = None  # a `FileBed`, unless something else has taken the file's place
    open_boundaries: tuple[int, ...] = ()
    box_tag: int | None = None
    crs: str | None = None
    remarks: Sequence[str] = ()
    radiating: tuple[int, ...] = ()  # those of the open boundaries that only let waves out

    def open_tags(self, given: Sequence[int] | None) -> tuple[int, ...]:
        """The file's, or the given ones in their place; and that of any boxes."""
        if given is None:
            return self.open_boundaries
        return tuple(given if self.box_tag is None else dict.fromkeys([*given, self.box_tag]))


class Sea(NamedTuple):
    """What `read_sea` returns. ``depth`` in m and ``f`` in 1/s are callables of a mesh.

    ``depth`` is None if the file holds no bed, and ``f`` if its projection ``crs`` is not known.
    The tags in ``radiating`` are those of the ``open_boundaries`` that only let waves out.

    >>> ba.write_state("sea.nc", eddy(fd.SquareMesh(4, 4, 1e6)))
    >>> isinstance(ba.read_sea("sea.nc"), ba.Sea)
    True
    """

    mesh: MeshGeometry
    depth: Callable[[MeshGeometry], Function] | None
    f: Callable[[MeshGeometry], Function] | None
    open_boundaries: tuple[int, ...]
    radiating: tuple[int, ...]
    crs: str | None


def read_mesh(
    path: str | PathLike[str],
    *,
    crs: str | None = None,
    max_cells: int = MAX_CELLS,
    units: str | None = None,
    comm: MPI.Comm = COMM_WORLD,
    radius: float | None = None,
    degree: int = 1,
) -> MeshGeometry:
    """Read a mesh of any supported format, as triangles in metres, with its tags.

    A coast that the file leaves without a tag gets 1000, or the next number that is free.

    :param crs: the file's projection, such as "EPSG:32630"; "EPSG:4326" for degrees; or "none".
    :param max_cells: a file that claims more is refused.
    :param units: the unit of its coordinates, such as "km", in place of what the file says.
    :param radius: puts a mesh in degrees, or of any sphere, on the sphere of this radius in m.
    :param degree: of the coordinates on that sphere, from 1 to 3.

    >>> ba.write_state("sea.nc", eddy(fd.SquareMesh(4, 4, 1e6)))
    >>> print(ba.read_mesh("sea.nc").num_cells())
    32
    """
    if degree not in ((1,) if radius is None else (1, 2, 3)):
        raise TransferError(f"degree is {degree!r}. Give 1, or with a radius 2 or 3.")
    choices = Choices(crs, units, radius=0.0 if radius is None else positive("radius", radius))
    mesh = read_domain(path, choices, limit_on("max_cells", max_cells), comm=comm).mesh
    if not choices.radius:
        return mesh
    element = VectorElement("CG", mesh.ufl_cell(), degree, dim=3)
    return oriented(curved(mesh, element, choices.radius), 1)


def read_sea(
    path: str | PathLike[str],
    *,
    crs: str | None = None,
    units: str | None = None,
    max_cells: int = MAX_CELLS,
    min_depth: float = 1.0,
    depth_positive: str | None = None,
    depth_units: str | None = None,
    comm: MPI.Comm = COMM_WORLD,
) -> Sea:
    """Read a planar mesh as `read_mesh` does, with its bed, its open boundaries and its f.

    :param min_depth: shallower places, and land, are given this depth in m.
    :param depth_positive: "down" or "up", in place of what the file says of its depths.
    :param depth_units: likewise, such as "ft".

    >>> ba.write_state("sea.nc", eddy(fd.SquareMesh(4, 4, 1e5)), depth=50, crs="EPSG:32630")
    >>> sea = ba.read_sea("sea.nc")
    >>> round(ba.volume(sea.depth(sea.mesh)) / 1e10), ba.volume(sea.f(sea.mesh)) > 0
    (50, True)
    """
    depths = DepthChoices(depth_positive, depth_units, positive("min_depth", min_depth))
    most = limit_on("max_cells", max_cells)
    found = read_domain(path, Choices(crs, units), most, depth_choices=depths, comm=comm)
    f = None if found.crs is None else partial(f_by_latitude, found.crs)
    return Sea(found.mesh, found.depth, f, found.open_boundaries, found.radiating, found.crs)


def read_domain(
    path: str | PathLike[str],
    choices: Choices,
    max_cells: int,
    open_boxes: Sequence[Sequence[float]] = (),
    depth_choices: DepthChoices | None = None,
    comm: MPI.Comm = COMM_WORLD,
) -> Domain:
    """Collective. Without `depth_choices` the file's depths are not looked at."""
    found = on_root(comm, lambda: read_mesh_file(path, choices, max_cells, open_boxes))
    has_bed = comm.bcast(found and bool(found.bed))
    facts = comm.bcast(found and replace(found, triangulation=EMPTY, bed=None))
    remarks, depth = announced(comm, facts.remarks, path), None
    if has_bed and depth_choices:
        depth = FileBed(comm, on_root(comm, lambda: _own_surface(path, found, depth_choices)), path)
    mesh = build_mesh(found and found.triangulation, comm)
    FRAMES[mesh] = frame = facts.frame
    tags = facts.open_boundaries
    return Domain(mesh, depth, tags, facts.box_tag, frame.crs, remarks, facts.radiating)


def _own_surface(path: str | PathLike[str], found: MeshFile, choices: DepthChoices) -> Surface:
    mesh, bed, source = found.triangulation, found.bed, found.frame.source
    assert bed is not None
    bed = bed._replace(units=bed.units or height_unit(source))
    with naming(path):
        depths, remarks = filled_depths(mesh.vertices, bed, choices)
        dry = np.average(
            (depths <= 0)[mesh.triangles].mean(axis=1), weights=abs(mesh.signed_areas())
        )
        check_feet(source, found.frame.scale, bed.units, choices)
        check_wet(dry, depths.max(), bed.positive, choices)
    table = np.column_stack([mesh.vertices, np.maximum(depths, choices.floor)])
    return Surface(table[mesh.triangles], depths.min(), dry, remarks)


def f_by_latitude(crs: str, mesh: MeshGeometry) -> Function:
    values, cells = Function(FunctionSpace(mesh, "CG", 1), name="f"), Cells.of(mesh)
    read = partial(coriolis_parameter, crs, cells.continuous(1).write(cells.corners.T).T)
    store(values, cells.derived(("f", crs), lambda: everywhere(mesh.comm, read)))
    return values
