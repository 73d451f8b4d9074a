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
from .stepper import OUT_OF_RANGE, Level, Scheme, Stepper

_PHYSICS = "f", "depth", "g", "drag", "open_boundaries"
_MOST_STEPS = 1e9
_SET_UP = 30  # steps that cost as much as a factorisation


class ShallowWater:
    """Steps a P(n-1)DG velocity and a Pn elevation in place, under

        du/dt + f z x u + g grad eta + drag u = 0,        d eta/dt + div(H u) = 0.

    No water crosses a wall. Along open boundaries the elevation follows
    ``boundary_elevation(time)``, or without it keeps the values that it has.

    :param fields: the velocity in m/s, and the elevation in m. Further fields are left alone.
    :param f: the Coriolis parameter in 1/s: a number, or a callable from a mesh to an expression.
    :param depth: H in m, in either form, or as a Function on any mesh of the sea.
    :param dt: the longest time step, in s.
    :param drag: linear bottom friction, in 1/s.
    :param radiating: the tags of sides that let waves out, towards a sea at rest.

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
        drag: float = 0.0,
        time: float = 0.0,
        radiating: Iterable[int] = (),
    ) -> None:
        self.f, self.depth, self.time = f, depth, number("time", time)
        self.g, self.dt = _live(g, positive("g", g)), _live(dt, positive("dt", dt))
        self.drag = _live(drag, number("drag", drag))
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
        levels = (self._level(self.time + step * dt) for step in range(1, count + 1))
        if annotate_tape() and self.radiating:
            raise TransferError(
                "Radiating sides have no adjoint. Hold the elevation there instead."
            )
        if annotate_tape():
            twin, forced = copy.copy(self), list(levels)
            unforced = [None if level is None else 0.0 for level in forced]
            fill, linear_part = (partial(twin._fill, dt, x) for x in (forced, unforced))  # noqa: SLF001
            record(twin, _PHYSICS, fill, state, state, linear_part)
            self._stepper, twin._watch = twin._stepper, None  # noqa: SLF001
        else:
            self._fill(dt, levels, state, state)
        self.time += float(duration)

    def _level(self, time: float) -> Level:
        if not (elevation := self.boundary_elevation):
            return None

        def read() -> float | None:
            level = elevation(time)
            return None if level is None else number(f"boundary_elevation({time:g})", level)

        return everywhere(mesh_of(self.fields[0]).comm, read)

    def _fill(
        self, dt: float, levels: Iterable[Level], old: Sequence[Any], new: Sequence[Any]
    ) -> None:
        mesh = mesh_of(self.fields[0])
        self._cells = cells = Cells.of(mesh)
        spaces = [cells.space(each.function_space()) for each in self.fields[:2]]
        numbers = dt, positive("g", self.g), number("drag", self.drag)
        held = boundary_tags(set(boundary_tags(self.open_boundaries)) - set(self.radiating))
        scheme = Scheme(cells, spaces[1].degree, *numbers, held, self.radiating)
        problem = scheme, evaluated(self.f, mesh), evaluated(self.depth, mesh)
        if self._stepper is None or not self._stepper.fits(*problem):
            self._stepper = None  # frees the old factors first
            self._stepper = Stepper(*problem)
        stepper = self._stepper

        watch, times = self._watch, (self.time + dt * step for step in itertools.count(1))
        after_step = watch and (lambda *values: watch(next(times), values))

        def stepped(state: list[Values]) -> list[Values]:
            u, eta = stepper(spaces[0].read(state[0]), spaces[1].read(state[1]), levels, after_step)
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

        for _ in paced(steps, self.fields[:2], take, set_up=_SET_UP):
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
