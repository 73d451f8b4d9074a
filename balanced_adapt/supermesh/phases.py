"""The phases of a transfer, as events in PETSc's ``-log_view``."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from firedrake.petsc import PETSc

PHASES = ("transfer", "search", "exchange", "integrate", "assemble", "mass", "elliptic")


def event(name: str) -> PETSc.LogEvent:
    assert name in PHASES
    return PETSc.Log.Event(f"BA_{name}")


@contextmanager
def phase(name: str) -> Iterator[None]:
    """Time a block, or as a decorator a function."""
    with event(name):
        yield
