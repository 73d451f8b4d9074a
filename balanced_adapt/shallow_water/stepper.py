"""Crank-Nicolson steps of linear shallow water, on cell values."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from balanced_adapt.base.arguments.parameters import Parameter
from balanced_adapt.base.arrays import kernel
from balanced_adapt.base.arrays.numbering import DROP
from balanced_adapt.base.arrays.steps import Values, plain, steps
from balanced_adapt.base.fem.boundary import Boundary
from balanced_adapt.base.fem.calculus import inverses, to_degree
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.ordering import for_elimination
from balanced_adapt.base.fem.variables import fingerprint
from balanced_adapt.base.geometry import reference
from balanced_adapt.base.parallel import refuse_if
from balanced_adapt.base.solvers.assembly import assemble_cells
from balanced_adapt.base.solvers.solver import PATIENT, LinearSystem, Way, factorisation
from balanced_adapt.transfers.balance.coriolis import Coriolis
from balanced_adapt.transfers.balance.helmholtz import open_fates
from balanced_adapt.transfers.water.bed import depth_values, is_dry

_ITERATION = {"ksp_type": "gmres", "ksp_gmres_restart": 100, "ksp_rtol": 1e-14, "pc_type": "asm"}
OUT_OF_RANGE = (
    "A time step gives numbers beyond the range of floating point. Check the sizes and units of "
    "the step, f, g, the depth and the drag."
)
_library = kernel.Library(__package__, "step.c")

Level: TypeAlias = float | np.ndarray | None
"""The elevation along the open boundaries: one number, cell values, or None to leave it."""


class Drive(NamedTuple):
    """What acts on the sea in one step."""

    level: Level
    acceleration: np.ndarray | None = None  # cell values


class Scheme(NamedTuple):
    """All that a step depends on, apart from f, the depth and the drag."""

    cells: Cells
    degree: int
    dt: float
    g: float
    open_tags: tuple[int, ...]
    radiating_tags: tuple[int, ...]  # there the outflow is √(g H) times the height above the level


class Stepper:
    """Solves for the change over one step, so that a steady state stays so to rounding.

    The velocity is discontinuous, and is eliminated cell by cell. It is held as complex numbers,
    which makes z x u a product with i.
    """

    def __init__(self, scheme: Scheme, *parameters: Parameter) -> None:
        cells, degree, dt, g, open_tags, _ = self._scheme = scheme
        _library.compile_on(cells.comm)
        self._nodes = nodes = for_elimination(cells, degree)
        self._fingerprints = list(map(fingerprint, parameters))
        rotation, thickness, friction = self._read = self._coefficients(*parameters)
        wet = thickness.any(axis=0)
        refuse_if(
            cells.comm,
            not cells.comm.allreduce(int(wet.any())) or is_dry(thickness[:, wet], degree - 1),
            "The depth is negative or NaN in places, or zero everywhere. Give it a positive floor.",
        )
        masses = reference.weighted_mass(degree - 1, reference.degree_of(len(thickness)))
        transport = np.tensordot((dt * thickness * cells.area).T, masses, 1)
        unit = np.eye(transport.shape[1])
        forces = dt * (1j * rotation + friction)
        inverse = np.ascontiguousarray(inverses((unit + forces / 2).T).T)
        axes = cells.inverse_jacobian[:, 0] + 1j * cells.inverse_jacobian[:, 1]
        derivative = reference.derivative(degree)
        self._tables = (
            *(len(unit), len(nodes.ids), cells.count, derivative.copy(), axes.T.copy()),
            *(np.array([g * dt]), np.ascontiguousarray(forces), inverse, transport),
        )

        matrices = np.multiply.outer(cells.area, reference.mass(degree, degree))
        _library.call("add_waves", *self._tables, matrices)
        self._rim, self._outflow = self._radiation(thickness)
        np.add.at(matrices, self._rim, self._outflow / 2)
        refuse_if(cells.comm, not np.isfinite(matrices).all(), OUT_OF_RANGE)
        system = assemble_cells(nodes, matrices)
        fates = cells.continuous(degree).numbering.gather(open_fates(cells, open_tags, degree))
        self._open = np.flatnonzero(nodes.pick(fates) == DROP)
        if open_tags:
            system.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            system.zeroRows((self._open + nodes.start).astype(PETSc.IntType))
        direct = factorisation(system, symmetric=False, ordered=True)
        ways = [direct, Way("model", _ITERATION | PATIENT)]
        self._solver, self._vectors = LinearSystem("model's", system, ways), system.createVecs()

    def _radiation(self, depth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cell of each radiating edge, and the matrix that gives its outflow in a step."""
        cells, degree, dt, g, *_, tags = self._scheme
        boundary = Boundary.of(cells)
        rim, sides, lengths = (
            each[boundary.tagged(*tags)]
            for each in (boundary.cells, boundary.sides, boundary.lengths)
        )
        positions, weights = reference.side_quadrature(degree + 1)
        along = reference.side_basis(degree, positions)
        basis = np.eye(len(self._nodes.ids))[:, reference.side_nodes(degree)].swapaxes(0, 1) @ along
        rates = dt * lengths * np.sqrt(g * to_degree(depth[:, rim], 0)[0])
        return rim, rates[:, None, None] * (basis * weights @ basis.mT)[sides]

    def _coefficients(self, f: Parameter, depth: Parameter, drag: Parameter) -> list[np.ndarray]:
        """The depth as cell values, between the matrices that multiply by f and by the drag."""
        cells, degree = self._scheme.cells, self._scheme.degree - 1
        rates = depth_values(cells, drag, 2 * degree, "drag")
        masses = reference.weighted_mass(degree, reference.degree_of(len(rates)))
        return [
            Coriolis(cells, f, degree).matrices(),
            depth_values(cells, depth, 2 * degree),
            np.tensordot(rates.T, reference.inverse_mass(degree) @ masses, 1),
        ]

    def fits(self, scheme: Scheme, *parameters: Parameter) -> bool:
        """Whether these have the values that it was built for. Collective."""
        comm, marks = scheme.cells.comm, list(map(fingerprint, parameters))
        if scheme != self._scheme:
            return False
        if comm.allreduce(marks == self._fingerprints, MPI.LAND):
            return True
        same = all(map(np.array_equal, self._coefficients(*parameters), self._read))
        return comm.allreduce(same, MPI.LAND)

    def __call__(
        self, u: Values, eta: Values, drives: Iterable[Drive], watch: Any = None
    ) -> list[Values]:
        """One step for each drive. ``watch`` gets u and eta after each."""
        state = [u, self._nodes.pick(eta)]
        if u is plain(u):
            u, heights = self._forward(state, drives, watch)
        else:
            listed = [each.level for each in drives]
            u, heights = steps(list, lambda y: self._backward(y, listed), state)
        return [u, self._nodes.gather(heights)]

    def _forward(self, state: list[Any], drives: Iterable[Drive], watch: Any) -> list[np.ndarray]:
        nodes, (change, load) = self._nodes, self._vectors
        flow, heights = np.ascontiguousarray(_as_complex(state[0])), state[1]
        heights = (surface := nodes.with_ghosts(heights))[: nodes.size]
        rim, (inflow, rise) = nodes.local[:, self._rim], np.empty((2, len(surface)))
        push = np.zeros_like(flow)
        calm, windy = (
            _library.bound("predict", *self._tables, nodes.local, surface, each, flow, inflow)
            for each in (None, push)
        )
        correct = _library.bound("correct", *self._tables, nodes.local, rise, flow)
        for level, acceleration in drives:
            inflow.fill(0)
            if acceleration is None:
                calm()
            else:
                push[:] = self._scheme.dt * _as_complex(acceleration)
                windy()
            at_rim, at_open = self._outside(level, heights)
            if rim.size:
                outflow = np.einsum("eij,je->ie", self._outflow, surface[rim] - at_rim)
                np.subtract.at(inflow, rim, outflow)
            own = nodes.from_ghosts(inflow)
            own[self._open] = at_open - heights[self._open]
            load.setArray(own)
            self._solver.solve(load, change)
            rise[:] = nodes.with_ghosts(change.array_r)
            correct()
            surface += rise
            if watch:
                watch(_as_real(flow), surface[nodes.local])
        return [_as_real(flow), heights]

    def _outside(self, level: Level, heights: np.ndarray) -> tuple[Any, Any]:
        """The level beyond the radiating edges, and that at the open nodes."""
        if isinstance(level, np.ndarray):
            return level[:, self._rim], self._nodes.pick(level)[self._open]
        return 0.0, heights[self._open] if level is None else level

    def _backward(self, seeds: list[Any], levels: Sequence[Level]) -> list[np.ndarray]:
        """The transpose of the linear part of `_forward`."""
        nodes, (change, load) = self._nodes, self._vectors
        derivative, axes, g_dt, forces, inverse, transport = self._tables[3:]

        def gradient(scalar: np.ndarray) -> np.ndarray:
            return np.einsum("ric,cr->ci", derivative @ nodes.gather(scalar), axes)

        def gradient_transpose(vector: np.ndarray) -> np.ndarray:
            along = np.einsum("cr,ci->ric", axes.conj(), vector).real
            return nodes.add(np.tensordot(derivative, along, ((0, 1), (0, 1))))

        def adjoint(matrices: np.ndarray, vector: np.ndarray) -> np.ndarray:
            return np.einsum("cij,ci->cj", matrices, vector.conj()).conj()

        flow, heights = _as_complex(seeds[0]), seeds[1].copy()
        for level in reversed(levels):
            change.array_w[:] = heights - g_dt / 2 * gradient_transpose(adjoint(inverse, flow))
            self._solver.solve(change, load, transposed=True)
            inflow = load.array_r.copy()
            if level is not None:
                heights[self._open] -= inflow[self._open]
            inflow[self._open] = 0
            middle = adjoint(transport, gradient(inflow))
            force = -adjoint(inverse, flow + middle / 2)
            flow = flow + middle + adjoint(forces, force)
            heights += g_dt * gradient_transpose(force)
        return [_as_real(flow), heights]


def _as_complex(u: np.ndarray) -> np.ndarray:
    return (u[0] + 1j * u[1]).T


def _as_real(flow: np.ndarray) -> np.ndarray:
    return np.array([flow.real.T, flow.imag.T])
