"""Runs ahead of a solver, by Thetis or by a cheap stand-in. The solver is left as it was."""

import re
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from firedrake import Constant, Function, FunctionSpace

from balanced_adapt.adapt.objects.members import attributes
from balanced_adapt.adapt.objects.snapshot import put_back, same
from balanced_adapt.base.arguments.parameters import on_mesh
from balanced_adapt.base.fem.boundary import Boundary
from balanced_adapt.base.fem.calculus import ratio, to_degree
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.fields import is_on_sphere, store
from balanced_adapt.base.fem.variables import contents, is_uniform
from balanced_adapt.base.parallel import differs
from balanced_adapt.shallow_water.model import ShallowWater, at_rest
from balanced_adapt.shallow_water.pace import paced
from balanced_adapt.shallow_water.stepper import Drive, Level
from balanced_adapt.shallow_water.weather import Forcing, Weather
from balanced_adapt.transfers.water.bed import depth_values

from .run import Run
from .solver import ThetisSolver, gravity, is_zero, physical_constant
from .solver2d import Solver2d

WAYS = "auto", "shallow-water", "thetis"

_States = Generator[Sequence[Function], None, None]
# The options that a `Scout` has, or that `is_linear_enough` weighs, or that set no physics.
_KNOWN = re.compile(
    "coriolis_frequency|use_nonlinear_equations|(linear|quadratic|manning)_drag_coefficient"
    "|wind_stress|atmospheric_pressure"
    "|horizontal_viscosity|use_grad_(div|depth)_viscosity_term|norm_smoother"
    "|element_family|polynomial_degree|timestep|cfl_.d|(swe|tracer)_timestepper_(type|options)"
    "|horizontal_.*_scale|.*lax_friedrichs.*|sipg_factor.*|use_limiter_for_tracers"
    "|simulation_.*|.*export.*|check_.*|output_directory|log_output|verbose"
)
_KNOWN_CONDITIONS = {"elev", "un", "uv", "flux"}
_STALE = 0.01  # the share of the flow that an old drag may miss; a new one costs a factorisation
_SLIGHT = 0.5  # the share of the flow that the terms left out may change in one interval


def forecast(run: Run, duration: float, way: str) -> _States:
    """Yields the flow and the tracers at moments to come, and then puts everything back."""
    solver, fields = run.solver, run.solver.flow_and_tracers()
    solver.settle()
    is_forced = way == "shallow-water"

    def will_do(flow: Sequence[Function]) -> bool:
        return is_forced or (can_stand_in(solver) and is_linear_enough(solver, flow, duration))

    if way != "thetis" and will_do(fields):
        with _put_back(run, with_solver=any(run.forcings)):
            scout = Scout(solver, run.forced(run.forcings[0]))
            for flow in scout.forecast(duration):
                if not will_do(flow) or (scout.has_missed_forcing and not is_forced):
                    break
                yield *flow, *fields[2:]
            else:
                return
    yield from _by_thetis(run, duration)


def _by_thetis(run: Run, duration: float) -> _States:
    solver, thetis = run.solver, run.thetis
    fields, start = solver.flow_and_tracers(), thetis.simulation_time

    def take(done: float, stride: float, count: int) -> None:
        if longest > 1:
            solver.set_step(stride * thetis.dt)
        for step in range(count):
            solver.take_step(run.forcings, start + (done + step * stride) * thetis.dt)

    with solver.stepping_ahead() as longest, _put_back(run, with_solver=True):
        for _ in paced(max(round(duration / thetis.dt), 1), fields, take, longest):
            yield solver.flow_and_tracers()


@contextmanager
def _put_back(run: Run, with_solver: bool) -> Iterator[None]:
    solver, thetis = run.solver, run.thetis
    roots = run.forcing()
    roots["solver"] = solver.fields, thetis.timestepper, *solver.moving_parts()
    try:
        with put_back(solver.comm, roots if with_solver else {}):
            yield
    finally:
        run.foreign.refresh()


