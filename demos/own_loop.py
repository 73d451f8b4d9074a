"""Put the balanced transfer into a loop of your own."""

import firedrake as fd

import balanced_adapt as ba

f, g, depth, dt = 1e-4, 9.81, 50.0, 600.0


def step(w):
    """Your model: here one Crank-Nicolson step of linear shallow water."""
    (u, eta), (v, q) = fd.TrialFunctions(w.function_space()), fd.TestFunctions(w.function_space())
    u0, eta0 = fd.split(w.copy(deepcopy=True))
    mean_u, mean_eta = (u + u0) / 2, (eta + eta0) / 2
    form = fd.inner((u - u0) / dt + f * fd.perp(mean_u) + g * fd.grad(mean_eta), v) * fd.dx
    form += ((eta - eta0) / dt * q - depth * fd.inner(mean_u, fd.grad(q))) * fd.dx
    fd.solve(fd.lhs(form) == fd.rhs(form), w)


def run(name):
    mesh = fd.SquareMesh(20, 20, 1e6)
    w = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 1) * fd.FunctionSpace(mesh, "CG", 2))
    u, eta = w.subfunctions
    x, y = fd.SpatialCoordinate(mesh)
    eta.interpolate((fd.sin(fd.pi * x / 1e6) * fd.sin(fd.pi * y / 1e6)) ** 8)
    u.interpolate(g / f * fd.perp(fd.grad(eta)))

    transfer = ba.get_transfer(name, f=f, g=g)
    for _ in range(3):
        mesh = ba.remesh(mesh, ba.hessian_metric(w.subfunctions[1], cells=800))
        w = transfer(w, mesh)
        step(w)
    return ba.imbalance(*w.subfunctions, f=f, g=g)


if __name__ == "__main__":
    for name in ("galerkin", "balanced"):
        fd.PETSc.Sys.Print(f"{name}: imbalance {run(name):.0e}")
