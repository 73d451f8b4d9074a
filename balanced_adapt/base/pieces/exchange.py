"""Brings together what several ranks know of one thing. Everything here is collective."""

import numpy as np
from mpi4py import MPI

from ..parallel import Delivery, offsets

_SAMPLES = 64
_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)


class Names:
    """Entries that bear one name are one thing, such as a vertex, on whichever ranks they lie.

    ``distinct`` lists this rank's names, and ``index`` says which of them each entry bears.
    """

    def __init__(self, comm: MPI.Comm, names: np.ndarray) -> None:
        self.comm = comm
        self.distinct, self.index = np.unique(names, return_inverse=True)
        if comm.size > 1:
            hosts = (self.distinct.astype(np.uint64) * _SCRAMBLE >> 33) % comm.size
            self._delivery = Delivery(comm, hosts.astype(int))
            self._hosted = np.unique(self._delivery(self.distinct), return_inverse=True)

    def once(self, values: np.ndarray) -> np.ndarray:
        """For each distinct name, the value at one of this rank's entries. Not collective."""
        entries = np.empty(len(self.distinct), np.intp)
        entries[self.index.ravel()] = np.arange(self.index.size)
        return values.reshape(self.index.size, *values.shape[self.index.ndim :]).take(entries, 0)

    def agreed(self, how: np.ufunc, values: np.ndarray) -> np.ndarray:
        """From a value for each distinct name to its sum, minimum or maximum over the ranks."""
        if self.comm.size == 1:
            return values
        met = _reduced(how, *self._hosted, self._delivery(values))
        return self._delivery.back(met[self._hosted[1]])

    def reduce(self, how: np.ufunc, values: np.ndarray | int) -> np.ndarray:
        """For each entry, the sum, minimum or maximum over all that bear its name."""
        flat = np.broadcast_to(values, self.index.shape).ravel()
        return self.agreed(how, _reduced(how, self.distinct, self.index.ravel(), flat))[self.index]

    def differ(self, values: np.ndarray) -> np.ndarray:
        """For each entry, whether any other of its name has another value."""
        return self.reduce(np.minimum, values) != self.reduce(np.maximum, values)


def _reduced(how: np.ufunc, names: np.ndarray, index: np.ndarray, values: np.ndarray) -> np.ndarray:
    result = np.zeros(len(names), values.dtype)
    if how is not np.add:
        result[index] = values
    how.at(result, index, values)
    return result


class Rows:
    """The rows with these ``numbers`` in a table, of which each rank holds the next ``held``.

    By default the table ends with the last of them, and the ranks hold equal shares.
    """

    def __init__(self, comm: MPI.Comm, numbers: np.ndarray, held: int | None = None) -> None:
        if held is None:
            total = comm.allreduce(int(numbers.max(initial=-1)), MPI.MAX) + 1
            held = len(range(total)[share(total, comm.rank, comm.size)])
        self.comm, self._held, starts = comm, held, offsets(comm, held)
        self._delivery = Delivery(comm, np.searchsorted(starts[1:], numbers, "right"))
        self._places = self._delivery(numbers) - starts[comm.rank]

    def get(self, table: np.ndarray) -> np.ndarray:
        return self._delivery.back(table.take(self._places, axis=0))

    def put(self, values: np.ndarray) -> np.ndarray:
        """This rank's share of the table that has these rows. Others are zero."""
        table = np.zeros((self._held, *values.shape[1:]), values.dtype)
        table[self._places] = self._delivery(values)
        return table


def share(total: int, rank: int, ranks: int) -> slice:
    return slice(total * rank // ranks, total * (rank + 1) // ranks)


def numbered(comm: MPI.Comm, *keys: np.ndarray) -> np.ndarray:
    """Count the distinct rows of all ranks from zero, in the order of two or more keys."""
    hosts = np.zeros(len(keys[0]), int)
    if comm.size > 1:
        leading = keys[0] + 1j * keys[1]  # complex numbers sort by one part and then the other
        stride = max(comm.allreduce(len(leading)) // (_SAMPLES * comm.size), 1)
        sample = np.sort(np.concatenate(comm.allgather(leading[::stride])))
        step = max(-(-len(sample) // comm.size), 1)
        hosts = np.searchsorted(sample[step::step], leading)
    delivery = Delivery(comm, hosts)
    arrived = [delivery(key) for key in keys]
    order = np.lexsort(arrived[::-1])
    is_new = np.ones(len(order), bool)
    is_new[1:] = np.any([np.diff(key[order]) != 0 for key in arrived], axis=0)
    numbers = np.empty(len(order), int)
    numbers[order] = np.cumsum(is_new) - 1 + offsets(comm, is_new.sum())[comm.rank]
    return delivery.back(numbers)
