"""Solves sparse systems with PETSc, by the first of several ways that works."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from ..arrays.numbering import Numbering
from ..arrays.phases import phase
from ..arrays.steps import Values, step
from ..errors import TransferError
from ..notices import warn
from . import frontal

PREFIX = "balanced_adapt_"
PATIENT = {"ksp_max_it": 20_000}
"""For an iteration that is the last resort."""

# MUMPS shares out its work as ranks become free, so on a busy machine one rank can get far more
# than was estimated. This percentage is added to the estimate.
_WORKSPACE = 200
# Each limit on iterations is about the cost of a factorisation.
_JACOBI = {"ksp_type": "cg", "ksp_max_it": 250, "ksp_rtol": 1e-14, "pc_type": "jacobi"}
_SWEEP = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"}
_ALGEBRAIC = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,
    "pc_gamg_coarse_eq_limit": 500,
    "pc_gamg_esteig_ksp_max_it": 5,
    **{f"mg_levels_{key}": value for key, value in _SWEEP.items()},
}
_ELLIPTIC = {"ksp_type": "cg", "ksp_max_it": 60, "ksp_norm_type": "natural"}
# A forward sweep on the way down and a backward one on the way up keep the cycle symmetric.
_TWO_LEVEL = {
    "pc_mg_distinct_smoothup": True,
    **{f"mg_levels_{key}": value for key, value in _SWEEP.items()},
    **{f"mg_levels_up_{key}": value for key, value in _SWEEP.items()},
    "mg_levels_pc_sor_local_forward": None,
    "mg_levels_up_pc_sor_local_backward": None,
    "mg_coarse_ksp_type": "preonly",
    **{f"mg_coarse_{key}": value for key, value in _ALGEBRAIC.items()},
}

SMALL = 12_000
"""Fewer unknowns than this are factorised."""
_REPAYS, _FACTORISABLE = 8, 1_000_000


class Way(NamedTuple):
    """``options`` apply unless the user has given others, under the prefix of this ``kind``."""

    kind: str
    options: dict[str, Any]
    prepare: Callable[[PETSc.KSP], None] | None = None

    @property
    def is_direct(self) -> bool:
        return self.kind == "direct"


def factorisation(matrix: PETSc.Mat, symmetric: bool, ordered: bool = False) -> Way:
    """``ordered`` says that each rank's unknowns are in a good order. No pivots are needed."""
    has = PETSc.Sys.hasExternalPackage
    users = any(key.startswith(f"{PREFIX}direct_") for key in PETSc.Options().getAll())
    if (ordered or matrix.comm.size > 1) and not users:  # those options are for PETSc's own
        return Way("direct", frontal.options(ordered))
    direct: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "cholesky" if symmetric else "lu"}
    direct["pc_factor_shift_type"] = "none"
    if matrix.comm.size > 1:
        direct |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": _WORKSPACE}
    elif symmetric and has("cholmod"):
        direct["pc_factor_mat_solver_type"] = "cholmod"
    else:
        ordering = "natural" if ordered else "amd" if has("amd") else "nd"
        direct |= {"pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": ordering}
    return Way("direct", direct)


