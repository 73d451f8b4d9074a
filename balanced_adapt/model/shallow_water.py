"""The linear rotating shallow water equations, by Crank-Nicolson."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from firedrake import (
    Constant,
    Function,
    TestFunction,
    TrialFunction,
    assemble,
    dx,
    grad,
    inner,
    perp,
)
from firedrake.petsc import PETSc
from pyadjoint import no_annotations

from ..balance.bed import depth_on
from ..balance.parameters import GRAVITY, Parameter, boundary_tags, number, on_mesh, positive
from ..balance.roles import check_roles
from ..errors import TransferError
from ..fem.boundary import Boundary
from ..fem.cells import Cells
from ..fem.fields import as_vector, mesh_of, owned_boundary_nodes
from ..fem.forms import inverted_by_cell, matrix_of
from ..fem.linear_system import PATIENT, LinearSystem, Way, factorisations
from ..parallel import refuse_if

_ITERATION = {"ksp_type": "gmres", "ksp_gmres_restart": 100, "ksp_rtol": 1e-14, "pc_type": "asm"}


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
        if self.open_boundaries:
            Boundary.of(self._cells).require(self.open_boundaries)
        self._stepper: _Stepper | None = None
        self._physics: tuple[Any, ...] = ()

    @no_annotations
    def advance(self, duration: float) -> None:
        """Take equal steps, none longer than ``dt``."""
        count = int(np.ceil(positive("duration", duration) / self.dt * (1 - 1e-12)))
        dt = duration / count
        values = (getattr(self, key) for key in ("f", "depth", "g", "drag", "open_boundaries"))
        physics = dt, *(float(each) if isinstance(each, Constant) else each for each in values)
        if self._stepper is None or physics != self._physics:
            self._stepper, self._physics = _Stepper(self, dt), physics
        forcing = self.boundary_elevation
        with as_vector(self.fields[0]) as u, as_vector(self.fields[1]) as eta:
            for step in range(1, count + 1):
                self._stepper(u, eta, forcing and forcing(self.time + step * dt))
        self.time += duration


class _Stepper:
    """Solves for the change over one step, so that a steady state stays so to rounding.

    The velocity is discontinuous, and is eliminated cell by cell.
    """

    def __init__(self, model: ShallowWater, dt: float) -> None:
        self.dt, self._half = dt, dt / 2
        velocities, elevations = (field.function_space() for field in model.fields[:2])
        u, w = TrialFunction(velocities), TestFunction(velocities)
        eta, v = TrialFunction(elevations), TestFunction(elevations)
        mesh = velocities.mesh()
        f, depth = (_coefficient(key, getattr(model, key), mesh) for key in ("f", "depth"))
        g, drag, half = Constant(model.g), Constant(model.drag), Constant(dt / 2)
        forces = f * inner(perp(u), w) * dx + drag * inner(u, w) * dx

        self._forces = matrix_of(forces)
        self._pressure = matrix_of(g * inner(grad(eta), w) * dx)
        self._convergence = matrix_of(depth * inner(u, grad(v)) * dx)
        self._inverse = inverted_by_cell(matrix_of(inner(u, w) * dx + half * forces), velocities)
        system = self._convergence.matMult(self._inverse.matMult(self._pressure))
        system.scale(self._half**2)
        system.axpy(1.0, matrix_of(eta * v * dx))

        self._open = np.empty(0, PETSc.IntType)
        if model.open_boundaries:
            self._open = owned_boundary_nodes(elevations, model.open_boundaries)
            system.zeroRows(self._open + system.getOwnershipRange()[0])
        ways = [*factorisations(system, symmetric=False), Way("model", _ITERATION | PATIENT)]
        self._solver = LinearSystem("model's", system, ways)
        self._work = *self._forces.createVecs(), *system.createVecs()

    def __call__(self, u: PETSc.Vec, eta: PETSc.Vec, level: float | None) -> None:
        force, du, load, deta = self._work
        self._pressure.mult(eta, force)
        self._forces.multAdd(u, force, force)
        force.scale(-self.dt)
        self._inverse.mult(force, du)
        du.aypx(0.5, u)
        self._convergence.mult(du, load)
        load.scale(self.dt)
        load.array[self._open] = 0 if level is None else level - eta.array_r[self._open]
        self._solver.solve(load, deta)
        self._pressure.mult(deta, du)
        force.axpy(-self._half, du)
        self._inverse.multAdd(force, u, u)
        eta.axpy(1.0, deta)


def _coefficient(name: str, parameter: Parameter, mesh: Any) -> Any:
    value = depth_on(parameter, mesh) if name == "depth" else on_mesh(name, parameter, mesh)
    if isinstance(value, float):
        return Constant(positive(name, value) if name == "depth" else value)
    if name == "depth":
        dry = assemble((abs(value) - value) * dx) != 0
        refuse_if(
            mesh.comm, dry, "The depth is negative or NaN in places. Give it a positive floor."
        )
    return value
