"""Communication between ranks. Everything here is collective."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from .errors import TransferError
from .fem import kernel
from .fem.linear import Values, step

T = TypeVar("T")


def refuse_if(comm: MPI.Comm, condition: Any, message: str) -> None:
    """Raise on every rank if the condition holds on any."""
    if comm.allreduce(bool(condition), MPI.LOR):
        raise TransferError(message)


def everywhere(comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Run local work on each rank. If it fails on any, all raise the first error."""
    result: Any = None
    error = None
    try:
        result = action()
    except Exception as caught:
        if comm.size == 1:
            raise
        error = caught
    if comm.allreduce(error is not None, MPI.LOR):
        first = next(each for each in comm.allgather(error) if each is not None)
        raise error or first
    return result


def on_root(comm: MPI.Comm, action: Callable[[], Any]) -> Any:
    """Run on rank 0 alone; the others get None. An error is raised on every rank."""
    return everywhere(comm, action if comm.rank == 0 else lambda: None)


def offsets(comm: MPI.Comm, count: int) -> np.ndarray:
    """Where each rank's items start in a global list, and where the list ends."""
    return np.concatenate([[0], np.cumsum(comm.allgather(int(count)))])


def send(comm: MPI.Comm, ranks: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
    """Send row i of each array to ``ranks[i]``. Returns the senders' ranks, then the arrays."""
    order = np.argsort(ranks, kind="stable")
    leaving = np.bincount(ranks, minlength=comm.size)
    arriving = np.empty_like(leaving)
    comm.Alltoall(leaving, arriving)
    received = [np.repeat(np.arange(comm.size), arriving)]
    for array in arrays:
        width = int(np.prod(array.shape[1:]))
        result = np.empty((arriving.sum(), *array.shape[1:]), array.dtype)
        rows = np.ascontiguousarray(array.take(order, axis=0))
        comm.Alltoallv([rows, leaving * width], [result, arriving * width])
        received.append(result)
    return received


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
        for row in np.ndindex(values.shape[:-1]):
            buffers = MPI.DOUBLE, np.ascontiguousarray(values[row], float), result[row]
            self._forest.bcastBegin(*buffers, MPI.REPLACE)
            self._forest.bcastEnd(*buffers, MPI.REPLACE)
        return result

    def push(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `pull`: sums values onto the entries that they came from."""
        if self._forest is None:
            return kernel.scatter_add(values, self._indices, self._held)
        result = np.zeros((*values.shape[:-1], self._held))
        for row in np.ndindex(values.shape[:-1]):
            buffers = MPI.DOUBLE, np.ascontiguousarray(values[row], float), result[row]
            self._forest.reduceBegin(*buffers, MPI.SUM)
            self._forest.reduceEnd(*buffers, MPI.SUM)
        return result
