"""Thetis: set up a solver on the new mesh, and give it the old one's state in one call."""

import logging

import firedrake as fd
import thetis

import balanced_adapt as ba

f, g, depth, width = 1e-4, 9.81, 50.0, 1e6


def make_solver(mesh, family="dg-dg", dt=600.0, nonlinear=False):
    bathymetry = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(depth)
    solver = thetis.solver2d.FlowSolver2d(mesh, bathymetry)
    options = solver.options
    options.element_family = family
    options.use_nonlinear_equations = nonlinear
    options.coriolis_frequency = fd.Constant(f)
    options.timestep, options.simulation_export_time = dt, 1e9
    options.swe_timestepper_options.solver_parameters = {
        "ksp_type": "preonly",
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
        "snes_lag_jacobian": -2,  # factorise once for each mesh
        "snes_lag_jacobian_persists": True,
    }
    options.no_exports = True
    return solver


def advance(solver, steps):
    solver.options.simulation_end_time = solver.simulation_time + steps * solver.options.timestep
    solver.iterate()


def start_steady(solver):
    """An eddy in the form that this element pair holds exactly steady."""
    mesh = solver.mesh2d
    x, y = fd.SpatialCoordinate(mesh) * fd.pi / width
    space = fd.FunctionSpace(mesh, "CG", 2 if solver.options.element_family == "dg-cg" else 1)
    eta = fd.Function(space).interpolate((fd.sin(x) * fd.sin(y)) ** 4)
    solver.initialize()
    for field, value in zip(
        solver.fields.solution_2d.subfunctions, (g / f * fd.perp(fd.grad(eta)), eta), strict=True
    ):
        field.project(value, solver_parameters={"ksp_type": "preonly", "pc_type": "lu"})
    solver.timestepper.initialize(solver.fields.solution_2d)


def drift(method, family="dg-dg"):
    """How far the elevation of a steady eddy moves in ten steps after a transfer."""
    old = make_solver(fd.SquareMesh(12, 13, width), family)
    start_steady(old)
    advance(old, 2)

    new = make_solver(fd.SquareMesh(15, 11, width), family)
    ba.transfer_thetis(old, new, transfer_method=method)

    arrival = new.fields.elev_2d.copy(deepcopy=True)
    advance(new, 10)
    return fd.errornorm(arrival, new.fields.elev_2d) / fd.norm(arrival)


if __name__ == "__main__":
    logging.disable(logging.INFO)
    for method in ("galerkin", "balanced"):
        fd.PETSc.Sys.Print(f"{method}: drift {drift(method):.0e}")
