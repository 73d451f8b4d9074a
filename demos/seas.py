"""Meshes and states that several scripts here start from."""

import os
import subprocess
import sys
import tempfile
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.mesh import MeshGeometry

import balanced_adapt as ba

M2_PERIOD = 44714.16


def at_rest(mesh: MeshGeometry) -> tuple[fd.Function, fd.Function]:
    return (
        fd.Function(fd.VectorFunctionSpace(mesh, "DG", 1), name="velocity"),
        fd.Function(fd.FunctionSpace(mesh, "CG", 2), name="elevation"),
    )


def set_geostrophic(u: fd.Function, eta: fd.Function, f: Any, g: float = 9.81) -> None:
    """Put u in balance with eta, as the model's own forms see it."""
    push = fd.Constant(g) * fd.perp(fd.grad(eta))
    if not callable(f):
        u.interpolate(push / fd.Constant(f))
        return
    trial, w = fd.TrialFunction(u.function_space()), fd.TestFunction(u.function_space())
    by_cell = {"ksp_type": "preonly", "pc_type": "bjacobi", "sub_pc_type": "ilu"}
    problem = f(mesh_of(u)) * fd.inner(trial, w) * fd.dx == fd.inner(push, w) * fd.dx
    fd.solve(problem, u, solver_parameters=by_cell)


def m2_tide(time: float) -> float:
    """One metre, built up over the first period."""
    periods = time / M2_PERIOD
    return np.sin(np.pi / 2 * min(periods, 1)) ** 2 * np.sin(2 * np.pi * periods)


def bell(mesh: MeshGeometry, centre: Any, radius: float) -> Any:
    offset = (fd.SpatialCoordinate(mesh) - fd.Constant(centre)) / fd.Constant(radius)
    return fd.exp(-fd.dot(offset, offset))


def centroid(mesh: MeshGeometry) -> list[float]:
    area = fd.assemble(1 * fd.dx(mesh))
    return [fd.assemble(each * fd.dx) / area for each in fd.SpatialCoordinate(mesh)]


def roughly_remeshed(north_sea: MeshGeometry) -> MeshGeometry:
    """Cells of 15 to 60 km that keep every coast vertex, which leaves thin cells along it."""
    size = 37.5e3 + 22.5e3 * fd.sin(fd.SpatialCoordinate(north_sea)[0] / 3e5)
    metric = fd.Function(fd.TensorFunctionSpace(north_sea, "CG", 1))
    return ba.remesh(north_sea, metric.interpolate(fd.Identity(2) / size**2), cap_coast_cells=False)


def as_it_stands(metric: fd.Function) -> fd.Function:
    """A plain copy, whose sizes `remesh` does not rescale to a number of cells."""
    return fd.Function(metric.function_space()).assign(metric)


def mesh_of(field: fd.Function) -> MeshGeometry:
    return field.function_space().mesh()


def cell_count(mesh: MeshGeometry) -> int:
    return fd.FunctionSpace(mesh, "DG", 0).dim()


def first_state(*flags: object) -> ba.State:
    """Where ``balanced-adapt run`` starts with these flags. On one rank."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "balanced_adapt", "run", *map(str, flags)]
        command += ["--adapts", "0", "--output", folder]
        # os.environ lacks the traces of our own MPI start, which would confuse the child's.
        subprocess.run(command, env=os.environ, stdout=subprocess.DEVNULL, check=True)
        return ba.read_state(f"{folder}/state_0000.nc")
