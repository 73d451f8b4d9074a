"""A cyclone in nonlinear Thetis, which travels 20 times its radius to a coast in the south."""

from typing import Any

import firedrake as fd
import thetis
from firedrake.mesh import MeshGeometry

RADIUS, SPEED, DURATION = 30e3, 7.0, 86400.0
GAUGES = [(391.3e3, 4.1e3), (418.7e3, 6.6e3), (452.2e3, 3.3e3), (478.9e3, 5.8e3), (511.6e3, 4.4e3)]
FACTORS_KEPT = {
    "snes_type": "ksponly",
    "snes_lag_preconditioner": -2,
    "snes_lag_preconditioner_persists": True,
    "ksp_type": "gmres",
    "ksp_rtol": 1e-4,
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "petsc",  # its solves are quicker than MUMPS's
    "pc_factor_mat_ordering_type": "nd",
}


def uniform(size: int) -> MeshGeometry:
    return fd.RectangleMesh(9 * size, 8 * size, 900e3, 800e3)


def depth(mesh: MeshGeometry) -> Any:
    y = fd.SpatialCoordinate(mesh)[1]
    return 10 + y / 4e3 + 500 * (1 + fd.tanh((y - 150e3) / 25e3))


def make_solver(mesh: MeshGeometry, bed: fd.Function, **options: Any) -> Any:
    """The low is 50 hPa deep, and the wind stress is 3 Pa at most."""
    solver, time = thetis.solver2d.FlowSolver2d(mesh, bed), fd.Constant(0.0)
    offset = (fd.SpatialCoordinate(mesh) - fd.as_vector((450e3, 560e3 - SPEED * time))) / RADIUS
    strength = fd.tanh(time / 1e4) ** 3 * fd.exp(-fd.dot(offset, offset) / 2)
    wind = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2))
    pressure = fd.Function(fd.FunctionSpace(mesh, "CG", 2))
    settings = {
        "timestep": 600.0,
        "no_exports": True,
        "simulation_export_time": 1e9,
        "coriolis_frequency": fd.Constant(7e-5),
        "manning_drag_coefficient": fd.Constant(0.025),
        "wind_stress": wind,
        "atmospheric_pressure": pressure,
    }
    solver.options.update(settings | options)
    solver.options.swe_timestepper_options.use_semi_implicit_linearization = True
    solver.options.swe_timestepper_options.solver_parameters = dict(FACTORS_KEPT)
    outside = {"elev": fd.Constant(0), "un": fd.Constant(0)}
    solver.bnd_functions["shallow_water"] = dict.fromkeys((1, 2, 4), outside)
    solver.assign_initial_conditions()

    def update_forcings(now: float) -> None:
        time.assign(now)
        wind.interpolate(5 * strength * fd.perp(offset))
        pressure.interpolate(-5000 * strength)

    return solver, update_forcings
