"""Writes and reads a state: a UGRID file for viewers, with all that a restart needs."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
from firedrake import COMM_WORLD, Function, FunctionSpace, Mesh
from firedrake.mesh import MeshGeometry
from mpi4py import MPI
from pyadjoint import no_annotations

from balanced_adapt.base.arguments.fields import check_roles, check_types, checked_sources, is_state
from balanced_adapt.base.arguments.parameters import (
    GRAVITY,
    Parameter,
    boundary_tags,
    limit_on,
    number,
    on_mesh,
    positive,
)
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.cells import Cells, weighted_means
from balanced_adapt.base.fem.extrusion import extruded_mesh
from balanced_adapt.base.fem.fields import listed, mesh_of, parts
from balanced_adapt.base.fem.layers import Layers, extruded
from balanced_adapt.base.fem.meshes import FRAMES, mesh_from, oriented, piece_from
from balanced_adapt.base.geometry import reference
from balanced_adapt.base.pieces.listing import Listing, Sources, piece_of
from balanced_adapt.transfers.strategies.collocation import sample
from balanced_adapt.transfers.water.bed import depth_on

from ..frame import Frame
from ..projection import is_known, same_system
from . import ugrid
from .fields import restored_field, saved_field
from .netcdf import check_attribute
from .ugrid import SavedField, SavedState

_CORNERS = reference.lattice(1)


@dataclass(frozen=True)
class State:
    """What `read_state` returns. ``f`` and ``depth`` are numbers, callables of a mesh, or None.

    ``time`` is in s since ``start_date``, which is in UTC. ``f`` is in 1/s, ``g`` in m/s², and
    ``depth`` in m. The ``mesh`` of a layered state is extruded, and its 2D fields lie on the base.

    >>> ba.write_state("state.nc", eddy(fd.SquareMesh(4, 4, 1e6)), f=1e-4, depth=50)
    >>> state = ba.read_state("state.nc")
    >>> model = ba.ShallowWater(state.fields, f=state.f, depth=state.depth, dt=600)
    """

    mesh: MeshGeometry
    fields: tuple[Function, ...]
    time: float
    f: Parameter | None
    g: float
    depth: Parameter | None
    open_boundaries: tuple[int, ...]
    strategy: str | None
    crs: str | None
    attributes: dict[str, Any]
    start_date: datetime | None = None


@no_annotations
def write_state(
    path: str | PathLike[str],
    fields: Function | Iterable[Function],
    *,
    time: float = 0.0,
    start_date: datetime | None = None,
    f: Parameter | None = None,
    g: float = GRAVITY,
    depth: Parameter | None = None,
    open_boundaries: Iterable[int] = (),
    strategy: str | None = None,
    crs: str | None = None,
    attributes: Mapping[str, float | str] | None = None,
    labels: Mapping[str, Mapping[str, str] | None] | None = None,
) -> None:
    """Write velocity, elevation and any further fields, or other fields alone. Collective.

    The file appears whole or not at all, in place of any that has its name. ``time`` is in
    seconds since ``start_date``, which is in UTC unless it says otherwise, or else since 2000.
    ``attributes`` are your own numbers and strings. ``crs`` names the projection, which a mesh
    from `read_mesh` knows already. A sphere has none, and is written in longitude and latitude.
    The file labels velocity as m/s, elevation and ``depth`` as m, and ``f`` as 1/s. By the
    name of another field, ``labels`` gives its ``long_name`` and ``units``, or None to keep it from
    viewers.

    >>> ba.write_state("state.nc", eddy(fd.SquareMesh(4, 4, 1e6)), attributes={"leg": 2})
    >>> ba.read_state("state.nc").attributes
    {'leg': 2}
    """
    check_types(given_fields := listed(fields))
    plan, functions = checked_sources(given_fields).plan, parts(given_fields)
    if not is_state(functions) and is_state(functions[1::-1]):
        check_roles(functions, "write_state")
    for name, value in (attributes or {}).items():
        check_attribute(name, value)
    if not isinstance(start_date, datetime | None):
        raise TransferError(f"start_date is {start_date!r}. Give a datetime.datetime.")
    cells, mesh = Cells.of(plan), extruded_mesh(functions)
    listing, layers = Listing(piece_from(cells)), mesh and Layers(mesh, plan)
    degree = 2 * max(cells.space(functions[0].function_space()).degree, 1)
    given = {
        k: _parameter(cells, k, v, degree) for k, v in (("f", f), ("depth", depth)) if v is not None
    }
    state = SavedState(
        listing.tables,
        [saved_field(cells, listing, function, layers) for function in functions],
        {
            k: v if isinstance(v, float) else saved_field(cells, listing, v)
            for k, v in given.items()
        },
        number("time", time),
        positive("g", g),
        boundary_tags(open_boundaries),
        strategy,
        projection_of(plan, crs),
        dict(attributes or {}),
        layers and listing.in_cells(layers.heights.T, _CORNERS),
        start_date,
        saved_field(cells, listing, mesh_of(functions[0]).coordinates)
        if cells.degree > 1
        else None,
        cells.facing,
        cells.radius,
        is_state(functions),
    )
    for each in state.fields[2 * state.has_flow :]:
        each.labels = (labels or {}).get(each.name, {})
    ugrid.save(cells.comm, path, state)


def projection_of(mesh: MeshGeometry, given: str | None) -> str | None:
    """A mesh from a file may have left the projection that the user knows it by."""
    if given is not None:
        Cells.of(mesh).require_plane(
            "crs", "Leave it out: the file is then in longitude and latitude."
        )
    frame = FRAMES.get(mesh, Frame())
    is_its_name = given is None or (is_known(given) and same_system(given, frame.named))
    return frame.crs if frame.crs and is_its_name else given


def _parameter(cells: Cells, name: str, parameter: Parameter, degree: int) -> float | Function:
    mesh = cells.mesh()
    value = depth_on(parameter, mesh) if name == "depth" else on_mesh(name, parameter, mesh)
    if isinstance(value, float | Function):
        return value
    # A form that multiplies two velocities sees no more of an expression than this.
    function = Function(FunctionSpace(mesh, "DG", degree), name=name)
    cells.write(function, reference.inverse_mass(degree) @ weighted_means(cells, value, degree))
    return function


@no_annotations
def read_state(
    path: str | PathLike[str], *, comm: MPI.Comm = COMM_WORLD, max_cells: float = np.inf
) -> State:
    """Read what `write_state` wrote, on any number of ranks, as a `State`. Collective.

    A file of more than ``max_cells`` is refused before it is read.

    >>> u, eta = eddy(fd.SquareMesh(4, 4, 1e6))
    >>> ba.write_state("state.nc", (u, eta), time=60)
    >>> state = ba.read_state("state.nc")
    >>> print(state.time, ba.l2_distance(state.fields[1], eta) < 1e-14 * fd.norm(eta))
    60.0 True
    """
    saved = ugrid.load(path, limit_on("max_cells", max_cells), comm)
    piece = Sources.marked(piece_of(comm, saved.mesh))
    mesh, marks = mesh_from(piece)
    sources, layered = Sources(piece, marks), None
    if saved.coordinates:
        mesh = Mesh(restored_field(Cells.of(mesh), sources, saved.coordinates, None))
    FRAMES[mesh] = Frame.of(saved.crs)
    cells = Cells.of(oriented(mesh, saved.facing))
    if saved.heights is not None:
        layered = extruded(mesh, sources.cell_values(saved.heights, _CORNERS, _CORNERS))

    def restored(field: SavedField) -> Function:
        return restored_field(cells, sources, field, layered)

    parameters = {
        key: value if isinstance(value, float) else _on_any_mesh(key, restored(value))
        for key, value in saved.parameters.items()
    }
    return State(
        layered or mesh,
        tuple(restored(field) for field in saved.fields),
        saved.time,
        parameters.get("f"),
        saved.g,
        parameters.get("depth"),
        saved.open_boundaries,
        saved.strategy,
        saved.crs,
        saved.attributes,
        saved.start_date,
    )


def _on_any_mesh(name: str, function: Function) -> Parameter:
    return partial(depth_on if name == "depth" else sample, function)
