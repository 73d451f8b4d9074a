"""LU by dense blocks, as a preconditioner for PETSc.

PETSc's own LU is slow to factorise, and MUMPS and UMFPACK are slow to solve. A model that remeshes
does both often. The matrix needs a symmetric pattern, and an order that needs no pivoting.
"""

import ctypes

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy import LowLevelCallable
from scipy.linalg import cython_blas
from scipy.sparse import csr_array

from ..arrays.kernel import Library, scatter_add
from ..parallel import everywhere
from .separators import Separators, with_separators_last

_library = Library(__package__, "frontal.c")
_FAILURES = {
    1: PETSc.PC.FailedReason.FACTOR_NUMERIC_ZEROPIVOT,
    2: PETSc.PC.FailedReason.FACTOR_OUTMEMORY,
}


def options(ordered: bool) -> dict[str, str]:
    context = f"{__name__}.{'FrontalLU' if ordered else 'OrderingLU'}"
    return {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": context}


def _address_of_dgemm() -> int:
    capsule, api = LowLevelCallable.from_cython(cython_blas, "dgemm"), ctypes.pythonapi
    signature = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return signature(("PyCapsule_GetPointer", api))(capsule.function, capsule.signature.encode())


class FrontalLU:
    """The context of a PC of the type "python". Each rank's unknowns are in a good order."""

    def setUp(self, pc: PETSc.PC) -> None:
        whole, comm = pc.getOperators()[1], pc.comm.tompi4py()
        _library.compile_on(comm)
        indptr, indices, values = whole.getValuesCSR()
        matrix = csr_array((values, indices, indptr), (len(indptr) - 1, whole.size[1]))
        inner, self._separators, self._own = matrix.shape[0], None, None
        if comm.size > 1:
            matrix, numbers, inner = with_separators_last(comm, matrix)
            matrix, numbers = self._reordered(matrix, numbers, inner)
            start, end = whole.getOwnershipRange()
            own = np.flatnonzero((numbers >= start) & (numbers < end))
            self._own = np.empty(len(own), np.int32)
            self._own[numbers[own] - start] = own
        self._inner, self._size = inner, matrix.shape[0]
        status, remains = everywhere(comm, lambda: self._factorise(matrix))
        if not (status := comm.allreduce(status, MPI.MAX)) and comm.size > 1:
            self._separators = Separators(comm, numbers[inner:], remains)
            status = int(self._separators.is_singular)
        if status:
            pc.setFailedReason(_FAILURES[status])

    def _reordered(
        self, matrix: csr_array, numbers: np.ndarray, inner: int
    ) -> tuple[csr_array, np.ndarray]:
        return matrix, numbers

    def _factorise(self, matrix: csr_array) -> tuple[int, np.ndarray]:
        """A status, and what remains of the separators' matrix."""
        by_row, by_column = (
            (x.indptr.astype(np.int32, copy=False), x.indices.astype(np.int32, copy=False), x.data)
            for x in (matrix, matrix.tocsc())
        )
        size, inner, room, count = self._size, self._inner, matrix.nnz, -1
        first, starts = np.empty(size + 1, np.int32), np.empty(size + 1, np.int64)
        while count < 0:
            room = 2 * room + size
            rows, (*tree, mark) = np.empty(room, np.int32), np.full((3, size), -1, np.int32)
            count = _library.call(
                "find_fronts", size, inner, *by_row[:2], room, first, starts, rows, *tree, mark
            )
        heights = np.diff(starts[: count + 1])
        areas = heights * np.diff(first[: count + 1])
        offsets = np.concatenate([[0], np.cumsum(areas)])
        fronts = count, first, starts, rows[: starts[count]].copy(), offsets
        factors, remains = np.zeros((2, offsets[-1])), matrix[inner:, inner:].toarray("F")
        work = _address_of_dgemm(), mark, np.empty(size, np.int32), np.empty(areas.max(initial=0))
        results = *factors, size - inner, remains.T
        status = _library.call("factorise", *fronts, *tree, *by_row, *by_column, *work, *results)
        local, self._values = np.empty(heights.max(initial=0)), np.empty(size)
        self._sweeps = {
            name: [_library.bound(name, *fronts, local, x, self._values) for x in factors]
            for name in ("forward", "backward")
        }
        return status, remains

    def apply(self, _: PETSc.PC, load: PETSc.Vec, result: PETSc.Vec) -> None:
        self._solve(load, result, transposed=False)

    def applyTranspose(self, _: PETSc.PC, load: PETSc.Vec, result: PETSc.Vec) -> None:
        self._solve(load, result, transposed=True)

    def _solve(self, load: PETSc.Vec, result: PETSc.Vec, transposed: bool) -> None:
        values = self._values
        values[:] = (
            load.array_r if self._own is None else scatter_add(load.array_r, self._own, self._size)
        )
        self._sweeps["forward"][transposed]()
        if self._separators is not None:
            values[self._inner :] = self._separators.solve(values[self._inner :], transposed)
        self._sweeps["backward"][not transposed]()
        result.setArray(values if self._own is None else values.take(self._own))


class OrderingLU(FrontalLU):
    """The same on several ranks, for unknowns in any order."""

    def _reordered(
        self, matrix: csr_array, numbers: np.ndarray, inner: int
    ) -> tuple[csr_array, np.ndarray]:
        order, block = np.arange(len(numbers)), matrix[:inner, :inner].sorted_indices()
        if inner:
            arrays = *(x.astype(PETSc.IntType) for x in (block.indptr, block.indices)), block.data
            graph = PETSc.Mat().createAIJ(block.shape, csr=arrays, comm=MPI.COMM_SELF)
            kind = "amd" if PETSc.Sys.hasExternalPackage("amd") else "nd"
            order[:inner] = graph.getOrdering(kind)[0].indices
        return matrix[order][:, order], numbers[order]