class Scout(ShallowWater):
    """Starts from the solver's flow, with its bed, rotation, drag, weather and tides."""

    def __init__(self, solver: ThetisSolver, update_forcings: Callable[[float], None]) -> None:
        cells, (u, eta) = Cells.of(solver.mesh2d), at_rest(solver.mesh2d)
        cells.require_plane("look_ahead='shallow-water'", "Leave look_ahead out.")
        cells.write(u, cells.read(solver.fields.uv_2d))
        store(eta, cells.space(eta.function_space()).project(cells.read(solver.fields.elev_2d)))
        depth = solver.fields.bathymetry_2d
        if solver.options.use_nonlinear_equations:
            depth = Function(FunctionSpace(solver.mesh2d, "DG", 1)).interpolate(solver.water())
        f, conditions = solver.options.coriolis_frequency, _conditions(solver)
        self._levels = {tag: each["elev"] for tag, each in conditions.items() if "elev" in each}
        self._update_forcings, self._heights = update_forcings, Function(eta.function_space())
        self._flows = [flow for each in conditions.values() for flow in _flows(each)]
        self._watched = [
            (x, contents(x)) for x in (solver.fields.solution_2d, solver.fields.bathymetry_2d)
        ]
        self._solver = solver
        self.has_missed_forcing = False
        self._drag = Function(FunctionSpace(solver.mesh2d, "DG", 0))
        self._missed_drag = np.inf  # the share of the flow, since the drag was set
        self._forced_time = solver.thetis.simulation_time
        wind, pressure = map(_as_forcing, _weather(solver))
        super().__init__(
            (u, eta),
            f=0.0 if f is None else f,
            depth=depth,
            dt=solver.thetis.dt,
            g=gravity(),
            open_boundaries=list(self._levels),
            time=solver.thetis.simulation_time,
            radiating=radiating_tags(solver),
            drag=self._drag,
            wind_stress=wind,
            air_pressure=pressure,
            density=physical_constant("rho0"),
        )
        if self._has_weather:
            self._set_up = 1  # the forcing makes a step as dear as a factorisation

    def advance(self, duration: float) -> None:
        """With the linear drag that slows the present flow as much as the solver's does."""
        cells, rates = Cells.of(self._solver.mesh2d), _drag_rates(self._solver, *self.fields)
        energies = cells.squares(cells.read(self.fields[0]))
        misses = abs(rates - cells.read(self._drag)[0])
        mean_miss = cells.total(misses * energies) / (cells.total(energies) or 1.0)
        self._missed_drag += duration * mean_miss
        if self._missed_drag > _STALE:
            cells.write(self._drag, rates[None])
            self._missed_drag = 0.0
        super().advance(duration)

    def _drives(self, count: int, dt: float) -> Iterator[Drive]:
        """The forcing may cost more than a step. As in Thetis, it is called at the ends alone."""
        weather = Weather(self) if self._has_weather else None
        if weather and not np.isclose(self._forced_time, self.time, 1e-12):  # steps were undone
            self._force_at(self.time)
        before: Any = weather and weather.acceleration(self.time)
        for step in range(1, count + 1):
            time = self.time + step * dt
            self._force_at(time)
            now: Any = weather and weather.acceleration(time)
            yield Drive(self._level(time), (before + now) / 2 if weather else None)
            before = now

    def _force_at(self, time: float) -> None:
        self._update_forcings(time)
        self._forced_time = time
        comm = self._solver.comm
        is_changed = any(differs(comm, contents(x), before) for x, before in self._watched)
        self.has_missed_forcing |= is_changed or not all(map(is_zero, self._flows))

    def _level(self, time: float) -> Level:
        cells: Any = self._cells
        if all(map(is_zero, self._levels.values())):
            return 0.0
        boundary, nodes = Boundary.of(cells), cells.continuous(2).numbering
        levels, marks = np.zeros((2, *nodes.ids.shape))
        for tag, given in self._levels.items():
            level = on_mesh("elev", given, cells.mesh())
            where = tuple(each[:, boundary.tagged(tag)] for each in boundary.nodes(2))
            if not isinstance(level, float):
                level = cells.read(self._heights.interpolate(level))[where]
            levels[where], marks[where] = level, 1
        return nodes.gather(ratio(nodes.add(levels), nodes.add(marks)))


def _weather(solver: ThetisSolver) -> list[Any]:
    """A 3D solver's lies on its extruded mesh, and is left out."""
    names = "wind_stress", "atmospheric_pressure"
    return [getattr(solver.options, x) if isinstance(solver, Solver2d) else None for x in names]


def _as_forcing(value: Any) -> Forcing | None:
    return None if value is None else lambda *_: value


