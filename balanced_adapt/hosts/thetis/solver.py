"""One interface to Thetis's two solvers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from firedrake import Constant, Function, FunctionSpace, as_ufl
from firedrake.mesh import MeshGeometry

from balanced_adapt.adapt.loop.step_limit import ExplicitStep, safe_courant, wave_speeds
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.fields import coefficients, mesh_of
from balanced_adapt.base.fem.variables import put
from balanced_adapt.base.parallel import extremes
from balanced_adapt.transfers.supermesh.supermesh import Supermesh
from balanced_adapt.transfers.water.bed import depth_values

from ..fields import check_elements
from .constants import constants_taped
from .patches import at_the_end

ROUNDING = 1e-5  # Thetis's own, in s
_OPENING = {"elev", "uv", "un", "flux"}
_PLAUSIBLE = 0.25, 1.5  # Thetis's estimate over the true least value


class Hooks(NamedTuple):
    begin: Callable[[], None]
    forced: Callable[[Any], Any]  # gives the function to use for update_forcings
    stepped: Callable[[], None]


class ThetisSolver(ABC):
    """What a remesh needs of the solver in ``thetis``."""

    active_fields: int
    forcings: int  # how many of the arguments of iterate, from the first, are forcings
    exports_from_each_start: bool  # or else the solver keeps count by itself
    wets = moves_its_bed = False
    hooks: Hooks  # once a run has taken the iteration over
    _REBUILT = frozenset(["solution_2d", "uv_2d", "elev_2d", "bathymetry_2d", "h_elem_size_2d"])

    def __init__(self, thetis: Any) -> None:
        self.thetis, self.options, self.fields = thetis, thetis.options, thetis.fields
        self.comm, self.mesh2d = thetis.comm, thetis.mesh2d

    @property
    @abstractmethod
    def mesh(self) -> MeshGeometry:
        """The one that the tracers lie on."""

    @abstractmethod
    def tracers(self) -> dict[str, bool]:
        """Their labels, and whether each is held times the total depth."""

    @abstractmethod
    def flow_and_tracers(self) -> tuple[Function, ...]: ...

    @abstractmethod
    def restore_tracers(self, old: Any, supermesh: Supermesh, bounded: bool) -> None:
        """After a transfer, give each its mass again, and perhaps its range."""

    @abstractmethod
    def memory(self, all_forcings: bool) -> dict[str, Function]:
        """What the time steppers keep from earlier steps, and a new solver cannot work out."""

    @abstractmethod
    def restart(self, memory: Mapping[str, Function]) -> None:
        """Work out all the rest, once the fields are in place."""

    @abstractmethod
    def follow_surface(self) -> None:
        """Move the mesh to the elevation, if it moves at all."""

    @abstractmethod
    def iterate(self) -> Any:
        """Stands in for Thetis's own loop, with its arguments, and calls the ``hooks``."""

    @abstractmethod
    def settle(self) -> None:
        """Let Thetis end the step that it is in, so that the clock and the output are in order."""

    @abstractmethod
    def guarded_step(self, estimate: Callable[..., Any]) -> Any:
        """Thetis's estimate of the automatic step, corrected where it is far out."""

    @abstractmethod
    def has_automatic_step(self) -> bool: ...

    @abstractmethod
    def set_step(self, dt: float) -> None: ...

    @abstractmethod
    def stepping_ahead(self) -> AbstractContextManager[float]:
        """For a trial run. Gives its longest step, over the solver's own."""

    @abstractmethod
    def moving_parts(self) -> list[Any]:
        """What a step changes, beside the fields and the time stepper."""

    @abstractmethod
    def _iterate_as_thetis(self) -> None: ...

    def check_like(self, old: ThetisSolver) -> None:
        if type(old) is not type(self):
            raise TransferError("One solver is 2D and the other 3D. Pass two of one kind.")
        if old.tracers() != self.tracers():
            raise TransferError(
                f"The old solver has the tracers {list(old.tracers())}, and the new one "
                f"{list(self.tracers())}. Add the same ones to both, in the same form."
            )

    def prepare(self) -> None:
        """An iteration of no steps, in which Thetis settles its options and adds its checks."""
        with at_the_end(self.thetis):
            self._iterate_as_thetis()

    def begin_steps(self) -> None:
        self.settle()
        self.hooks.begin()
        self._first_time, self._steps_taken = self.thetis.simulation_time, 0
        self._last_export = perf_counter()

    @constants_taped()
    def take_step(self, forcings: Sequence[Any], time: float | None = None) -> None:
        """The equations alone, from the present time or this one. The clock stays as it is."""
        time = self.thetis.simulation_time if time is None else time
        self.thetis.timestepper.advance(time, self.hooks.forced(forcings[0]), *forcings[1:])

    @constants_taped()
    def end_step(self, export_func: Any) -> None:
        """The clock, the callbacks and the exports."""
        thetis = self.thetis
        self._steps_taken += 1
        thetis.iteration += 1
        thetis.simulation_time = self._first_time + self._steps_taken * thetis.dt
        thetis.callbacks.evaluate(mode="timestep")
        if thetis.simulation_time >= thetis.next_export_t - ROUNDING:
            thetis.i_export += 1
            thetis.next_export_t += self.options.simulation_export_time
            thetis.print_state(perf_counter() - self._last_export)
            self._last_export = perf_counter()
            self._export(export_func)
        self.hooks.stepped()

    def _export(self, export_func: Any) -> None:
        self.thetis.export(time=self.thetis.simulation_time)
        if export_func is not None:
            export_func()

    def set_flow_and_tracers(self, fields: Sequence[Function]) -> None:
        check_elements(own := self.flow_and_tracers(), fields, "solver")
        for target, source in zip(own, fields, strict=True):
            put(target, source)

    def other_fields(self) -> dict[str, Function]:
        """The non-hydrostatic ones, turbulence, the forcing between the modes, and the user's."""
        known = {*self._REBUILT, *self.tracers(), "__dict__"}
        return {k: v for k, v in self.fields.items() if k not in known and "," not in k}

    def made_for_export(self) -> set[str]:
        """Fields that are most likely diagnostics, and so need no place on the next mesh."""
        return set(self.thetis._field_preproc_funcs)

    def callbacks(self) -> dict[str, Any]:
        modes = sorted(self.thetis.callbacks.items())
        return {f"callback/{mode}/{x}": each[x] for mode, each in modes for x in sorted(each)}

    def steppers(self) -> dict[str, Any]:
        top = self.thetis.timestepper
        found = dict(getattr(top, "timesteppers", {"swe2d": top}))
        for each in (top, *found.values()):
            if not type(each).__module__.startswith("thetis."):
                raise TransferError(
                    f"What the time stepper {type(each).__name__} remembers cannot be moved. Use "
                    "one of Thetis's own."
                )
        return found

    def water(self) -> Any:
        """The thickness whose integral Thetis conserves, even where its equations are linear."""
        eta = self.fields.elev_2d
        return self.fields.bathymetry_2d + eta + self.thetis.depth.wd_bathymetry_displacement(eta)

    def boundary_tags(self) -> list[int]:
        """A periodic mesh also lists those of its seams, with no length."""
        return [int(tag) for tag, length in self.mesh2d.boundary_len.items() if float(length)]

    def open_boundaries(self) -> list[int]:
        """Tags whose conditions let water through. One that sets the flow to zero is a wall."""
        tags = []
        for tag, conditions in self.thetis.bnd_functions["shallow_water"].items():
            flows = [conditions[key] for key in sorted(_OPENING & set(conditions))]
            is_open = flows and ("elev" in conditions or not all(map(is_zero, flows)))
            if is_open and tag in self.boundary_tags():
                tags.append(tag)
        return tags

    def has_implicit_waves(self) -> bool:
        """Whether a few steps can be long beside the period of the shortest surface waves."""
        flow = self.steppers().get("swe2d")
        if flow is None or type(flow).__name__ == "SteadyState":
            return False
        return "IMEX" in type(flow).__name__ or not _is_explicit(flow)

    def explicit_step(self) -> ExplicitStep | None:
        """None unless the step is fixed, and something in it is explicit."""
        explicit = list(filter(_is_explicit, self.steppers().values()))
        if not explicit or self.has_automatic_step():
            return None
        cells = Cells.of(self.mesh2d)
        is_euler = any("Euler" in type(each).__name__ for each in explicit)
        depth = depth_values(cells, self.water(), 1)
        return ExplicitStep(
            float(self.thetis.dt),
            safe_courant(self.options.polynomial_degree, is_euler),
            wave_speeds(cells, self._gravity_of_waves(explicit), depth),
            max((self._greatest(x) for each in explicit for x in _diffusivities(each)), default=0),
        )

    @abstractmethod
    def _gravity_of_waves(self, explicit: Sequence[Any]) -> float:
        """The g in √(g H), for the fastest waves that these time steppers carry."""

    def _greatest(self, value: Any) -> float:
        field = Function(FunctionSpace(self.mesh, "DG", 0)).interpolate(value)
        return extremes(self.comm, coefficients(field))[1]

    def _least_height_over(self, divisor: Any) -> float:
        cells = Cells.of(self.mesh2d)
        corners = FunctionSpace(self.mesh2d, "DG", 1, variant="equispaced")
        divisors = cells.read(Function(corners).interpolate(divisor))
        return extremes(self.comm, 2 * cells.area / cells.longest_side / divisors)[0]

    def _correct(self, estimate: Function, divisor: Any) -> None:
        """Replace Thetis's field of cell sizes over ``divisor``, if its least value is far out."""
        true = self._least_height_over(divisor)
        least = extremes(self.comm, coefficients(estimate))[0]
        if not _PLAUSIBLE[0] <= least / true <= _PLAUSIBLE[1]:
            estimate.assign(true)


def _is_explicit(stepper: Any) -> bool:
    return np.isfinite(stepper.cfl_coeff) and type(stepper).__name__ != "PressureProjectionPicard"


def _diffusivities(stepper: Any) -> list[Any]:
    """The horizontal ones, with the viscosity."""
    kinds = "viscosity_h", "diffusivity_h"
    return [x for key, x in stepper.fields.items() if key.startswith(kinds) and x is not None]


def physical_constant(name: str) -> float:
    from thetis import physical_constants

    return float(physical_constants[name])


def gravity() -> float:
    return physical_constant("g_grav")


def is_zero(value: Any) -> bool:
    if isinstance(value, Function):
        return not mesh_of(value).comm.allreduce(int(coefficients(value).any()))
    return not value.values().any() if isinstance(value, Constant) else as_ufl(value) == 0


@contextmanager
def explained(what: str) -> Iterator[None]:
    """These two are how Thetis fails on an option, a field or a method that it lacks."""
    try:
        yield
    except (AttributeError, KeyError) as error:
        raise TransferError(
            f"{what} failed with {type(error).__name__}: {error}. The traceback above shows where. "
            "Check that make_solver sets up, on every mesh, whatever is asked for there."
        ) from error
