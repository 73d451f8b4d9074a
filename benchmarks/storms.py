"""A storm in Thetis, which comes from the deep sea over a shelf break."""

from typing import Any

import firedrake as fd
import thetis
from firedrake.mesh import MeshGeometry

WIDTH, RADIUS, STEP = 3e5, 40e3, 600.0
DIRECT = {"snes_type": "ksponly", "ksp_type": "preonly", "pc_type": "lu"}


def shelf(shallowest: float = 10.0) -> fd.Function:
    """The coast is in the south."""
    survey = fd.SquareMesh(100, 100, WIDTH)
    y, bed = fd.SpatialCoordinate(survey)[1], fd.Function(fd.FunctionSpace(survey, "CG", 1))
    return bed.interpolate(shallowest + y / 3e3 + 200 * (1 + fd.tanh((y - 120e3) / 30e3)))


def storm(mesh: MeshGeometry, bed: fd.Function, low: float = 0.0, **options: Any) -> Any:
    """A wind stress of 1.5 Pa at most, round a low of so many Pa. By default the sea is linear.

    The wind is an expression, of which Thetis's Crank-Nicolson applies a half.
    """
    solver, time = thetis.solver2d.FlowSolver2d(mesh, bed), fd.Constant(0.0)
    offset = (fd.SpatialCoordinate(mesh) - fd.as_vector((150e3, 200e3 - 5 * time))) / RADIUS
    strength = fd.tanh(time / 1e4) ** 3 * fd.exp(-fd.dot(offset, offset) / 2)
    pressure = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    settings = {"timestep": STEP, "no_exports": True, "simulation_export_time": 1e9}
    settings |= {"use_nonlinear_equations": False, "coriolis_frequency": fd.Constant(7e-5)}
    settings["wind_stress"] = 5 * strength * fd.perp(offset)
    if low:
        settings["atmospheric_pressure"] = pressure
    has_dye = options.pop("dye", False)
    solver.options.update(settings | options)
    stepping = solver.options.swe_timestepper_options
    stepping.use_semi_implicit_linearization = not solver.options.use_wetting_and_drying
    stepping.solver_parameters = dict(DIRECT)
    if solver.options.use_wetting_and_drying:
        stepping.solver_parameters["snes_type"] = "newtonls"
    if has_dye:
        solver.options.add_tracer_2d("dye_2d", "Dye", "Dye2d")
        solver.options.tracer_timestepper_options.solver_parameters = dict(DIRECT)
    y = fd.SpatialCoordinate(mesh)[1]
    solver.assign_initial_conditions(**{"dye": fd.tanh((y - 80e3) / 20e3)} if has_dye else {})

    def update_forcings(now: float) -> None:
        time.assign(now)
        if low:
            pressure.interpolate(-low * strength)

    return solver, update_forcings