def radiating_tags(solver: ThetisSolver) -> list[int]:
    """Thetis lets waves out where it is given both the level and the flow."""
    return [tag for tag, each in _conditions(solver).items() if "elev" in each and _flows(each)]


def can_stand_in(solver: ThetisSolver) -> bool:
    """Whether a `Scout` knows every option and boundary condition that has been set."""
    if not isinstance(solver, Solver2d) or is_on_sphere(solver.mesh2d):
        return False
    options, conditions = solver.options, _conditions(solver).values()
    return (
        all(is_zero(flow) for each in conditions for flow in _flows(each))
        and all(key in _KNOWN_CONDITIONS for each in conditions for key in each)
        and options.swe_timestepper_type != "SteadyState"
        # Of an expression, Thetis's Crank-Nicolson applies only half.
        and all(isinstance(each, Function | Constant | None) for each in _weather(solver))
        and _is_usual(options, _defaults(options.__class__))
    )


@cache
def _defaults(kind: type) -> Any:
    return kind()


def _is_usual(value: Any, default: Any) -> bool:
    """Whether an option is as Thetis has it. In a group of options, the known ones may differ."""
    if hasattr(value, "trait_values"):
        own = attributes(value) or {}
        usual = attributes(default or _defaults(value.__class__)) or {}
        return all(_KNOWN.fullmatch(x) or _is_usual(own[x], usual.get(x)) for x in own)
    if is_uniform(value) and is_uniform(default):
        return same(contents(value), contents(default))
    return same(value, default)


def is_linear_enough(solver: ThetisSolver, fields: Sequence[Function], duration: float) -> bool:
    """Whether advection and viscosity would be slight in this flow over this time."""
    return duration * _neglected_rate(solver, *fields[:2]) < _SLIGHT


def _neglected_rate(solver: ThetisSolver, u: Function, eta: Function) -> float:
    """How fast advection and viscosity change the flow, in the norm of its energy."""
    cells, options, depths = Cells.of(solver.mesh2d), solver.options, _depths(solver, eta)
    if cells.comm.allreduce(int((depths <= 0).any())):
        return np.inf
    flow, heights = (to_degree(cells.read(each), 1) for each in (u, eta))
    heights = heights - cells.mean(heights)
    slopes = np.array([cells.gradient(each) for each in flow])

    def energy(velocity: np.ndarray, elevation: np.ndarray) -> float:
        return cells.total(depths * cells.squares(velocity) + gravity() * cells.squares(elevation))

    whole = energy(flow, heights) or 1.0
    viscosity = _means(cells, options.horizontal_viscosity)
    rate = cells.total(depths * viscosity * cells.squares(slopes)) / whole
    if options.use_nonlinear_equations:
        outflow = (flow * cells.gradient(heights)).sum(axis=0) + heights * np.trace(slopes)
        rate += np.sqrt(energy((flow * slopes).sum(axis=1), outflow) / whole)
    return float(rate)


def _drag_rates(solver: ThetisSolver, u: Function, eta: Function) -> np.ndarray:
    """In 1/s, for each cell."""
    cells, options, depths = Cells.of(solver.mesh2d), solver.options, _depths(solver, eta)
    manning = _means(cells, options.manning_drag_coefficient)
    friction = ratio(gravity() * manning**2, np.cbrt(depths))
    friction += _means(cells, options.quadratic_drag_coefficient)
    speeds = np.sqrt(cells.squares(cells.read(u)) / cells.area)
    return _means(cells, options.linear_drag_coefficient) + abs(ratio(friction * speeds, depths))


def _depths(solver: ThetisSolver, eta: Function) -> np.ndarray:
    cells = Cells.of(solver.mesh2d)
    rise = _means(cells, eta) if solver.options.use_nonlinear_equations else 0.0
    return _means(cells, solver.fields.bathymetry_2d) + rise


def _means(cells: Cells, value: Any) -> np.ndarray:
    return to_degree(depth_values(cells, 0.0 if value is None else value, 0), 0)[0]


def _flows(conditions: dict[str, Any]) -> list[Any]:
    return [conditions[key] for key in ("un", "uv", "flux") if key in conditions]


def _conditions(solver: ThetisSolver) -> dict[int, dict[str, Any]]:
    every = solver.thetis.bnd_functions["shallow_water"]
    return {tag: every[tag] for tag in solver.boundary_tags() if tag in every}
