"""Thetis's depth-averaged ``FlowSolver2d``."""

from __future__ import annotations

import gc
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from inspect import getgeneratorlocals
from types import GeneratorType
from typing import Any

import numpy as np
from firedrake import (
    Function,
    FunctionSpace,
    NonlinearVariationalSolver,
    assemble,
    dx,
    max_value,
    sqrt,
)
from firedrake.mesh import MeshGeometry
from pyadjoint import no_annotations

from balanced_adapt.adapt.objects.members import reach, temporarily
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.fields import coefficients, is_real, mesh_of
from balanced_adapt.base.fem.variables import put
from balanced_adapt.base.parallel import differs
from balanced_adapt.shallow_water.pace import LONGEST
from balanced_adapt.transfers.supermesh.supermesh import Supermesh
from balanced_adapt.transfers.water.thickness import Columns

from .solver import ROUNDING, ThetisSolver, gravity, is_zero

_NOT_FORCED = "/coriolis", "/uv", "/uv_2d", "/elev_2d", "/sediment"
_SOURCES = "wind_stress", "atmospheric_pressure", "momentum_source", "volume_source", "source-"
_LAGGING = "sediment/tracer_advective_velocity_factor"  # made before the bed moves
_SHALLOWEST = 0.05  # in m, for Thetis's speed of waves


