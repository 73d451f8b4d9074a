"""Goalie: add the mixin to the sequence's class, and name the method."""

import firedrake as fd
import goalie

import balanced_adapt as ba

f, g, depth, dt = 10.0, 1.0, 1.0, 0.05


class Sequence(ba.GoalieTransferMixin, goalie.GoalOrientedMeshSeq):
    pass


def get_initial_condition(sequence):
    w = fd.Function(sequence.function_spaces["w"][0])
    u, eta = w.subfunctions
    x, y = fd.SpatialCoordinate(sequence[0])
    eta.interpolate((fd.sin(fd.pi * x) * fd.sin(fd.pi * y)) ** 2)
    u.interpolate(g / f * fd.perp(fd.grad(eta)))
    return {"w": w}


def get_solver(sequence):
    def solver(index):
        w, w0 = sequence.field_functions["w"]
        (u, eta), (u0, eta0), (v, q) = (
            fd.split(w),
            fd.split(w0),
            fd.TestFunctions(w.function_space()),
        )
        mean_u, mean_eta = (u + u0) / 2, (eta + eta0) / 2
        form = fd.inner((u - u0) / dt + f * fd.perp(mean_u) + g * fd.grad(mean_eta), v) * fd.dx
        form += ((eta - eta0) / dt * q - depth * fd.inner(mean_u, fd.grad(q))) * fd.dx
        sequence.read_forms({"w": form})
        for _ in range(sequence.time_partition.num_timesteps_per_subinterval[index]):
            fd.solve(form == 0, w, ad_block_tag="w", solver_parameters={"snes_type": "ksponly"})
            yield
            w0.assign(w)

    return solver


def get_qoi(sequence, index):
    return lambda: fd.split(sequence.field_functions["w"][0])[1] ** 2 * fd.dx


def make_sequence(method):
    element = fd.MixedElement(
        [fd.VectorElement("DG", fd.triangle, 1), fd.FiniteElement("CG", fd.triangle, 2)]
    )
    return Sequence(
        goalie.TimePartition(6 * dt, 3, dt, [goalie.Field("w", finite_element=element)]),
        [fd.UnitSquareMesh(*size) for size in ((8, 9), (11, 7), (9, 10))],
        get_initial_condition=get_initial_condition,
        get_solver=get_solver,
        get_qoi=get_qoi,
        qoi_type="end_time",
        transfer_method=method,
        transfer_kwargs={"f": f, "g": g},
    )


if __name__ == "__main__":
    for method in ("project", "balanced"):
        last = make_sequence(method).solve_adjoint()["w"]["forward"][-1][-1]
        fd.PETSc.Sys.Print(f"{method}: imbalance {ba.imbalance(*last.subfunctions, f=f, g=g):.0e}")
