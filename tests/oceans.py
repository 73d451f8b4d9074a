"""Awkward pairs of meshes, and a flow through open boundaries."""

import firedrake as fd
import numpy as np
from support import ISLANDS, carved, gathered, geostrophic, scattered, untagged

from balanced_adapt.base.fem.meshes import build_mesh
from balanced_adapt.shallow_water.model import at_rest


def channel_flow(mesh):
    x, y = fd.SpatialCoordinate(mesh)
    eta = at_rest(mesh)[1].interpolate(y + 0.05 * fd.sin(5 * x) * fd.sin(fd.pi * y))
    return geostrophic(eta, 2.0, 9.81), eta


def transformed(mesh, change):
    mesh.coordinates.dat.data[:] = change(mesh.coordinates.dat.data_ro)
    return mesh


def pair(land=(), change=lambda x: x, sizes=((10, 15), (20, 10))):
    return [transformed(carved(*size, land, jitter=0.2), change) for size in sizes]


def slit(columns, rows):
    """Two basins that share a wall of no thickness."""
    half = gathered(fd.RectangleMesh(columns, rows, 0.5, 1, comm=fd.COMM_SELF))
    vertices = np.vstack([half.vertices, half.vertices + [0.5, 0]])
    return build_mesh(
        untagged(vertices, np.vstack([half.triangles, half.triangles + len(half.vertices)]))
    )


AWKWARD = {
    "three basins": lambda: pair([(0.4, 0, 0.6, 1), (0.6, 0.4, 1, 0.6)]),
    "thin wall": lambda: [slit(4, 7), slit(5, 6)],
    "islands touch": lambda: pair([(0.2, 0.2, 0.4, 0.4), (0.4, 0.4, 0.6, 0.6)]),
    "basins touch": lambda: pair([(0, 0, 0.4, 0.4), (0.4, 0.4, 1, 1)]),
    "both orientations": lambda: [build_mesh(scattered(100, seed)) for seed in (1, 2)],
    "mirrored": lambda: [
        fd.UnitSquareMesh(8, 9),
        transformed(fd.UnitSquareMesh(9, 7), lambda x: x[:, ::-1].copy()),
    ],
    "slivers": lambda: [
        transformed(fd.UnitSquareMesh(*n), lambda x: x**4) for n in ((12, 5), (4, 11))
    ],
    "tenfold finer": lambda: pair(ISLANDS, sizes=((5, 5), (50, 55))),
    "tenfold coarser": lambda: pair(ISLANDS, sizes=((50, 55), (5, 5))),
    "two cells": lambda: [fd.UnitSquareMesh(1, 1), fd.UnitSquareMesh(1, 1, diagonal="right")],
    "millimetres": lambda: pair(ISLANDS, lambda x: 1e-3 * x),
    "far from the origin": lambda: pair(ISLANDS, lambda x: 1e4 * x + 1e7),
}
