"""The user's variables that a set-up points at a new mesh, while the old one has steps to take."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from io import IOBase
from typing import Any

from mpi4py import MPI

from balanced_adapt.base.errors import CannotOverlapError
from balanced_adapt.base.parallel import refuse_if

from .members import ABSENT, SERIES, members, put_member, reach


class Bindings:
    """Make it before the set-up, of the functions that this calls."""

    def __init__(self, *functions: Any) -> None:
        found = list(reach(functions, with_globals=True))
        self._files = [x for _, x, _ in found if isinstance(x, IOBase) and not x.closed]
        self._before = [(holder, held) for _, holder, held in found if held is not None]

    def require_open_files(self, comm: MPI.Comm) -> None:
        refuse_if(
            comm,
            any(each.closed for each in self._files),
            "Setting up the new mesh has closed a file of the old one's. Leave it open, or pass "
            "overlap=0.",
            CannotOverlapError,
        )

    @cached_property
    def _rebound(self) -> list[list[Any]]:
        """Each holder and key, with what that does not hold at the moment."""
        found = []
        for holder, before in self._before:
            now = _members(holder)
            keys = before.keys() & now if isinstance(holder, SERIES) else before | now
            pairs = ((key, before.get(key, ABSENT)) for key in keys)
            found += [[holder, key, x] for key, x in pairs if x is not now.get(key, ABSENT)]
        return found

    @cached_property
    def _appended(self) -> list[tuple[list[Any], int, list[Any]]]:
        lists = [(each, len(held)) for each, held in self._before if isinstance(each, list)]
        return [(each, start, each[start:]) for each, start in lists if each[start:]]

    @contextmanager
    def as_before(self) -> Iterator[None]:
        """Within this, what the set-up changed is as it was. All else is shared."""
        self._swap()
        for items, start, added in self._appended:
            del items[start : start + len(added)]
        try:
            yield
        finally:
            for items, start, added in self._appended:
                items[start:start] = added
            self._swap()

    def _swap(self) -> None:
        # All are read first, since several functions may hold one variable.
        present = [_members(holder).get(key, ABSENT) for holder, key, _ in self._rebound]
        for entry, value in zip(self._rebound, present, strict=True):
            put_member(*entry)
            entry[2] = value


def _members(holder: Any) -> dict[Any, Any]:
    return members(holder, with_globals=True) or {}
