"""All that a mesh file tells of its sea, in the forms that a model takes."""

from collections.abc import Callable
from functools import partial
from os import PathLike
from typing import NamedTuple

from firedrake import COMM_WORLD, Function, FunctionSpace
from firedrake.mesh import MeshGeometry
from mpi4py import MPI

from balanced_adapt.base.arguments.parameters import limit_on, positive
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.fields import store
from balanced_adapt.base.geometry.triangulation import MAX_CELLS
from balanced_adapt.base.parallel import everywhere

from .domain import read_domain
from .frame import Choices
from .levels import DepthChoices
from .projection import coriolis_parameter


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


def f_by_latitude(crs: str, mesh: MeshGeometry) -> Function:
    values, cells = Function(FunctionSpace(mesh, "CG", 1), name="f"), Cells.of(mesh)
    read = partial(coriolis_parameter, crs, cells.continuous(1).write(cells.corners.T).T)
    store(values, cells.derived(("f", crs), lambda: everywhere(mesh.comm, read)))
    return values
