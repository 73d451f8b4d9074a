"""Meshes and the to-and-fro run that the experiments share."""

import tempfile
from collections.abc import Iterator, Sequence
from typing import Any

import firedrake as fd
import meshio
import numpy as np
from firedrake.mesh import MeshGeometry

import balanced_adapt as ba

from ..seas import at_rest, set_geostrophic


def disc(
    nodes: int, *, sides: int = 64, stretch: float = 1, angle: float = 0, radius: float = 1
) -> MeshGeometry:
    """A regular polygon with about this many nodes, and cells stretched along an angle."""
    turns = 2 * np.pi * np.arange(sides) / sides
    ring = np.column_stack([np.arange(sides), np.roll(np.arange(sides), -1)])
    # Each mesh grows from a different hub, so no two are related.
    hub = 0.3 * np.exp(1j * nodes)
    points = radius * np.append(np.exp(1j * turns), hub)
    triangles = np.column_stack([ring, np.full(sides, sides)])
    tags = [np.ones(sides, int), np.zeros(sides, int)]
    fan = meshio.Mesh(
        np.column_stack([points.real, points.imag, np.zeros(len(points))]),
        [("line", ring), ("triangle", triangles)],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
    )
    with tempfile.TemporaryDirectory() as folder:
        fan.write(f"{folder}/fan.msh", "gmsh22")
        mesh = ba.read_mesh(f"{folder}/fan.msh", crs="none")

    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    tensor = turn @ np.diag([1 / stretch, stretch]) @ turn.T * nodes / (4 * radius**2)
    for _ in range(4):
        metric = fd.Function(fd.TensorFunctionSpace(mesh, "CG", 1))
        metric.dat.data_wo[:] = tensor
        mesh = ba.remesh(mesh, metric, cap_coast_cells=False)
        tensor *= nodes / node_count(mesh)
    return mesh


def node_count(mesh: MeshGeometry) -> int:
    return fd.FunctionSpace(mesh, "CG", 1).dim()


def balanced_state(
    mesh: MeshGeometry, elevation: Any, f: float, g: float
) -> tuple[fd.Function, fd.Function]:
    """An expression or array of elevations, set to zero on the wall, with its geostrophic flow."""
    u, eta = at_rest(mesh)
    if isinstance(elevation, np.ndarray):
        eta.dat.data_wo[:] = elevation
    else:
        eta.interpolate(elevation)
    fd.DirichletBC(eta.function_space(), 0, "on_boundary").apply(eta)
    set_geostrophic(u, eta, f, g)
    return u, eta


def to_and_fro(
    state: Sequence[fd.Function],
    other: MeshGeometry,
    strategy: str | None,
    transfers: int,
    physics: dict[str, Any],
    *,
    steps: int = 10,
    **options: Any,
) -> Iterator[tuple[str, ba.ShallowWater]]:
    """Swap meshes every few steps. Yields after the "start", each "step" and each "transfer".

    Without a strategy, the run stays on its first mesh.
    """
    here = ba.ShallowWater([field.copy(deepcopy=True) for field in state], **physics)
    there = here.with_fields(at_rest(other))
    transfer = ba.get_transfer(strategy or "galerkin", **here.transfer_options, **options)
    yield "start", here
    for swap in range(transfers + 1):
        for _ in range(steps):
            here.advance(here.dt)
            yield "step", here
        if strategy and swap < transfers:
            transfer(here.fields, there.fields)
            here, there = there, here
        if swap < transfers:
            yield "transfer", here


def drifts(
    run: Iterator[tuple[str, ba.ShallowWater]], field: int = 1
) -> tuple[list[float], ba.ShallowWater]:
    """The largest change at any node within each stay on a mesh, and the final model."""
    largest: list[float] = []
    for event, model in run:
        values = model.fields[field].dat.data_ro
        if event != "step":
            arrival = values.copy()
            largest.append(0.0)
        largest[-1] = max(largest[-1], abs(values - arrival).max())
    return largest, model
