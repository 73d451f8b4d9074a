"""Small meshes of the sphere, and fields on them."""

from functools import cache

import firedrake as fd
import numpy as np

from demos.globes import RADIUS, at_rest, globe


@cache
def globes(degree=2):
    return globe(300, degree), globe(380, degree)


@cache
def hemispheres():
    """Their coast is the equator, on which they share no vertex."""
    meshes = [fd.OctahedralSphereMesh(RADIUS, level, hemisphere="north") for level in (2, 3)]
    places = meshes[1].coordinates.dat.data
    places[:, :2] = places[:, :2] @ [[np.cos(0.3), np.sin(0.3)], [-np.sin(0.3), np.cos(0.3)]]
    for mesh in meshes:
        mesh.init_cell_orientations(fd.SpatialCoordinate(mesh))
    return meshes


def ray(mesh):
    x = fd.SpatialCoordinate(mesh)
    return x / fd.sqrt(fd.dot(x, x))


def wave(mesh):
    x, y, z = ray(mesh)
    return 2 + fd.sin(2 * x + y) * fd.cos(z)


def swirl(mesh):
    """A flow along the sphere that both turns and spreads, and does not cross the equator."""
    x, y, z = up = ray(mesh)
    return fd.as_vector([-y, x, 0]) * (1 + x) + z * (fd.as_vector([0, 0, 1]) - z * up)


def scalar(mesh, family="DG", degree=1):
    return fd.Function(fd.FunctionSpace(mesh, family, degree), name="dye").interpolate(wave(mesh))


def state(mesh, *element):
    u, eta = at_rest(mesh, *element)
    return u.interpolate(swirl(mesh)), eta.interpolate(wave(mesh))


def area(mesh):
    return fd.assemble(1 * fd.dx(mesh))
