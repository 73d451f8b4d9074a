"""Writes and reads a state: a UGRID file for viewers, with all that a restart needs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
from firedrake import (
    COMM_WORLD,
    FiniteElement,
    Function,
    FunctionSpace,
    TensorElement,
    VectorElement,
)
from firedrake.mesh import MeshGeometry
from mpi4py import MPI
from pyadjoint import no_annotations

from ..balance.bed import depth_on
from ..balance.coriolis import weighted_means
from ..balance.parameters import GRAVITY, Parameter, boundary_tags, number, on_mesh, positive
from ..balance.roles import check_roles
from ..errors import TransferError
from ..fem import reference
from ..fem.fields import coefficients, components, mesh_of, store
from ..fem.meshes import FRAMES, GatheredMesh, build_mesh
from ..fem.spaces import FluxSpace
from ..input.frame import Frame
from ..parallel import on_root
from ..strategies.arguments import check_sources, listed, parts
from ..strategies.collocation import sample
from . import ugrid
from .ugrid import SavedField, SavedState


@dataclass(frozen=True)
class State:
    """What `read_state` returns. ``f`` and ``depth`` are numbers, callables of a mesh, or None.

    ``time`` is in s, ``f`` in 1/s, ``g`` in m/s², and ``depth`` in m.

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


@no_annotations
def write_state(
    path: str | PathLike[str],
    fields: Function | Iterable[Function],
    *,
    time: float = 0.0,
    f: Parameter | None = None,
    g: float = GRAVITY,
    depth: Parameter | None = None,
    open_boundaries: Iterable[int] = (),
    strategy: str | None = None,
    crs: str | None = None,
    attributes: Mapping[str, float | str] | None = None,
) -> None:
    """Write velocity, elevation and any further fields. Collective.

    The file appears whole or not at all, in place of any that has its name. ``time`` is in
    seconds, ``crs`` names the projection, and ``attributes`` are your own numbers and strings.
    The file labels velocity as m/s, elevation and ``depth`` as m, and ``f`` as 1/s.

    >>> ba.write_state("state.nc", eddy(fd.SquareMesh(4, 4, 1e6)), attributes={"leg": 2})
    >>> ba.read_state("state.nc").attributes
    {'leg': 2}
    """
    check_sources(listed(fields))
    functions = parts(listed(fields))
    check_roles(functions, "write_state")
    for key, value in (attributes or {}).items():
        if np.asarray(value).dtype.kind not in "iufU":
            raise TransferError(f"The attribute {key} is {value!r}. Give a number or a string.")
    gathered = GatheredMesh(mesh_of(functions[0]))
    degree = 2 * max(gathered.cells.space(functions[0].function_space()).degree, 1)
    given = {"f": f, "depth": depth}
    state = SavedState(
        gathered.whole,
        [_saved(gathered, function) for function in functions],
        {k: _saved_parameter(gathered, k, v, degree) for k, v in given.items() if v is not None},
        number("time", time),
        positive("g", g),
        boundary_tags(open_boundaries),
        strategy,
        crs,
        dict(attributes or {}),
    )
    on_root(gathered.comm, lambda: ugrid.save(path, state))


def _saved(gathered: GatheredMesh, function: Function) -> SavedField:
    space, element = gathered.cells.space(function.function_space()), function.ufl_element()
    shape = () if isinstance(space, FluxSpace) else function.ufl_shape
    if int(np.prod(shape)) != components(function):
        raise TransferError(f"'{function.name()}' is a symmetric tensor. Save it as a full one.")
    description = {
        "family": element.family(),
        "degree": np.int32(element.degree()),
        "variant": element.variant() or "",
        "shape": shape,
    }
    flat = int(np.prod(function.ufl_shape)), len(space.nodes), gathered.cells.count
    exact = _rows_first(space.to_exact(coefficients(function))).reshape(flat)
    values = _rows_first(gathered.cells.read(function)).reshape(flat)
    corners = reference.basis(space.degree, reference.lattice(1)).T @ values
    means = gathered.in_cells(reference.mass(0, space.degree) @ values, reference.lattice(0))
    return SavedField(
        function.name(),
        description,
        space.nodes,
        gathered.in_cells(exact, space.nodes),
        gathered.at_vertices(corners),
        means if means is None else means[:, 0],
    )


