"""Communication between ranks. Everything here is collective."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from .errors import TransferError

T = TypeVar("T")
TAG = 28_411  # keeps our messages apart from the user's


def refuse_if(comm: MPI.Comm, condition: Any, message: str, kind: type = TransferError) -> None:
    """Raise on every rank if the condition holds on any."""
    if comm.allreduce(bool(condition), MPI.LOR):
        raise kind(message)


def differs(comm: MPI.Comm, first: np.ndarray, second: np.ndarray) -> bool:
    """Whether they do on any rank."""
    return comm.allreduce(not np.array_equal(first, second), MPI.LOR)


def extremes(comm: MPI.Comm, values: np.ndarray, axis: Any = None) -> tuple[Any, Any]:
    """The least and the greatest on any rank. They are infinite if there are no values."""
    bounds = np.array([values.min(axis, initial=np.inf), -values.max(axis, initial=-np.inf)])
    comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MIN)
    return bounds[0], -bounds[1]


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
        first = next(each for each in comm.allgather(_portable(error)) if each is not None)
        raise error or first
    return result


def _portable(error: Exception | None) -> Exception | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"Another rank failed with {error!r}")


def on_root(comm: MPI.Comm, action: Callable[[], Any]) -> Any:
    """Run on rank 0 alone; the others get None. An error is raised on every rank."""
    return everywhere(comm, action if comm.rank == 0 else lambda: None)


def on_root_for_all(comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Run on rank 0 alone, and give every rank its result, which should be small."""
    return comm.bcast(on_root(comm, action))


def dealt(comm: MPI.Comm, source: Callable[[], AbstractContextManager[Callable[[int], T]]]) -> T:
    """Rank 0 opens the source, and sends each rank its share before it makes the next."""
    wide, waiting = pkl5.Intracomm(comm), list(range(1, comm.size))

    def deal() -> T:
        try:
            with source() as share_of:
                while waiting:
                    wide.send(share_of(waiting[-1]), waiting[-1], TAG)
                    waiting.pop()
                return share_of(0)
        finally:
            for rank in waiting:
                wide.send(None, rank, TAG)

    return everywhere(comm, (lambda: wide.recv(None, 0, TAG)) if comm.rank else deal)


def collect(
    comm: MPI.Comm, items: Sequence[T], action: Callable[[Callable[[int], Iterator[T]]], None]
) -> None:
    """Run an action on rank 0, which may ask for any of the items from each rank in turn."""
    wide = pkl5.Intracomm(comm)

    def from_each(index: int) -> Iterator[T]:
        yield items[index]
        for rank in range(1, comm.size):
            wide.send(index, rank, TAG)
            yield wide.recv(None, rank, TAG)

    def lead() -> None:
        try:
            action(from_each)
        finally:
            for rank in range(1, comm.size):
                wide.send(None, rank, TAG)

    def serve() -> None:
        while (index := wide.recv(None, 0, TAG)) is not None:
            wide.send(items[index], 0, TAG)

    everywhere(comm, serve if comm.rank else lead)


def scatter(comm: MPI.Comm, pieces: Sequence[np.ndarray] | None) -> np.ndarray:
    """One of rank 0's pieces for each rank. Unlike ``comm.scatter``, it goes beyond 2 GB."""
    return pieces[0] if pieces and comm.size == 1 else pkl5.Intracomm(comm).scatter(pieces)


def concatenated(comm: MPI.Comm, rows: np.ndarray) -> Any:
    """Every rank's rows on rank 0, however many they are. The others get None."""
    pieces = [rows] if comm.size == 1 else pkl5.Intracomm(comm).gather(rows)
    return pieces and np.concatenate(pieces)


def offsets(comm: MPI.Comm, count: int) -> np.ndarray:
    """Where each rank's items start in a global list, and where the list ends."""
    return np.concatenate([[0], np.cumsum(comm.allgather(int(count)))])


class Delivery:
    """Sends row i of any array to ``ranks[i]``. Rows arrive in the order of their senders."""

    def __init__(self, comm: MPI.Comm, ranks: np.ndarray) -> None:
        self._comm, self._order = comm, None
        self._leaving = self.arriving = np.array([len(ranks)])
        if comm.size > 1:
            if (ranks[1:] < ranks[:-1]).any():
                self._order = np.argsort(ranks.astype(np.min_scalar_type(comm.size)), kind="stable")
            self._leaving = np.bincount(ranks, minlength=comm.size)
            comm.Alltoall(self._leaving, arriving := np.empty_like(self._leaving))
            self.arriving = arriving

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        rows = rows if self._order is None else rows.take(self._order, axis=0)
        return self._swapped(rows, self._leaving, self.arriving)

    def back(self, answers: np.ndarray) -> np.ndarray:
        """Return a row for each that arrived, to the place from which that came."""
        rows = self._swapped(answers, self.arriving, self._leaving)
        if self._order is None:
            return rows
        result = np.empty_like(rows)
        result[self._order] = rows
        return result

    def _swapped(self, rows: np.ndarray, leaving: np.ndarray, arriving: np.ndarray) -> np.ndarray:
        if self._comm.size == 1:
            return rows
        width = int(np.prod(rows.shape[1:]))
        result = np.empty((arriving.sum(), *rows.shape[1:]), rows.dtype)
        rows = np.ascontiguousarray(rows)
        self._comm.Alltoallv([rows, leaving * width], [result, arriving * width])
        return result


def send(comm: MPI.Comm, ranks: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
    """Send row i of each array to ``ranks[i]``. Returns the senders' ranks, then the arrays."""
    delivery = Delivery(comm, ranks)
    return [np.repeat(np.arange(comm.size), delivery.arriving), *map(delivery, arrays)]
