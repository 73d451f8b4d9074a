"""A field, a metric, a mesh and a model to adapt to."""

from dataclasses import replace

import firedrake as fd
import numpy as np
from support import gathered

from balanced_adapt.base.geometry.triangulation import edge_keys
from balanced_adapt.shallow_water.model import at_rest


def hump(mesh, scale=1.0, origin=0.0):
    x, y = (fd.SpatialCoordinate(mesh) - fd.Constant([origin] * 2)) * fd.pi / fd.Constant(scale)
    return at_rest(mesh)[1].interpolate((fd.sin(x) * fd.sin(y)) ** 6)


def uniform(mesh, size):
    space = fd.TensorFunctionSpace(mesh, "CG", 1)
    return fd.Function(space).interpolate(fd.Identity(2) / fd.Constant(size) ** 2)


def tagged_square():
    """Two regions, a line within one of them, and a side whose tag changes half way."""
    whole = gathered(fd.UnitSquareMesh(8, 8, comm=fd.COMM_SELF))
    sides = whole.sides()[np.unique(edge_keys(whole.sides()), return_index=True)[1]]
    x, y = whole.vertices[sides].T
    lines = {
        0: (y == 0) & (x <= 0.5),
        7: (y == 0) & (x >= 0.25),
        50: (y == 0.5) & (x >= 0.625) & (x < 1),
    }
    edges = [sides[mask.all(axis=0)] for mask in lines.values()]
    return replace(
        whole,
        cell_tags=np.where(whole.vertices[whole.triangles].mean(axis=1)[:, 0] < 0.375, 3, 11),
        edges=np.concatenate(edges),
        edge_tags=np.repeat(list(lines), list(map(len, edges))),
    )


class Clock:
    """The least that a user's model must offer."""

    transfer_options = {"f": 2.0}

    def __init__(self, fields, time=0.0):
        self.fields, self.time = fields, time

    def advance(self, duration):
        self.time += duration

    def with_fields(self, fields):
        return Clock(fields, self.time)