class LinearSystem:
    """Collective. The way that works is kept for later solves."""

    def __init__(self, name: str, matrix: PETSc.Mat, ways: Sequence[Way]) -> None:
        self._name, self._matrix, self._ways = name, matrix, list(ways)
        self._ksp: PETSc.KSP | None = None
        self._way = 0

    def solve(
        self, load: PETSc.Vec, result: PETSc.Vec, negligible: float = 0.0, transposed: bool = False
    ) -> None:
        """An iteration may stop at an error of norm ``negligible``."""
        failures: list[tuple[Way, str]] = []
        for index in range(self._way, len(self._ways)):
            way = self._ways[index]
            if not (cause := self._attempt(way, load, result, negligible, transposed)):
                self._way = index
                if not way.is_direct and any(each.is_direct for each, _ in failures):
                    warn(
                        self._matrix.comm,
                        f"A factorisation failed in the {self._name} solve ({failures[-1][1]}). "
                        "An iteration found the answer instead, which may be slower.",
                    )
                return
            failures.append((way, cause))
            self._drop_solver()
        self._way = 0
        raise self._error(failures)

    def destroy(self) -> None:
        self._drop_solver()
        self._matrix.destroy()

    def _drop_solver(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
        self._ksp = None

    def _attempt(
        self, way: Way, load: PETSc.Vec, result: PETSc.Vec, negligible: float, transposed: bool
    ) -> str:
        """The cause of a failure, or nothing."""
        try:
            if self._ksp is None:
                self._ksp = PETSc.KSP().create(self._matrix.comm)
                _set_up(self._ksp, self._matrix, way)
            self._ksp.setTolerances(atol=negligible)
            (self._ksp.solveTranspose if transposed else self._ksp.solve)(load, result)
        except PETSc.Error as error:
            if error.ierr == 55 and self._matrix.comm.size > 1:  # the other ranks cannot know
                raise
            return "too little memory" if error.ierr == 55 else f"PETSc error {error.ierr}"
        return _cause(self._ksp) if self._ksp.getConvergedReason() < 0 else ""

    def _error(self, failures: list[tuple[Way, str]]) -> TransferError:
        last = {"factorisation" if way.is_direct else "iteration": why for way, why in failures}
        causes = "; ".join(f"the {what} met {why}" for what, why in last.items())
        remedy = "Check the mesh for nearly flat cells, the physical parameters, and"
        if "memory" in causes.lower():
            remedy = "Free some memory or use more ranks, and check"
        return TransferError(
            f"The {self._name} solve failed: {causes}. {remedy} any PETSc options that start "
            f"with -{PREFIX}."
        )


def _cause(ksp: PETSc.KSP) -> str:
    reason, pc = ksp.getConvergedReason(), ksp.getPC()
    if reason != PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED:
        return f"{_name(PETSc.KSP.ConvergedReason, reason)} at step {ksp.getIterationNumber()}"
    return _name(PETSc.PC.FailedReason, pc.getFailedReason())


def _name(codes: type, code: int) -> str:
    return next((name for name, value in vars(codes).items() if value == code), f"code {code}")


def _set_up(ksp: PETSc.KSP, matrix: PETSc.Mat, way: Way) -> None:
    ksp.setOptionsPrefix(f"{PREFIX}{way.kind}_")
    ksp.setOperators(matrix)
    if way.prepare is not None:
        way.prepare(ksp)
    database = PETSc.Options(ksp.getOptionsPrefix())
    missing = [key for key in way.options if key not in database]
    try:
        for key in missing:
            database[key] = way.options[key]
        ksp.setFromOptions()
        ksp.setUp()
        ksp.setUpOnBlocks()
    finally:
        for key in missing:
            del database[key]


class Solver:
    """Conjugate gradients for a matrix that is nearly diagonal, as a mass matrix is.

    Strongly stretched cells defeat any pointwise preconditioner. If the iteration stalls, the
    same system is factorised instead, and if that fails the iteration runs on. This changes the
    cost and not the answer. The matrix is assembled when a solve first needs it.
    """

    factorise_below, is_ordered = 0, False
    _iteration = Way("mass", _JACOBI)

    def __init__(self, numbering: Numbering, matrix: Callable[[], PETSc.Mat]) -> None:
        self._comm, self._total = numbering.comm, int(numbering.starts[-1])
        self._assemble = matrix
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
            with phase(self._iteration.kind):
                self._system = self._system or self._new_system()
                self._system.solve(vectors[0], vectors[1], negligible)
        finally:
            for vector in vectors:
                vector.destroy()

    def _new_system(self) -> LinearSystem:
        matrix = self._assemble()
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        last_resort = self._iteration._replace(options=self._iteration.options | PATIENT)
        ways = [factorisation(matrix, True, self.is_ordered), last_resort]
        if self._total >= self.factorise_below:
            ways.insert(0, self._iteration)
        return LinearSystem(self._iteration.kind, matrix, ways)


class EllipticSolver(Solver):
    """Multigrid for a Laplacian: smoothing at full degree, then algebraic levels below P1.

    ``coarse`` gives the P1 matrix and its prolongation, unless the matrix is itself P1. Multigrid
    is slow on ``slivers``, and the ragged coasts that have them make a factorisation cheap. So is
    a small system, the more so if it ``is_ordered`` for elimination.
    """

    def __init__(
        self,
        numbering: Numbering,
        matrix: Callable[[], PETSc.Mat],
        coarse: Callable[[], tuple[PETSc.Mat, PETSc.Mat]] | None,
        rtol: float,
        slivers: bool,
        is_ordered: bool = False,
    ) -> None:
        super().__init__(numbering, matrix)
        self.factorise_below, self.is_ordered = 100_000 if slivers else SMALL, is_ordered
        options = _ELLIPTIC | {"ksp_rtol": rtol}
        if coarse is None:
            self._iteration = Way("elliptic", options | _ALGEBRAIC)
        else:
            self._iteration = Way("elliptic", options | _TWO_LEVEL, partial(_two_levels, coarse))


def _two_levels(coarse: Callable[[], tuple[PETSc.Mat, PETSc.Mat]], ksp: PETSc.KSP) -> None:
    matrix, prolongation = coarse()
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    levels = ksp.getPC()
    levels.setType("mg")
    levels.setMGLevels(2)
    levels.setMGInterpolation(1, prolongation)
    levels.getMGCoarseSolve().setOperators(matrix)
