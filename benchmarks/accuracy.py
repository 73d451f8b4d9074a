"""How good a mesh is that was made in parts, or in one, printed as JSON."""

import json
import sys
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.mesh import MeshGeometry
from mpi4py import MPI

import balanced_adapt as ba
from balanced_adapt.adapt.remeshing import parts
from demos.seas import cell_count


def front(mesh: MeshGeometry) -> Any:
    """A winding front, along which cells are stretched, and an eddy beside it."""
    x, y = fd.SpatialCoordinate(mesh)
    eddy = fd.exp(-100 * ((x - 0.35) ** 2 + (y - 0.2) ** 2))
    return fd.tanh(30 * (y - 0.5 - 0.15 * fd.sin(6 * x))) + eddy


def qualities(metric: fd.Function, mesh: MeshGeometry) -> np.ndarray:
    """One for a cell that is equilateral in the metric at its centre."""
    space = fd.TensorFunctionSpace(mesh, "DG", 0)
    tensors = ba.transfer(metric, space, "collocation").dat.data_ro[
        space.cell_node_map().values[:, 0]
    ]
    corners = mesh.coordinates.dat.data_ro_with_halos[mesh.coordinates.cell_node_map().values]
    sides = corners - np.roll(corners, 1, axis=1)
    areas = abs(np.linalg.det(sides[:, :2])) / 2 * np.sqrt(np.linalg.det(tensors))
    return 4 * 3**0.5 * areas / np.einsum("csi,cij,csj->c", sides, tensors, sides)


def accuracy(cells: int, in_parts: bool) -> dict[str, float]:
    if not in_parts:
        parts.ONE_PART = sys.maxsize
    old = fd.UnitSquareMesh(columns := round((cells / 2) ** 0.5), columns)
    field = fd.Function(fd.FunctionSpace(old, "CG", 2)).interpolate(front(old))
    mesh = ba.remesh(old, metric := ba.hessian_metric(field, cells))
    linear = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(front(mesh))
    error = fd.assemble((linear - front(mesh)) ** 2 * fd.dx(degree=6)) ** 0.5
    quality, count = qualities(metric, mesh), cell_count(mesh)
    return {
        "cells": count,
        "error times cells": error * count,
        "mean quality": mesh.comm.allreduce(quality.sum()) / count,
        "worst quality": mesh.comm.allreduce(quality.min(), MPI.MIN),
    }


if __name__ == "__main__":
    fd.PETSc.Sys.Print(json.dumps(accuracy(**json.loads(sys.argv.pop()))))
