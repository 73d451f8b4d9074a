"""One PETSc matrix, solved by the first of several ways that works."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from firedrake.petsc import PETSc

from ..errors import TransferError
from ..notices import warn
from . import frontal

PREFIX = "balanced_adapt_"
PATIENT = {"ksp_max_it": 20_000}
"""For an iteration that is the last resort."""

# MUMPS shares out its work as ranks become free, so on a busy machine one rank can get far more
# than was estimated. This percentage is added to the estimate.
_WORKSPACE = 200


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
                    self._warn(failures[-1][1])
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
                self._ksp = self._new_ksp(way)
                _set_up(self._ksp, way.options)
            self._ksp.setTolerances(atol=negligible)
            (self._ksp.solveTranspose if transposed else self._ksp.solve)(load, result)
        except PETSc.Error as error:
            if error.ierr == 55 and self._matrix.comm.size > 1:  # the other ranks cannot know
                raise
            return "too little memory" if error.ierr == 55 else f"PETSc error {error.ierr}"
        return _cause(self._ksp) if self._ksp.getConvergedReason() < 0 else ""

    def _new_ksp(self, way: Way) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self._matrix.comm)
        ksp.setOptionsPrefix(f"{PREFIX}{way.kind}_")
        ksp.setOperators(self._matrix)
        if way.prepare is not None:
            way.prepare(ksp)
        return ksp

    def _warn(self, cause: str) -> None:
        warn(
            self._matrix.comm,
            f"A factorisation failed in the {self._name} solve ({cause}). An iteration found the "
            "answer instead, which may be slower.",
        )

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


def _set_up(ksp: PETSc.KSP, defaults: dict[str, Any]) -> None:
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