class Solver2d(ThetisSolver):
    active_fields, forcings, exports_from_each_start = 2, 1, True

    def __init__(self, thetis: Any) -> None:
        super().__init__(thetis)
        self._thetis_iterator = thetis.create_iterator
        self._rest_of_step: Callable[[], None] | None = None

    @property
    def mesh(self) -> MeshGeometry:
        return self.mesh2d

    @property
    def wets(self) -> bool:  # type: ignore[override]
        return self.options.use_wetting_and_drying

    @property
    def moves_its_bed(self) -> bool:  # type: ignore[override]
        return self.options.sediment_model_options.solve_exner

    def tracers(self) -> dict[str, bool]:
        found = {label: each.use_conservative_form for label, each in self.options.tracer.items()}
        sediment = self.options.sediment_model_options
        if sediment.solve_suspended_sediment:
            found["sediment_2d"] = sediment.use_sediment_conservative_form
        return found

    def flow_and_tracers(self) -> tuple[Function, ...]:
        return tuple(self.fields[label] for label in ("uv_2d", "elev_2d", *self.tracers()))

    def restore_tracers(self, old: Solver2d, supermesh: Supermesh, bounded: bool) -> None:
        depths = (x.thetis.depth.get_total_depth(x.fields.elev_2d) for x in (old, self))
        columns = Columns(supermesh, *depths)
        for label, is_content in self.tracers().items():
            restore = columns.restore_content if is_content else columns.restore_tracer
            restore(old.fields[label], self.fields[label], bounded)

    def follow_surface(self) -> None:
        """A plane stays where it is."""

    def memory(self, all_forcings: bool) -> dict[str, Function]:
        found = {}
        for name, earlier, now in self._last_step():
            if name == _LAGGING or differs(self.comm, *map(coefficients, (earlier, now))):
                found[f"lagging/{name}"] = _as_field(earlier)
            elif all_forcings and not name.endswith(_NOT_FORCED):
                found[f"forcing/{name}"] = _as_field(earlier)
        return found

    def restart(self, memory: Mapping[str, Function]) -> None:
        if self.thetis.sediment_model is not None:
            self.thetis.sediment_model.update()
        self.thetis.timestepper.initialize(self.fields.solution_2d)
        for name, earlier, now in self._last_step():
            if (kept := memory.get(f"lagging/{name}", memory.get(f"forcing/{name}"))) is not None:
                _take(earlier, kept)
                is_source = name.partition("/")[2].startswith(_SOURCES)
                if f"forcing/{name}" in memory and is_source and is_zero(now):
                    _take(now, kept)

    def _last_step(self) -> Iterator[tuple[str, Function, Function]]:
        """Each field that a stepper keeps from its last step: a name, that copy, and the field."""
        for name, stepper in self.steppers().items():
            for key, earlier in getattr(stepper, "fields_old", {}).items():
                if isinstance(earlier, Function):
                    yield f"{name}/{key}", earlier, stepper.fields[key]

    def iterate(
        self, update_forcings: Any = None, export_func: Any = None, adj_timestepper: Any = None
    ) -> Generator[float, None, float]:
        """As Thetis's own, it yields after each step, and before it moves the clock."""
        thetis = self.thetis
        self.begin_steps()
        if self.options.simulation_end_time is None:
            raise TransferError("The solver has no end. Set options.simulation_end_time.")
        thetis.print_state(0.0, print_header=True)
        if thetis.export_initial_state:
            self._export(export_func)
            if "vtk" in thetis.exporters and isinstance(self.fields.bathymetry_2d, Function):
                thetis.exporters["vtk"].export_bathymetry(self.fields.bathymetry_2d)
        while thetis.simulation_time <= self.options.simulation_end_time - ROUNDING:
            self.take_step([update_forcings])
            if adj_timestepper is not None:
                next(adj_timestepper)
            self._rest_of_step = partial(self.end_step, export_func)
            yield thetis.simulation_time
            self.settle()
        return thetis.simulation_time

    def _iterate_as_thetis(self) -> None:
        next(self._thetis_iterator(), None)

    def settle(self) -> None:
        rest, self._rest_of_step = self._rest_of_step, None
        if rest is not None:
            rest()
        elif not hasattr(self, "hooks") and (steps := self._users_iterator()):
            thetis, exports = self.thetis, self.thetis.i_export
            with temporarily(self.options, simulation_end_time=ROUNDING / 2):
                next(steps, None)
            if thetis.i_export > exports:
                thetis.next_export_t += self.options.simulation_export_time

    def _users_iterator(self) -> Any:
        """If one is under way. Either way, learn when the next export is due."""
        solver, interval = self.thetis, self.options.simulation_export_time
        for each in gc.get_referrers(solver):
            if isinstance(each, GeneratorType) and each.gi_suspended:
                variables = getgeneratorlocals(each)
                if each.gi_code.co_name == "create_iterator" and "next_export_t" in variables:
                    solver.next_export_t = variables["next_export_t"]
                    return each
        now, end = solver.simulation_time, self.options.simulation_end_time
        if end is not None and now < end - ROUNDING and self._has_stepped():
            raise TransferError(
                f"The old solver stopped at {now:g} s, before its end time. If you left a loop "
                "over create_iterator(), its clock lacks the last step. Keep the iterator in a "
                "variable until the transfer, or set simulation_end_time to the remesh's time."
            )
        # Exports count from the start of the iteration, which is zero unless the run began later.
        from_zero = 0 <= now + ROUNDING - solver.i_export * interval < interval + ROUNDING
        start = 0.0 if from_zero else now - solver.iteration * solver.dt
        passed = (now - start + ROUNDING) // interval
        solver.next_export_t = (
            start + (passed + 1) * interval if start > -ROUNDING else now + interval
        )
        return None

    def _has_stepped(self) -> bool:
        """Its count of steps does not tell, since Thetis yields before it counts."""
        tools = (each for _, each, _ in reach(self.steppers()))
        return any(
            x.snes.getConvergedReason() for x in tools if isinstance(x, NonlinearVariationalSolver)
        )

    @no_annotations
    def guarded_step(self, estimate: Callable[..., Any], u_scale: Any = 0.0) -> Function:
        from thetis import physical_constants

        depth = max_value(self.fields.bathymetry_2d, _SHALLOWEST)
        times = estimate(u_scale)
        self._correct(times, sqrt(physical_constants["g_grav"] * depth) + u_scale)
        return times

    def _gravity_of_waves(self, explicit: Sequence[Any]) -> float:
        flow = self.steppers().get("swe2d")
        return gravity() if flow in explicit and "IMEX" not in type(flow).__name__ else 0.0

    def has_automatic_step(self) -> bool:
        options, sediment = self.options, self.options.sediment_model_options
        return any(
            getattr(each, "use_automatic_timestep", False)
            for each in (
                options.swe_timestepper_options,
                options.tracer_timestepper_options,
                options.nh_model_options.free_surface_timestepper_options,
                sediment.sediment_timestepper_options,
                sediment.exner_timestepper_options,
            )
        )

    def set_step(self, dt: float) -> None:
        self.thetis.timestepper.set_dt(dt)

    @contextmanager
    def stepping_ahead(self) -> Iterator[float]:
        try:
            yield LONGEST if self._takes_long_steps() else 1
        finally:
            self.set_step(self.thetis.dt)

    def _takes_long_steps(self) -> bool:
        if self.wets or self.options.nh_model_options.solve_nonhydrostatic_pressure:
            return False
        # A matrix that is kept between steps would go on with the wrong one.
        return self.thetis.sediment_model is None and all(
            np.isinf(each.cfl_coeff) and not any("_lag_" in key for key in each.solver_parameters)
            for each in self.steppers().values()
        )

    def moving_parts(self) -> list[Any]:
        return [self.thetis.sediment_model]


def _as_field(field: Function) -> Function:
    """Transfers and files take a uniform value as one for each cell."""
    if not is_real(field):
        return field
    return Function(FunctionSpace(mesh_of(field), "DG", 0)).interpolate(field)


def _take(target: Function, kept: Function) -> None:
    if is_real(target):
        target.assign(assemble(kept * dx) / assemble(1 * dx(mesh_of(kept))))
    else:
        put(target, kept)
