"""The phases of a transfer, as events in PETSc's ``-log_view``."""

from collections.abc import Iterator
from contextlib import contextmanager

from firedrake.petsc import PETSc

PHASES = ("transfer", "search", "exchange", "integrate", "assemble", "mass", "elliptic")
_running: list[str] = []


def event(name: str) -> PETSc.LogEvent:
    assert name in PHASES
    return PETSc.Log.Event(f"BA_{name}")


@contextmanager
def phase(name: str) -> Iterator[None]:
    """Time a block, or as a decorator a function."""
    # An outer phase pauses, so that the phases add up to no more than the transfer.
    outer = _running[-1] if _running and _running[-1] != "transfer" else None
    if outer:
        event(outer).end()
    _running.append(name)
    try:
        with event(name):
            yield
    finally:
        _running.pop()
        if outer:
            event(outer).begin()
