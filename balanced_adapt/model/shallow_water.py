"""The linear rotating shallow water equations, by Crank-Nicolson."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from firedrake import (
    Constant,
    Function,
)
from pyadjoint import no_annotations

from ..balance.parameters import GRAVITY, Parameter, boundary_tags, number, positive
from ..balance.roles import check_roles
from ..errors import TransferError
from ..fem.boundary import Boundary
from ..fem.cells import Cells
from ..fem.fields import mesh_of
from .stepper import Stepper


class ShallowWater:
    """Steps a P(n-1)DG velocity and a Pn elevation in place, under

        du/dt + f z x u + g grad eta + drag u = 0,        d eta/dt + div(H u) = 0.

    No water crosses a wall. Along open boundaries the elevation follows
    ``boundary_elevation(time)``, or without it keeps the values that it has.

    :param fields: the velocity in m/s, and the elevation in m. Further fields are left alone.
    :param f: the Coriolis parameter in 1/s: a number, or a callable from a mesh to an expression.
        A callable is read once for each mesh.
    :param depth: H in m, in either form, or as a Function on any mesh of the sea.
    :param dt: the longest time step, in s.
    :param drag: linear bottom friction, in 1/s.

    A balanced eddy over a flat bed is steady:

    >>> u, eta = eddy(fd.SquareMesh(8, 8, 1e6))
    >>> before = eta.copy(deepcopy=True)
    >>> ba.ShallowWater((u, eta), f=1e-4, depth=50, dt=600).advance(86400)
    >>> print(fd.errornorm(before, eta) < 1e-12 * fd.norm(eta))
    True
    """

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
    ) -> None:
        self.f, self.depth, self.g = f, depth, positive("g", g)
        self.dt, self.drag, self.time = positive("dt", dt), number("drag", drag), time
        self.open_boundaries = boundary_tags(open_boundaries)
        self.boundary_elevation = boundary_elevation
        self._stepper: Stepper | None = None
        self._physics: tuple[Any, ...] = ()
        self._adopt(fields)

    @property
    def transfer_options(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("f", "g", "depth", "open_boundaries")}

    def with_fields(self, fields: Sequence[Function]) -> ShallowWater:
        """The same model at the same time, on the mesh of these fields."""
        model = copy.copy(self)
        model._adopt(fields)  # noqa: SLF001
        return model

    def _adopt(self, fields: Sequence[Function]) -> None:
        self.fields = tuple(fields.subfunctions if isinstance(fields, Function) else fields)
        check_roles(self.fields, "ShallowWater")
        u, eta = (field.ufl_element() for field in self.fields[:2])
        pair = u.family(), eta.family(), eta.degree() - u.degree()
        if pair != ("Discontinuous Lagrange", "Lagrange", 1):
            raise TransferError(f"ShallowWater cannot use {u} with {eta}. Use DG(n-1) with CG(n).")
        self._cells = Cells.of(mesh_of(self.fields[0]))  # held, with the depth projected there
        same_mesh = self._physics[:1] == (self._cells,)
        if not (self._stepper and same_mesh and self._stepper.fits(self.f, self.depth)):
            self._stepper, self._physics = None, ()
        if self.open_boundaries:
            Boundary.of(self._cells).require(self.open_boundaries)

    @no_annotations
    def advance(self, duration: float) -> None:
        """Take equal steps, none longer than ``dt``. The fields change once the last is done."""
        count = self._steps_in(duration)
        dt, cells = duration / count, Cells.of(mesh_of(self.fields[0]))
        values = (getattr(self, key) for key in ("f", "depth", "g", "drag", "open_boundaries"))
        physics: tuple[Any, ...] = (
            *(cells, self.fields[1].ufl_element().degree(), dt),
            *(float(each) if isinstance(each, Constant) else each for each in values),
        )
        if self._stepper is None or physics != self._physics:
            self._stepper = None  # frees the old factors first
            self._stepper, self._physics, self._cells = Stepper(*physics), physics, cells
        forcing = self.boundary_elevation
        levels = (forcing and forcing(self.time + step * dt) for step in range(1, count + 1))
        state = self._stepper(cells.read(self.fields[0]), cells.read(self.fields[1]), levels)
        for field, result in zip(self.fields, state, strict=False):
            cells.write(field, result)
        self.time += duration

    def forecast(self, duration: float) -> Iterator[Sequence[Function]]:
        """Make ``dt`` up to ten times as long, advance, and yield the fields at a few moments."""
        steps = self._steps_in(duration)
        count = max(min(steps, 4), -(-steps // 10))
        # Uneven moments cannot all meet a tide in the same phase.
        moments = np.ceil(count * (np.arange(1, 8) * 0.618 % 1)).astype(int)
        self.dt = duration / count
        for step in range(1, count + 1):
            self.advance(self.dt)
            if step == count or step in moments:
                yield self.fields

    def _steps_in(self, duration: float) -> int:
        return int(np.ceil(positive("duration", duration) / self.dt * (1 - 1e-12)))
