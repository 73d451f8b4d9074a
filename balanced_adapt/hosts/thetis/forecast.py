"""A run ahead on a solver itself, which leaves it as it was and writes nothing."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from firedrake import Constant, Function

from ...adapt.look_ahead import restoring
from ...model.shallow_water import forecast_moments
from . import layered
from .solvers import steppers

_LONGEST = 4  # times the solver's own step
_DEEPEST = 6


def steps_ahead(solver: Any, duration: float, forcings: Sequence[Any]) -> Iterator[None]:
    """Yields at a few moments. Callbacks and exports never see these steps."""
    steps, start = max(round(duration / solver.dt), 1), solver.simulation_time
    count = max(min(steps, 4), -(-steps // _LONGEST)) if _takes_long_steps(solver) else steps
    dt, moments = solver.dt * steps / count, forecast_moments(count)
    is_3d, top = layered.is_3d(solver), solver.timestepper
    roots = [solver.fields, solver.bnd_functions, top]
    if is_3d:
        roots += solver.mesh.coordinates, solver.mesh_updater, solver.turbulence_model
    else:
        roots.append(solver.sediment_model)
    try:
        with restoring({id(each): each for each in _variables(roots, set())}.values()):
            try:
                if not is_3d:
                    top.set_dt(dt)
                for step in range(count):
                    top.advance(start + step * dt, *forcings)
                    if step + 1 in moments:
                        yield
            finally:
                if not is_3d:
                    top.set_dt(solver.dt)
                for update in filter(None, forcings):
                    update(start)
    finally:
        if is_3d:
            layered.mesh_put_back(solver)


def _takes_long_steps(solver: Any) -> bool:
    if layered.is_3d(solver):
        return False
    options = solver.options
    if options.use_wetting_and_drying or options.nh_model_options.solve_nonhydrostatic_pressure:
        return False
    # A matrix that is kept between steps would go on with the wrong one.
    return solver.sediment_model is None and all(
        np.isinf(each.cfl_coeff) and not any("_lag_" in key for key in each.solver_parameters)
        for each in steppers(solver).values()
    )


def _variables(holder: Any, seen: set[int], depth: int = 0) -> Iterator[Function | Constant]:
    """Those that can be reached through containers and Thetis's own objects."""
    if isinstance(holder, Function | Constant):
        yield holder
    elif depth < _DEEPEST and id(holder) not in seen:
        seen.add(id(holder))
        if isinstance(holder, dict):
            members = list(holder.values())
        elif isinstance(holder, list | tuple):
            members = list(holder)
        elif any(kind.__module__.startswith("thetis.") for kind in type(holder).__mro__):
            members = list(getattr(holder, "__dict__", {}).values())
        else:
            return
        for member in members:
            yield from _variables(member, seen, depth + 1)
