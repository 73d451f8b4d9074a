"""Solves symmetric positive definite systems with PETSc."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ..arrays.numbering import Numbering
from ..arrays.phases import phase
from ..arrays.steps import Values, step
from .linear_system import PATIENT, LinearSystem, Way, factorisation

# Each limit on iterations is about the cost of a factorisation.
_JACOBI = {"ksp_type": "cg", "ksp_max_it": 250, "pc_type": "jacobi"}
_ALGEBRAIC = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,
    "pc_gamg_coarse_eq_limit": 500,
    "pc_gamg_esteig_ksp_max_it": 5,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
_ELLIPTIC = {"ksp_type": "cg", "ksp_max_it": 60, "ksp_norm_type": "natural"}
# A forward sweep on the way down and a backward one on the way up keep the cycle symmetric.
_TWO_LEVEL = {
    "pc_mg_distinct_smoothup": True,
    **{
        f"mg_levels_{key}": value
        for leg, sweep in (("", "forward"), ("up_", "backward"))
        for key, value in {
            f"{leg}ksp_type": "richardson",
            f"{leg}ksp_max_it": 1,
            f"{leg}pc_type": "sor",
            f"{leg}pc_sor_local_{sweep}": None,
        }.items()
    },
    "mg_coarse_ksp_type": "preonly",
    **{f"mg_coarse_{key}": value for key, value in _ALGEBRAIC.items()},
}

SMALL = 12_000
"""Fewer unknowns than this are factorised."""
_REPAYS, _FACTORISABLE = 8, 1_000_000

_Iteration = tuple[dict[str, Any], Callable[[PETSc.KSP], None] | None]


class Solver:
    """Conjugate gradients for a matrix that is nearly diagonal, as a mass matrix is.

    Strongly stretched cells defeat any pointwise preconditioner. If the iteration stalls, the
    same system is factorised instead, and if that fails the iteration runs on. This changes the
    cost and not the answer. The matrix is assembled when a solve first needs it.
    """

    name, factorise_below, is_ordered = "mass", 0, False

    def __init__(self, numbering: Numbering, matrix: Callable[[], PETSc.Mat], rtol: float = 1e-14):
        self._comm, self._total = numbering.comm, int(numbering.starts[-1])
        self._assemble, self._rtol = matrix, rtol
        self._system: LinearSystem | None = None

    def __call__(self, load: Values, negligible: float = 0.0) -> Values:
        """Solve for each row of ``load``. Errors of norm below ``negligible`` do not matter."""
        return step(lambda x: self._solve(x, negligible), self._solve, load)

    def expect(self, solves: int) -> None:
        """Before the first of many solves, choose a factorisation if they will repay it."""
        if solves >= _REPAYS:
            self.factorise_below = max(self.factorise_below, _FACTORISABLE)

    def release(self) -> None:
        """Free the memory. The next solve sets up again."""
        if self._system is not None:
            self._system.destroy()
        self._system = None
        PETSc.garbage_cleanup(self._comm)

    def _solve(self, load: np.ndarray, negligible: float = 0.0) -> np.ndarray:
        result = np.zeros(load.shape)
        for row in np.ndindex(load.shape[:-1]):
            if self._comm.allreduce(int(load[row].any())):
                self._solve_one(np.ascontiguousarray(load[row]), result[row], negligible)
        return result

    def _solve_one(self, load: np.ndarray, result: np.ndarray, negligible: float) -> None:
        vectors = [
            PETSc.Vec().createWithArray(array, (len(array), self._total), comm=self._comm)
            for array in (load, result)
        ]
        try:
            with phase(self.name):
                self._system = self._system or self._new_system()
                self._system.solve(vectors[0], vectors[1], negligible)
        finally:
            for vector in vectors:
                vector.destroy()

    def _new_system(self) -> LinearSystem:
        matrix = self._assemble()
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        options, prepare = self._iteration()
        options = options | {"ksp_rtol": self._rtol}
        last_resort = Way(self.name, options | PATIENT, prepare)
        ways = [factorisation(matrix, True, self.is_ordered), last_resort]
        if self._total >= self.factorise_below:
            ways.insert(0, Way(self.name, options, prepare))
        return LinearSystem(self.name, matrix, ways)

    def _iteration(self) -> _Iteration:
        return _JACOBI, None


class EllipticSolver(Solver):
    """Multigrid for a Laplacian: smoothing at full degree, then algebraic levels below P1.

    ``coarse`` gives the P1 matrix and its prolongation, unless the matrix is itself P1. Multigrid
    is slow on ``slivers``, and the ragged coasts that have them make a factorisation cheap. So is
    a small system, the more so if it ``is_ordered`` for elimination.
    """

    name = "elliptic"

    def __init__(
        self,
        numbering: Numbering,
        matrix: Callable[[], PETSc.Mat],
        coarse: Callable[[], tuple[PETSc.Mat, PETSc.Mat]] | None,
        rtol: float,
        slivers: bool,
        is_ordered: bool = False,
    ) -> None:
        super().__init__(numbering, matrix, rtol)
        self._coarse, self.factorise_below = coarse, 100_000 if slivers else SMALL
        self.is_ordered = is_ordered

    def _iteration(self) -> _Iteration:
        if self._coarse is None:
            return _ELLIPTIC | _ALGEBRAIC, None
        return _ELLIPTIC | _TWO_LEVEL, partial(_two_levels, self._coarse)


def _two_levels(coarse: Callable[[], tuple[PETSc.Mat, PETSc.Mat]], ksp: PETSc.KSP) -> None:
    matrix, prolongation = coarse()
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    levels = ksp.getPC()
    levels.setType("mg")
    levels.setMGLevels(2)
    levels.setMGInterpolation(1, prolongation)
    levels.getMGCoarseSolve().setOperators(matrix)
