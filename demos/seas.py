"""Meshes and states that several scripts here start from."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from typing import Any

import firedrake as fd
from firedrake.mesh import MeshGeometry

import balanced_adapt as ba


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
