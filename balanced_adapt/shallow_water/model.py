"""The linear rotating shallow water equations, by Crank-Nicolson."""

import copy
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from os import PathLike
from typing import Any, Self

import numpy as np
from firedrake import Cofunction, Function, FunctionSpace, VectorFunctionSpace
from firedrake.mesh import MeshGeometry
from pyadjoint import annotate_tape
from ufl.core.expr import Expr

from balanced_adapt.base.arguments.fields import check_roles
from balanced_adapt.base.arguments.parameters import (
    GRAVITY,
    USUAL_OVERLAP,
    Parameter,
    boundary_tags,
    evaluated,
    number,
    positive,
)
from balanced_adapt.base.arrays.steps import Values, transpose
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.boundary import Boundary
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.fields import check_finite, coefficients, mesh_of, store
from balanced_adapt.base.fem.trust import refuse_if_faulty
from balanced_adapt.base.parallel import everywhere, refuse_if
from balanced_adapt.files.runs.state import read_state
from balanced_adapt.transfers.balance.coriolis import Coriolis
from balanced_adapt.transfers.operators.taping import record

from .pace import paced
from .stepper import OUT_OF_RANGE, Drive, Level, Scheme, Stepper
from .weather import Forcing, Weather

_PHYSICS = "f", "depth", "g", "drag", "open_boundaries"
_MOST_STEPS = 1e9


