"""`ShallowWater` as a cheap stand-in for Thetis in a run ahead, and when it will do."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from firedrake import Function, FunctionSpace

from ...arguments.parameters import on_mesh
from ...fem.boundary import Boundary
from ...fem.calculus import ratio, to_degree
from ...fem.cells import Cells
from ...fem.fields import is_on_sphere, store
from ...fem.variables import contents, is_uniform
from ...model.shallow_water import ShallowWater
from ...model.states import at_rest
from ...model.stepper import Level
from ...objects.members import attributes
from ...objects.snapshot import same
from ...parallel import differs
from ...water.bed import depth_values
from .solver import Solver, gravity, is_zero
from .solver2d import Solver2d

# The options that a `Scout` has, or that `is_linear_enough` weighs, or that set no physics.
_KNOWN = re.compile(
    "coriolis_frequency|use_nonlinear_equations|(linear|quadratic|manning)_drag_coefficient"
    "|horizontal_viscosity|use_grad_(div|depth)_viscosity_term|norm_smoother"
    "|element_family|polynomial_degree|timestep|cfl_.d|(swe|tracer)_timestepper_(type|options)"
    "|horizontal_.*_scale|.*lax_friedrichs.*|sipg_factor.*|use_limiter_for_tracers"
    "|simulation_.*|.*export.*|check_.*|output_directory|log_output|verbose"
)
_KNOWN_CONDITIONS = {"elev", "un", "uv", "flux"}
_SLIGHT = 0.25  # the share of the velocity that the terms left out may change in one interval


class Scout(ShallowWater):
    """Starts from the solver's flow, with its bed, rotation and elevations at the boundary."""

    def __init__(self, solver: Solver, update_forcings: Callable[[float], None]) -> None:
        cells, (u, eta) = Cells.of(solver.mesh2d), at_rest(solver.mesh2d)
        cells.require_plane("look_ahead='shallow-water'", "Leave look_ahead out.")
        cells.write(u, cells.read(solver.fields.uv_2d))
        store(eta, cells.space(eta.function_space()).project(cells.read(solver.fields.elev_2d)))
        depth = solver.fields.bathymetry_2d
        if solver.options.use_nonlinear_equations:
            depth = Function(FunctionSpace(solver.mesh2d, "DG", 1)).interpolate(solver.water())
        f, conditions = solver.options.coriolis_frequency, _conditions(solver)
        self._levels = {tag: each["elev"] for tag, each in conditions.items() if "elev" in each}
        self._radiating = tuple(tag for tag in self._levels if _flows(conditions[tag]))
        self._update_forcings, self._heights = update_forcings, Function(eta.function_space())
        self._flows = [flow for each in conditions.values() for flow in _flows(each)]
        self._watched = [
            (x, contents(x)) for x in (solver.fields.solution_2d, solver.fields.bathymetry_2d)
        ]
        self.has_missed_forcing = False
        super().__init__(
            (u, eta),
            f=0.0 if f is None else f,
            depth=depth,
            dt=solver.thetis.dt,
            g=gravity(),
            open_boundaries=list(self._levels),
            time=solver.thetis.simulation_time,
        )

    def _level(self, time: float) -> Level:
        self._update_forcings(time)
        cells: Any = self._cells
        is_changed = any(differs(cells.comm, contents(x), before) for x, before in self._watched)
        self.has_missed_forcing |= is_changed or not all(map(is_zero, self._flows))
        if not self._levels:
            return None
        boundary, nodes = Boundary.of(cells), cells.continuous(2).numbering
        levels, marks = np.zeros((2, *nodes.ids.shape))
        for tag, given in self._levels.items():
            level = on_mesh("elev", given, cells.mesh())
            where = tuple(each[:, boundary.tagged(tag)] for each in boundary.nodes(2))
            if not isinstance(level, float):
                level = cells.read(self._heights.interpolate(level))[where]
            levels[where], marks[where] = level, 1
        return nodes.gather(ratio(nodes.add(levels), nodes.add(marks)))


def can_stand_in(solver: Solver) -> bool:
    """Whether a `Scout` knows every option and boundary condition that has been set."""
    options, conditions = solver.options, _conditions(solver).values()
    if not isinstance(solver, Solver2d) or is_on_sphere(solver.mesh2d):
        return False
    unknown = [name for name in _set_in(options, type(options)()) if not _KNOWN.fullmatch(name)]
    unknown += [key for each in conditions for key in each if key not in _KNOWN_CONDITIONS]
    has_flows = not all(is_zero(flow) for each in conditions for flow in _flows(each))
    return not (unknown or has_flows or options.swe_timestepper_type == "SteadyState")


def _set_in(options: Any, defaults: Any) -> Iterator[str]:
    """The names of those that are not as Thetis has them."""
    usual = attributes(defaults) or {}
    for name, value in (attributes(options) or {}).items():
        default = usual.get(name)
        if hasattr(value, "trait_values"):
            is_usual = all(map(_KNOWN.fullmatch, _set_in(value, default or type(value)())))
        elif is_uniform(value) and is_uniform(default):
            is_usual = same(contents(value), contents(default))
        else:
            is_usual = same(value, default)
        if not is_usual:
            yield name


def is_linear_enough(solver: Solver, fields: Sequence[Function], duration: float) -> bool:
    """Whether advection, drag and viscosity would be slight in this flow over this time."""
    return duration * _neglected_rate(solver, *fields[:2]) < _SLIGHT


def _neglected_rate(solver: Solver, u: Function, eta: Function) -> float:
    """How fast advection, drag and viscosity change the velocity, as a mean over its energy."""
    cells, options = Cells.of(solver.mesh2d), solver.options

    def means(value: Any) -> np.ndarray:
        return to_degree(depth_values(cells, 0.0 if value is None else value, 0), 0)[0]

    flow, depth = to_degree(cells.read(u), 1), means(solver.fields.bathymetry_2d)
    energies, strains = cells.squares(flow), sum(cells.squares(cells.gradient(x)) for x in flow)
    shears = ratio(strains, energies)
    depth += options.use_nonlinear_equations * to_degree(cells.read(eta), 0)[0]
    if cells.comm.allreduce(int((depth <= 0).any())):
        return np.inf
    friction = gravity() * means(options.manning_drag_coefficient) ** 2 / np.cbrt(depth)
    friction += means(options.quadratic_drag_coefficient)
    rates = means(options.linear_drag_coefficient) + means(options.horizontal_viscosity) * shears
    rates += friction * np.sqrt(energies / cells.area) / depth
    rates += options.use_nonlinear_equations * np.sqrt(strains / cells.area)
    return cells.total(rates * energies) / (cells.total(energies) or 1.0)


def _flows(conditions: dict[str, Any]) -> list[Any]:
    return [conditions[key] for key in ("un", "uv", "flux") if key in conditions]


def _conditions(solver: Solver) -> dict[int, dict[str, Any]]:
    every = solver.thetis.bnd_functions["shallow_water"]
    return {tag: every[tag] for tag in solver.boundary_tags() if tag in every}
