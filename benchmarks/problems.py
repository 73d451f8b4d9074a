"""Pairs of meshes, and the states to move between them."""

from collections.abc import Callable
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.mesh import MeshGeometry

import balanced_adapt as ba
from demos.seas import as_it_stands, at_rest, bell

F, G = 1e-4, 9.81


def meshes(kind: str, cells: int) -> list[MeshGeometry]:
    """``kind`` is "uniform", "graded", or the path of a mesh file."""
    if Path(kind).suffix:
        donor = ba.read_mesh(kind)
        metric = as_it_stands(ba.hessian_metric(state(donor, True)[1], cells))
        return [donor, ba.remesh(donor, metric)]
    columns = round(np.sqrt(cells / 2 * 192 / 215))
    sizes = columns, round(columns * 215 / 192)
    pair = [fd.UnitSquareMesh(*sizes), fd.UnitSquareMesh(*sizes[::-1])]
    for mesh in pair:
        points = 2 * mesh.coordinates.dat.data_ro - 1
        if kind == "graded":  # areas differ by a factor of over 10,000, and shapes stay fair
            points *= 0.01 + 0.99 * abs(points).max(axis=1, keepdims=True) ** 2
        mesh.coordinates.dat.data[:] = 5e5 * points
    return pair


def depths(kind: str, pair: list[MeshGeometry]) -> Callable[[MeshGeometry], fd.Function]:
    """A P1 bed on each mesh: a mesh file's own, from ``*_depth.csv``, or else a seamount."""
    table = Path(kind).with_name(f"{Path(kind).stem}_depth.csv")

    def seamount(mesh: MeshGeometry) -> fd.Function:
        bed = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
        return bed.interpolate(1000 - 850 * bell(mesh, (0, 0), 150e3))

    source = ba.read_depth(table) if table.exists() else seamount
    return {mesh: source(mesh) for mesh in pair}.__getitem__


def state(mesh: MeshGeometry, balanced: bool) -> tuple[fd.Function, fd.Function]:
    """Eddies in exact balance, or the same with a wave and a current of their size on top."""
    u, eta = at_rest(mesh)
    x, y = fd.SpatialCoordinate(mesh) * fd.pi / 5e5
    eta.interpolate(fd.sin(2 * x) * fd.sin(3 * y))
    fd.DirichletBC(eta.function_space(), 0, "on_boundary").apply(eta)
    u.interpolate(G / F * fd.perp(fd.grad(eta)))
    if not balanced:
        eta.interpolate(eta + fd.cos(3 * x) * fd.cos(y))
        u.interpolate(
            u + fd.as_vector([fd.sin(x) * fd.cos(2 * y + 1), fd.sin(2 * y) * fd.cos(x + 2)])
        )
    return u, eta
