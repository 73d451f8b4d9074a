"""Writes variables whose rows are spread over the ranks. Rank 0 takes one share at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ..parallel import collect
from .netcdf import declare, put


class Variable(NamedTuple):
    path: str  # its name, after that of any group
    dimensions: Sequence[str]
    values: Any
    attributes: dict[str, Any]


def variable(path: str, dimensions: Sequence[str], values: Any, **attributes: Any) -> Variable:
    return Variable(path, dimensions, np.asarray(values), attributes)


def write_in_pieces(
    comm: MPI.Comm,
    create: Callable[[], AbstractContextManager[Any]],
    variables: Sequence[Variable],
    shares: dict[str, int],
) -> None:
    """Collective. ``shares`` has this rank's length along each dimension that is spread."""
    totals = {name: comm.allreduce(length) for name, length in shares.items()}

    def write(from_each: Callable[[int], Iterator[np.ndarray]]) -> None:
        with create() as dataset:
            for index, (path, dimensions, own, attributes) in enumerate(variables):
                folder, _, name = path.rpartition("/")
                group = dataset[folder] if folder else dataset
                if not (spread := [i for i, each in enumerate(dimensions) if each in totals]):
                    put(group, name, dimensions, own, **attributes)
                    continue
                lengths = {x: totals.get(x, n) for x, n in zip(dimensions, own.shape, strict=True)}
                target, start = declare(group, name, lengths, own.dtype, attributes), 0
                for values in from_each(index):
                    places = [slice(length) for length in values.shape]
                    places[spread[0]] = slice(start, start := start + values.shape[spread[0]])
                    if values.size:
                        target[*places] = values

    collect(comm, [each.values for each in variables], write)