def _rows_first(values: np.ndarray) -> np.ndarray:
    """Between a tensor's cell values, whose indices are reversed, and the order of the file."""
    rank = values.ndim - 2
    return values.transpose(*reversed(range(rank)), rank, rank + 1)


def _saved_parameter(
    gathered: GatheredMesh, name: str, parameter: Parameter, degree: int
) -> float | SavedField:
    mesh = gathered.cells.mesh()
    value = depth_on(parameter, mesh) if name == "depth" else on_mesh(name, parameter, mesh)
    if isinstance(value, float):
        return value
    if not isinstance(value, Function):
        # A form that multiplies two velocities sees no more of an expression than this.
        values = reference.inverse_mass(degree) @ weighted_means(gathered.cells, value, degree)
        value = Function(FunctionSpace(gathered.cells.mesh(), "DG", degree), name=name)
        gathered.cells.write(value, values)
    return _saved(gathered, value)


@no_annotations
def read_state(path: str | PathLike[str], *, comm: MPI.Comm = COMM_WORLD) -> State:
    """Read what `write_state` wrote, on any number of ranks, as a `State`. Collective.

    >>> u, eta = eddy(fd.SquareMesh(4, 4, 1e6))
    >>> ba.write_state("state.nc", (u, eta), time=60)
    >>> state = ba.read_state("state.nc")
    >>> print(state.time, ba.l2_distance(state.fields[1], eta) < 1e-14 * fd.norm(eta))
    60.0 True
    """
    saved = on_root(comm, lambda: ugrid.load(path))
    outline = comm.bcast(saved and _without_arrays(saved))
    saved = saved or outline
    mesh = build_mesh(saved.whole, comm)
    FRAMES[mesh] = Frame(saved.crs, 1.0, saved.crs)
    gathered = GatheredMesh(mesh)

    def restored(field: SavedField) -> Function:
        family, degree, variant, shape = field.element.values()
        element = FiniteElement(family, mesh.ufl_cell(), degree, variant=variant or None)
        if shape:
            vector = len(shape) == 1
            element = (
                VectorElement(element, dim=shape[0])
                if vector
                else TensorElement(element, shape=shape)
            )
        function = Function(FunctionSpace(mesh, element), name=field.name)
        space = gathered.cells.space(function.function_space())
        values = gathered.from_cells(field.values, saved.whole, field.nodes, space.nodes)
        values = _rows_first(values.reshape(*function.ufl_shape, *values.shape[1:]))
        store(function, space.from_exact(values).reshape(coefficients(function).shape))
        return function

    parameters = {
        key: value if isinstance(value, float) else _on_any_mesh(key, restored(value))
        for key, value in saved.parameters.items()
    }
    return State(
        mesh,
        tuple(restored(field) for field in saved.fields),
        saved.time,
        parameters.get("f"),
        saved.g,
        parameters.get("depth"),
        saved.open_boundaries,
        saved.strategy,
        saved.crs,
        saved.attributes,
    )


def _without_arrays(saved: SavedState) -> SavedState:
    def outline(field: Any) -> Any:
        return field if isinstance(field, float) else replace(field, values=None)

    parameters = {key: outline(value) for key, value in saved.parameters.items()}
    bare: dict[str, Any] = {"whole": None, "fields": [outline(each) for each in saved.fields]}
    return replace(saved, parameters=parameters, **bare)


def _on_any_mesh(name: str, function: Function) -> Parameter:
    return partial(depth_on if name == "depth" else sample, function)
