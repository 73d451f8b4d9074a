"""Animate: ``ba.remesh`` stands in for its ``adapt``, and ``ba.transfer`` for its ``transfer``."""

import animate
import firedrake as fd

import balanced_adapt as ba

f, g = 10.0, 1.0


def run(method):
    mesh = fd.UnitSquareMesh(16, 16)
    w = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 1) * fd.FunctionSpace(mesh, "CG", 2))
    u, eta = w.subfunctions
    x, y = fd.SpatialCoordinate(mesh)
    eta.interpolate((fd.sin(fd.pi * x) * fd.sin(fd.pi * y)) ** 4)
    u.interpolate(g / f * fd.perp(fd.grad(eta)))

    metric = animate.RiemannianMetric(fd.TensorFunctionSpace(mesh, "CG", 1))
    metric.set_parameters({"dm_plex_metric": {"target_complexity": 400, "p": 2, "h_max": 0.2}})
    metric.compute_hessian(eta)
    metric.normalise()
    mesh = ba.remesh(mesh, metric)

    W = fd.VectorFunctionSpace(mesh, "DG", 1) * fd.FunctionSpace(mesh, "CG", 2)
    w = ba.transfer(w, W, transfer_method=method, f=f, g=g)
    return ba.imbalance(*w.subfunctions, f=f, g=g)


if __name__ == "__main__":
    for method in ("project", "balanced"):
        fd.PETSc.Sys.Print(f"{method}: imbalance {run(method):.0e}")
