"""Solves symmetric positive definite systems with PETSc."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from ..errors import TransferError
from .linear import Values, step
from .numbering import Numbering
from .phases import phase

PREFIX = "balanced_adapt_"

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
_TWO_LEVEL = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_ksp_type": "preonly",
    **{f"mg_coarse_{key}": value for key, value in _ALGEBRAIC.items()},
}
_FEW_UNKNOWNS = 10_000


class Solver:
    """Conjugate gradients for a matrix that is nearly diagonal, as a mass matrix is.

    Strongly stretched cells defeat any pointwise preconditioner. If the iteration stalls, the
    same system is factorised instead, which changes the cost and not the answer. The matrix is
    assembled when a solve first needs it.
    """

    name = "mass"

    def __init__(self, numbering: Numbering, matrix: Callable[[], PETSc.Mat], rtol: float = 1e-14):
        self._comm, self._total = numbering.comm, int(numbering.starts[-1])
        self._assemble, self._rtol = matrix, rtol
        self._ksp: PETSc.KSP | None = None
        self.factorised = False

    def __call__(self, load: Values, negligible: float = 0.0) -> Values:
        """Solve for each row of ``load``. Errors of norm below ``negligible`` do not matter."""
        return step(lambda x: self._solve(x, negligible), self._solve, load)

    def release(self) -> None:
        """Free the memory. The next solve sets up again."""
        for item in (self._ksp, vars(self).pop("_matrix", None)):
            if item is not None:
                item.destroy()
        self._ksp, self.factorised = None, False
        PETSc.garbage_cleanup(self._comm)

    @cached_property
    def _matrix(self) -> PETSc.Mat:
        matrix = self._assemble()
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        return matrix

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
                self._ksp = self._ksp or self._iterative()
                self._ksp.setTolerances(rtol=self._rtol, atol=negligible)
                self._ksp.solve(*vectors)
                if self._ksp.getConvergedReason() < 0 and not self.factorised:
                    self._ksp.destroy()
                    self._ksp = self._direct()
                    self._ksp.solve(*vectors)
            reason = self._ksp.getConvergedReason()
            failure = f"KSPConvergedReason {reason}" if reason < 0 else None
        except PETSc.Error as error:
            failure = f"PETSc error {error.ierr}"
        for vector in vectors:
            vector.destroy()
        if failure:
            self.release()
            raise TransferError(
                f"The {self.name} solve failed ({failure}). Check both meshes for nearly flat "
                f"cells, and any PETSc options that start with -{PREFIX}."
            )

    def _iterative(self) -> PETSc.KSP:
        return _configured(self._new_ksp(self.name), _JACOBI)

    def _direct(self) -> PETSc.KSP:
        self.factorised = True
        wanted = ["suitesparse", "mumps"] if self._comm.size == 1 else ["mumps"]
        package = next((each for each in wanted if PETSc.Sys.hasExternalPackage(each)), "petsc")
        options = {
            "ksp_type": "preonly",
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": package.replace("suitesparse", "cholmod"),
        }
        return _configured(self._new_ksp("direct"), options)

    def _new_ksp(self, kind: str) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self._comm)
        ksp.setOptionsPrefix(f"{PREFIX}{kind}_")
        ksp.setOperators(self._matrix)
        return ksp


class EllipticSolver(Solver):
    """Multigrid for a Laplacian: smoothing at full degree, then algebraic levels below P1.

    ``coarse`` gives the P1 matrix and its prolongation, unless the matrix is itself P1.
    """

    name = "elliptic"

    def __init__(
        self,
        numbering: Numbering,
        matrix: Callable[[], PETSc.Mat],
        coarse: Callable[[], tuple[PETSc.Mat, PETSc.Mat]] | None,
        rtol: float,
    ) -> None:
        super().__init__(numbering, matrix, rtol)
        self._coarse = coarse

    def _iterative(self) -> PETSc.KSP:
        if self._total < _FEW_UNKNOWNS:
            return self._direct()
        ksp = self._new_ksp(self.name)
        if self._coarse is None:
            return _configured(ksp, _ELLIPTIC | _ALGEBRAIC)
        matrix, prolongation = self._coarse()
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        levels = ksp.getPC()
        levels.setType("mg")
        levels.setMGLevels(2)
        levels.setMGInterpolation(1, prolongation)
        levels.getMGCoarseSolve().setOperators(matrix)
        return _configured(ksp, _ELLIPTIC | _TWO_LEVEL)


def _configured(ksp: PETSc.KSP, defaults: dict) -> PETSc.KSP:
    """Set up with these options, unless the user has given PETSc others."""
    database = PETSc.Options(ksp.getOptionsPrefix())
    missing = [key for key in defaults if key not in database]
    try:
        for key in missing:
            database[key] = defaults[key]
        ksp.setFromOptions()
        ksp.setUp()
        ksp.setUpOnBlocks()
    finally:
        for key in missing:
            del database[key]
    return ksp
