"""Things that are costly to build, kept by the object that they derive from."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

T = TypeVar("T")


class Deriving:
    comm: MPI.Comm

    @cached_property
    def _derived(self) -> dict[object, Any]:
        return {}

    def derived(self, key: object, build: Callable[[], T]) -> T:
        """Build something at its first use, and keep it for as long as this object lives."""
        if key not in self._derived:
            self._derived[key] = build()
        return self._derived[key]

    def latest(self, key: object, inputs: tuple[Any, ...], build: Callable[[], T]) -> T:
        """Like `derived`, but built again once the inputs differ on any rank. Collective."""
        known = self._derived.get(key)
        current = known is not None and all(map(_same, known[0], inputs))
        if not self.comm.allreduce(current, MPI.LAND):
            known = self._derived[key] = None
            # On several ranks, the old one's solvers wait for this.
            PETSc.garbage_cleanup(self.comm)
            self._derived[key] = inputs, build()
        return self._derived[key][1]


class Derived:
    """For a class whose first argument is the `Deriving` object that keeps its instances."""

    @classmethod
    def of(cls: Callable[..., T], owner: Deriving, *more: Any) -> T:
        """The one that is kept for these arguments of the constructor."""
        return owner.derived((cls, *more), lambda: cls(owner, *more))


def _same(first: Any, second: Any) -> bool:
    if first is second:
        return True
    return np.array_equal(first, second) if isinstance(first, np.ndarray) else first == second
