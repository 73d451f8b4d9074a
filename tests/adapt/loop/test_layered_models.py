"""Metrics, remeshing and the loop, on extruded meshes."""

import firedrake as fd
import numpy as np
import pytest

import balanced_adapt as ba
from benchmarks.studies.layers import (
    DEPTH,
    WIDTH,
    F,
    field,
    hump,
    lens,
    lens_imbalance,
    seamount,
    sigma_mesh,
)


def density_of(metric, x):
    mesh = metric.function_space().mesh()
    return fd.assemble(fd.sqrt(fd.det(metric)) * hump(mesh, 0.1, x) * fd.dx(degree=4))


@pytest.mark.slow
def test_the_metric_sees_every_level_and_no_stratification():
    mesh = sigma_mesh(base := fd.SquareMesh(30, 30, WIDTH), 4)
    z = fd.SpatialCoordinate(mesh)[2] / DEPTH
    blobs = fd.conditional(z > -0.25, hump(mesh, 0.15, 0.2), 0)
    blobs += fd.conditional(z < -0.75, hump(mesh, 0.15, 0.8), 0)
    plain, stratified = (
        ba.hessian_metric([field(mesh, "CG2xDG0", "salt").interpolate(x), hump_on(base)], 1000)
        for x in (blobs, blobs + 100 * z)
    )
    assert plain.function_space().mesh() is base
    assert density_of(plain, 0.2) == pytest.approx(density_of(plain, 0.8), rel=0.02)
    assert density_of(plain, 0.2) > 2 * density_of(plain, 0.5)
    assert fd.norm(plain - stratified) < 1e-6 * fd.norm(plain)


def test_the_rounding_of_a_flow_at_rest_shapes_no_metric():
    mesh = sigma_mesh(base := fd.SquareMesh(10, 10, WIDTH), 2)
    u, eta = field(mesh, "DG1xDG0", "u", 3), hump_on(base)
    still = ba.hessian_metric((u, eta), 100)
    u.dat.data[:] = np.random.default_rng(0).normal(0, 1e-17, u.dat.data.shape)
    assert fd.norm(ba.hessian_metric((u, eta), 100) - still) < 1e-3 * fd.norm(still)


def hump_on(base):
    return fd.Function(fd.FunctionSpace(base, "CG", 2)).interpolate(hump(base, 0.5))


@pytest.mark.any_ranks
def test_remeshing_keeps_the_volume_and_the_layers():
    base = fd.SquareMesh(10, 10, WIDTH)
    mesh = sigma_mesh(base, 3, seamount(base))
    metric = ba.hessian_metric(hump_on(base), 500)
    new = ba.remesh(mesh, metric)
    volumes = [fd.assemble(1 * fd.dx(each)) for each in (mesh, new)]
    assert volumes[1] == pytest.approx(volumes[0], rel=1e-13)
    z = new.coordinates.dat.data_ro[:, 2].reshape(-1, 4)
    assert np.allclose(z, z[:, :1] * [1, 2 / 3, 1 / 3, 0], atol=1e-10) and (z >= -DEPTH).all()
    assert 425 < new.comm.allreduce(new.cell_set.size) < 575


class Still:
    transfer_options = {"f": F, "active_fields": 3}

    def __init__(self, fields):
        self.fields = fields

    def advance(self, duration):
        pass

    def with_fields(self, fields):
        return type(self)(fields)


@pytest.mark.parametrize("metric", [None, "look-ahead"])
def test_the_loop_keeps_thermal_wind(metric):
    start = Still(lens(base := fd.SquareMesh(12, 12, WIDTH), 3))
    *_, model = ba.adaptive_loop(start, 3, 1.0, metric=metric)
    assert model.fields[1].function_space().mesh() is not base
    assert max(lens_imbalance(model.fields)) < 1e-11


def test_a_model_may_extrude_for_itself():
    made = []

    class Own(Still):
        def extrude(self, base):
            made.append(sigma_mesh(base, 3))
            return made[-1]

    (model,) = ba.adaptive_loop(Own(lens(fd.SquareMesh(8, 8, WIDTH), 3)), 1, 1.0)
    assert [model.fields[0].function_space().mesh()] == made
