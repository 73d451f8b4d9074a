"""Fetches entries of arrays that other ranks hold."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from . import kernel
from .steps import Values, step


class Route:
    """Fetches entry ``indices[k]`` of rank ``ranks[k]``, from arrays of ``held`` entries."""

    def __init__(self, comm: MPI.Comm, held: int, ranks: np.ndarray, indices: np.ndarray) -> None:
        self._held, self._indices = held, indices.astype(np.int32)
        self._forest = None
        if comm.size > 1:
            self._forest = PETSc.SF().create(comm)
            remote = np.column_stack([ranks, indices]).astype(PETSc.IntType)
            self._forest.setGraph(held, None, remote.ravel())

    def __call__(self, values: Values) -> Values:
        return step(self.pull, self.push, values)

    def pull(self, values: np.ndarray) -> np.ndarray:
        if self._forest is None:
            return kernel.gather(values, self._indices)
        result = np.empty((*values.shape[:-1], len(self._indices)))
        for buffers in _rows(values, result):
            self._forest.bcastBegin(*buffers, MPI.REPLACE)
            self._forest.bcastEnd(*buffers, MPI.REPLACE)
        return result

    def push(self, values: np.ndarray, op: MPI.Op = MPI.SUM) -> np.ndarray:
        """The transpose of `pull`: sums values onto the entries that they came from.

        On several ranks, ``op`` may combine them otherwise.
        """
        if self._forest is None:
            return kernel.scatter_add(values, self._indices, self._held)
        result = np.zeros((*values.shape[:-1], self._held))
        for buffers in _rows(values, result):
            self._forest.reduceBegin(*buffers, op)
            self._forest.reduceEnd(*buffers, op)
        return result


def _rows(values: np.ndarray, result: np.ndarray) -> Iterator[tuple[Any, np.ndarray, np.ndarray]]:
    for row in np.ndindex(values.shape[:-1]) if values.ndim > 1 else [()]:
        yield MPI.DOUBLE, np.ascontiguousarray(values[row], float), result[row]
