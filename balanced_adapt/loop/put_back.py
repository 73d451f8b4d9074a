"""Undoes what a forecast changes in the user's own objects."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import CodeType, FunctionType
from typing import Any

from mpi4py import MPI
from pyadjoint import stop_annotating

from ..errors import TransferError
from .members import is_own
from .snapshot import Snapshot


@contextmanager
def put_back(comm: MPI.Comm, roots: Mapping[str, Any]) -> Iterator[None]:
    """Restores all that these reach, with the global variables of their functions. Collective."""
    with stop_annotating():
        seen: dict[int, Snapshot] = {}
        snapshots, bindings = [Snapshot(dict(roots), seen=seen)], []
        visited = set()
        for snapshot in snapshots:
            for function in _functions(snapshot):
                if function not in visited:
                    visited.add(function)
                    bindings.append((function.__globals__, used := _globals_of(function)))
                    snapshots.append(Snapshot(used, seen=seen))
        try:
            yield
        finally:
            stuck = [place for each in snapshots for place in each.restore()]
            for namespace, used in bindings:
                namespace.update(used)
    names = comm.allgather([".".join(map(str, place)) for place in stuck])
    if names := list(dict.fromkeys(name for each in names for name in each)):
        raise TransferError(
            f"Looking ahead has changed {', '.join(names)}, which cannot be put back. Let the "
            "forcing depend on the time alone, or on plain data; or pass metric='present'."
        )


def _functions(snapshot: Snapshot) -> Iterator[FunctionType]:
    """The user's own, with the methods of their objects."""
    for _, each in snapshot.walk():
        if each.members is not None:
            methods = (x for kind in type(each.subject).__mro__ for x in vars(kind).values())
            for candidate in (each.subject, *methods):
                if isinstance(candidate, FunctionType) and _is_users(candidate):
                    yield candidate


def _globals_of(function: FunctionType) -> dict[str, Any]:
    codes = [function.__code__]
    for code in codes:
        codes += [each for each in code.co_consts if isinstance(each, CodeType)]
    namespace = function.__globals__
    return {name: namespace[name] for code in codes for name in code.co_names if name in namespace}


def _is_users(function: FunctionType) -> bool:
    return is_own(function) and function.__module__.partition(".")[0] not in ("thetis", "gusto")
