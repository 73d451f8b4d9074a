"""Crank-Nicolson steps of linear shallow water, on cell values."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..balance.bed import depth_values, is_dry
from ..balance.coriolis import Coriolis
from ..balance.helmholtz import open_fates
from ..balance.parameters import Parameter
from ..fem import kernel, reference
from ..fem.assembly import assemble_cells
from ..fem.cells import Cells
from ..fem.linear_system import PATIENT, LinearSystem, Way, factorisations
from ..fem.numbering import DROP
from ..fem.ordering import for_elimination
from ..parallel import refuse_if

_ITERATION = {"ksp_type": "gmres", "ksp_gmres_restart": 100, "ksp_rtol": 1e-14, "pc_type": "asm"}
_library = kernel.Library("balanced_adapt.model", "step.c")


class Stepper:
    """Solves for the change over one step, so that a steady state stays so to rounding.

    The velocity is discontinuous, and is eliminated cell by cell. It is held as complex numbers,
    which makes z x u a product with i.
    """

    def __init__(
        self,
        cells: Cells,
        degree: int,
        dt: float,
        f: Parameter,
        depth: Parameter,
        g: float,
        drag: float,
        open_tags: tuple[int, ...],
    ) -> None:
        _library.compile_on(cells.comm)
        self._nodes = nodes = for_elimination(cells, degree)
        self._cells, self._degree = cells, degree
        rotation, thickness = self._read = self._coefficients(f, depth)
        wet = thickness.any(axis=0)
        refuse_if(
            cells.comm,
            not cells.comm.allreduce(int(wet.any())) or is_dry(thickness[:, wet], degree - 1),
            "The depth is negative or NaN in places, or zero everywhere. Give it a positive floor.",
        )
        masses = reference.weighted_mass(degree - 1, reference.degree_of(len(thickness)))
        transport = np.tensordot((dt * thickness * cells.area).T, masses, 1)
        unit = np.eye(transport.shape[1])
        forces = dt * (1j * rotation + drag * unit)
        inverse = np.linalg.inv(unit + forces / 2)
        axes = cells.inverse_jacobian[:, 0] + 1j * cells.inverse_jacobian[:, 1]
        derivative = reference.derivative(degree)
        self._tables = (
            *(len(unit), len(nodes.ids), cells.count, derivative.copy(), axes.T.copy()),
            *(np.array([g * dt]), np.ascontiguousarray(forces), inverse, transport),
        )

        matrices = np.multiply.outer(cells.area, reference.mass(degree, degree))
        _library.call("add_waves", *self._tables, matrices)
        system = assemble_cells(nodes, matrices)
        fates = cells.continuous(degree).numbering.gather(open_fates(cells, open_tags, degree))
        self._open = np.flatnonzero(nodes.pick(fates) == DROP)
        if open_tags:
            system.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            system.zeroRows((self._open + nodes.start).astype(PETSc.IntType))
        ways = [
            *factorisations(system, symmetric=False, ordered=True),
            Way("model", _ITERATION | PATIENT),
        ]
        self._solver, self._vectors = LinearSystem("model's", system, ways), system.createVecs()

    def _coefficients(self, f: Parameter, depth: Parameter) -> tuple[np.ndarray, np.ndarray]:
        cells, degree = self._cells, self._degree - 1
        return Coriolis(cells, f, degree).matrices(), depth_values(cells, depth, 2 * degree)

    def fits(self, f: Parameter, depth: Parameter) -> bool:
        """Whether these still have the values that they had. Collective."""
        same = all(map(np.array_equal, self._coefficients(f, depth), self._read))
        return self._cells.comm.allreduce(same, MPI.LAND)

    def __call__(
        self, u: np.ndarray, eta: np.ndarray, levels: Iterable[float | None]
    ) -> tuple[np.ndarray, np.ndarray]:
        """One step for each level of the open boundaries. With None they keep their values."""
        nodes, (change, load) = self._nodes, self._vectors
        flow, heights = np.ascontiguousarray((u[0] + 1j * u[1]).T), nodes.pick(eta)
        inflow = np.empty(eta.shape)
        for level in levels:
            _library.call("predict", *self._tables, nodes.gather(heights), flow, inflow)
            load.array_w[:] = nodes.add(inflow)
            load.array_w[self._open] = 0 if level is None else level - heights[self._open]
            self._solver.solve(load, change)
            _library.call("correct", *self._tables, nodes.gather(change.array_r), flow)
            heights += change.array_r
        return np.array([flow.real.T, flow.imag.T]), nodes.gather(heights)