class ShallowWater:
    """Steps a P(n-1)DG velocity and a Pn elevation in place, under

        du/dt + f z x u + g grad eta + drag u = (wind_stress / H - grad air_pressure) / density,
        d eta/dt + div(H u) = 0.

    No water crosses a wall. Along open boundaries the elevation follows
    ``boundary_elevation(time)``, or without it keeps the values that it has.

    :param fields: the velocity in m/s, and the elevation in m. Further fields are left alone.
    :param f: the Coriolis parameter in 1/s: a number, or a callable from a mesh to an expression.
    :param depth: H in m, in either form, or as a Function on any mesh of the sea.
    :param dt: the longest time step, in s.
    :param drag: linear bottom friction, in 1/s, in any form that the depth may have.
    :param radiating: the tags of sides that let waves out, towards a sea at rest.
    :param wind_stress: in Pa, as a ``callable(mesh, time)`` that returns a vector expression or
        two numbers. The time is a ``Constant``, at the middle of each step.
    :param air_pressure: in Pa, likewise.
    :param density: the water's, in kg/m³.

    Each `advance` takes the parameters and the mesh as they then are. While ``firedrake.adjoint``
    records, it goes on the tape.

    A balanced eddy over a flat bed is steady:

    >>> u, eta = eddy(fd.SquareMesh(8, 8, 1e6))
    >>> before = eta.copy(deepcopy=True)
    >>> ba.ShallowWater((u, eta), f=1e-4, depth=50, dt=600).advance(86400)
    >>> print(fd.errornorm(before, eta) < 1e-12 * fd.norm(eta))
    True
    """

    _watch: Callable[..., None] | None = None
    _set_up = 30  # steps that cost as much as a factorisation

    def __init__(
        self,
        fields: Sequence[Function],
        *,
        f: Parameter,
        depth: Parameter,
        dt: float,
        g: float = GRAVITY,
        open_boundaries: Iterable[int] = (),
        boundary_elevation: Callable[[float], float] | None = None,
        drag: Parameter = 0.0,
        time: float = 0.0,
        radiating: Iterable[int] = (),
        wind_stress: Forcing | None = None,
        air_pressure: Forcing | None = None,
        density: float = 1025.0,
    ) -> None:
        self.f, self.depth, self.time = f, depth, number("time", time)
        self.g, self.dt = _live(g, positive("g", g)), _live(dt, positive("dt", dt))
        self.drag = drag if callable(drag) else number("drag", drag)
        self.wind_stress, self.air_pressure, self.density = wind_stress, air_pressure, density
        self.radiating = boundary_tags(radiating)
        self.open_boundaries = tuple(dict.fromkeys(boundary_tags(open_boundaries) + self.radiating))
        self.boundary_elevation = boundary_elevation
        self._stepper: Stepper | None = None
        self._cells: Cells | None = None
        self._adopt(fields)
        refuse_if_faulty(mesh_of(self.fields[0]).comm)

    @property
    def transfer_options(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("f", "g", "depth", "open_boundaries")}

    @property
    def overlap(self) -> int:
        """The default transfer keeps all of its balances but those with the weather."""
        return USUAL_OVERLAP if self._has_weather else 0

    def with_fields(self, fields: Sequence[Function]) -> Self:
        """The same model at the same time, on the mesh of these fields."""
        model = copy.copy(self)
        model._adopt(fields)  # noqa: SLF001
        return model

    def resumed_from(self, path: str | PathLike[str]) -> Self:
        """The same model, with the fields and the time of a state file."""
        state = read_state(path, comm=mesh_of(self.fields[0]).comm)
        model = self.with_fields(state.fields)
        model.time = state.time
        return model

    @contextmanager
    def watched(self, watch: Callable[..., None]) -> Iterator[None]:
        """Within this, each step ends with a call that gives the time and the cell values."""
        self._watch = watch
        try:
            yield
        finally:
            self._watch = None

    def _adopt(self, fields: Sequence[Function]) -> None:
        self.fields = tuple(fields.subfunctions if isinstance(fields, Function) else fields)
        check_roles(self.fields, "ShallowWater")
        cells = Cells.of(mesh_of(self.fields[0]))
        cells.require_plane("ShallowWater", "Use GustoModel or ThetisModel.")
        u, eta = (field.ufl_element() for field in self.fields[:2])
        pair = u.family(), eta.family(), eta.degree() - u.degree()
        if pair != ("Discontinuous Lagrange", "Lagrange", 1):
            raise TransferError(f"ShallowWater cannot use {u} with {eta}. Use DG(n-1) with CG(n).")
        if cells is not self._cells:
            self._cells, self._stepper = cells, None  # held, with the depth projected there
        if self.open_boundaries:
            Boundary.of(cells).require(self.open_boundaries)

    def advance(self, duration: float) -> None:
        """Take equal steps, none longer than ``dt``. The fields change once the last is done."""
        (count, dt), state = self._steps_in(duration), self.fields[:2]
        check_finite(state, "The state", "Start from finite values.")
        drives = self._drives(count, dt)
        if annotate_tape():
            self._require_adjoint()
            twin, forced = copy.copy(self), list(drives)
            unforced = [Drive(None if each.level is None else 0.0) for each in forced]
            fill, linear_part = (partial(twin._fill, dt, x) for x in (forced, unforced))  # noqa: SLF001
            record(twin, _PHYSICS, fill, state, state, linear_part)
            self._stepper, twin._watch = twin._stepper, None  # noqa: SLF001
        else:
            self._fill(dt, drives, state, state)
        self.time += float(duration)

    @property
    def _has_weather(self) -> bool:
        return self.wind_stress is not None or self.air_pressure is not None

    def _require_adjoint(self) -> None:
        if self.radiating:
            raise TransferError(
                "Radiating sides have no adjoint. Hold the elevation there instead."
            )
        if self._has_weather:
            raise TransferError("wind_stress and air_pressure have no adjoint. Use ThetisModel.")

    def _drives(self, count: int, dt: float) -> Iterator[Drive]:
        weather = Weather(self) if self._has_weather else None
        for step in range(1, count + 1):
            end = self.time + step * dt
            acceleration = weather.acceleration(end - dt / 2) if weather else None
            yield Drive(self._level(end), acceleration)

    def _level(self, time: float) -> Level:
        if not (elevation := self.boundary_elevation):
            return None

        def read() -> float | None:
            level = elevation(time)
            return None if level is None else number(f"boundary_elevation({time:g})", level)

        return everywhere(mesh_of(self.fields[0]).comm, read)

    def _fill(
        self, dt: float, drives: Iterable[Drive], old: Sequence[Any], new: Sequence[Any]
    ) -> None:
        mesh = mesh_of(self.fields[0])
        self._cells = cells = Cells.of(mesh)
        spaces = [cells.space(each.function_space()) for each in self.fields[:2]]
        held = boundary_tags(set(boundary_tags(self.open_boundaries)) - set(self.radiating))
        scheme = Scheme(cells, spaces[1].degree, dt, positive("g", self.g), held, self.radiating)
        problem = scheme, *(evaluated(each, mesh) for each in (self.f, self.depth, self.drag))
        if self._stepper is None or not self._stepper.fits(*problem):
            self._stepper = None  # frees the old factors first
            self._stepper = Stepper(*problem)
        stepper = self._stepper

        watch, times = self._watch, (self.time + dt * step for step in itertools.count(1))
        after_step = watch and (lambda *values: watch(next(times), values))

        def stepped(state: list[Values]) -> list[Values]:
            u, eta = stepper(spaces[0].read(state[0]), spaces[1].read(state[1]), drives, after_step)
            return [spaces[0].write(u), spaces[1].write(eta)]

        given = [coefficients(each) for each in old]
        backwards = isinstance(old[0], Cofunction)
        results = (
            transpose(stepped, [x.shape for x in given], given) if backwards else stepped(given)
        )
        refuse_if(mesh.comm, not all(np.isfinite(each).all() for each in results), OUT_OF_RANGE)
        for field, result in zip(new, results, strict=True):
            store(field, result)

    def forecast(self, duration: float) -> Iterator[Sequence[Function]]:
        """Advance, and yield the fields at moments so close that nothing falls between them.

        Where the flow is slow, the steps are up to ten times as long as ``dt``.
        """
        (steps, dt), own, start = self._steps_in(duration), self.dt, self.time

        def take(done: float, stride: float, count: int) -> None:
            self.time, self.dt = start + done * dt, stride * dt
            try:
                self.advance(count * self.dt)
            finally:
                self.dt = own

        for _ in paced(steps, self.fields[:2], take, set_up=self._set_up):
            yield self.fields

    def _steps_in(self, duration: float) -> tuple[int, float]:
        """Their number and length. A last bit in that would cost a new factorisation."""
        steps = positive("duration", duration) / positive("dt", self.dt)
        if steps > _MOST_STEPS:
            raise TransferError(
                f"{float(duration):g} s would take {steps:.3g} steps of {float(self.dt):g} s. "
                "Check that both are in seconds."
            )
        count = max(int(np.ceil(steps * (1 - 1e-12))), 1)
        return count, float(self.dt) if abs(steps / count - 1) < 1e-15 else float(duration) / count


def _live(given: Any, value: float) -> Any:
    """A Constant itself, so that later changes to it count."""
    return given if isinstance(given, Expr) else value


def at_rest(mesh: MeshGeometry, degree: int = 2) -> tuple[Function, Function]:
    return (
        Function(VectorFunctionSpace(mesh, "DG", degree - 1), name="velocity"),
        Function(FunctionSpace(mesh, "CG", degree), name="elevation"),
    )


def set_geostrophic(u: Function, eta: Function, f: Parameter, g: float = GRAVITY) -> None:
    """Put u in exact balance with eta. It fades to zero where f does."""
    cells = Cells.of(eta.function_space().mesh())
    coriolis = Coriolis(cells, f, u.ufl_element().degree())
    trust, force = coriolis.trust(None), -g * cells.gradient(cells.read(eta))
    cells.write(
        u, coriolis.solve(force) if trust is None else trust * coriolis.solve(force, trust > 0)
    )
