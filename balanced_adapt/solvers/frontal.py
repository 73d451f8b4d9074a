"""LU by dense blocks, as a preconditioner for PETSc on one rank.

PETSc's own LU is slow to factorise, and MUMPS and UMFPACK are slow to solve. A model that remeshes
does both often. The matrix needs a symmetric pattern, and an order that needs no pivoting.
"""

from __future__ import annotations

import ctypes

import numpy as np
from firedrake.petsc import PETSc
from scipy import LowLevelCallable
from scipy.linalg import cython_blas
from scipy.sparse import csr_array

from ..arrays.kernel import Library

_library = Library("balanced_adapt.solvers", "frontal.c")
OPTIONS = {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": f"{__name__}.FrontalLU"}
_FAILURES = {
    1: PETSc.PC.FailedReason.FACTOR_NUMERIC_ZEROPIVOT,
    2: PETSc.PC.FailedReason.FACTOR_OUTMEMORY,
}


def _address_of_dgemm() -> int:
    capsule, api = LowLevelCallable.from_cython(cython_blas, "dgemm"), ctypes.pythonapi
    signature = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return signature(("PyCapsule_GetPointer", api))(capsule.function, capsule.signature.encode())


class FrontalLU:
    """The context of a PC of the type "python"."""

    def setUp(self, pc: PETSc.PC) -> None:
        indptr, indices, values = pc.getOperators()[1].getValuesCSR()
        pattern = indptr.astype(np.int32, copy=False), indices.astype(np.int32, copy=False)
        size, room, count = len(indptr) - 1, len(indices), -1
        first, starts = np.empty(size + 1, np.int32), np.empty(size + 1, np.int64)
        while count < 0:
            room = 2 * room + size
            rows, (*tree, mark) = np.empty(room, np.int32), np.full((3, size), -1, np.int32)
            count = _library.call(
                "find_fronts", size, *pattern, room, first, starts, rows, *tree, mark
            )
        heights = np.diff(starts[: count + 1])
        areas = heights * np.diff(first[: count + 1])
        offsets = np.concatenate([[0], np.cumsum(areas)])
        fronts = count, first, starts, rows[: starts[count]].copy(), offsets
        factors = np.zeros((2, offsets[-1]))
        by_column = csr_array((values, indices, indptr)).tocsc()
        assert np.array_equal(by_column.indices, indices)
        matrix = *pattern, values, by_column.data
        work = _address_of_dgemm(), mark, np.empty(size, np.int32), np.empty(areas.max())
        status = _library.call("factorise", *fronts, *tree, *matrix, *work, *factors)
        if status:
            pc.setFailedReason(_FAILURES[status])
        local = np.empty(heights.max())
        self._solve = _library.bound("solve", *fronts, *factors, local)
        self._solve_transposed = _library.bound("solve", *fronts, *factors[::-1], local)

    def apply(self, _: PETSc.PC, load: PETSc.Vec, result: PETSc.Vec) -> None:
        load.copy(result)
        self._solve(result.array)

    def applyTranspose(self, _: PETSc.PC, load: PETSc.Vec, result: PETSc.Vec) -> None:
        load.copy(result)
        self._solve_transposed(result.array)
