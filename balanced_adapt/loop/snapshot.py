"""Objects as they were at one moment, to tell later what has changed, or to put it back."""

from __future__ import annotations

import pickle
from collections.abc import Container, Iterator
from contextlib import suppress
from io import IOBase
from pathlib import Path
from random import Random
from types import FunctionType, GeneratorType
from typing import Any

import numpy as np
from firedrake import Constant, Function

from ..fem.fields import coefficients, is_real, store
from . import plain
from .members import ABSENT, cells_of, members, put_member

_DEEPEST = 12
_COUNTERS = "random", "numpy", "pandas"  # tools that have a state, and can show it


class Snapshot:
    """One object, with a snapshot of each member, or else with a copy of its value.

    Objects whose ids are in ``skipped`` are only noted, as are the variables in such cells.
    """

    def __init__(
        self,
        subject: Any,
        skipped: Container[int] = (),
        seen: dict[int, Snapshot] | None = None,
        depth: int = 0,
    ) -> None:
        self.subject, self.value = subject, ABSENT
        self.members: dict[Any, Snapshot] | None = None
        self.is_skipped = depth > 0 and (id(subject) in skipped or depth > _DEEPEST)
        if self.is_skipped:
            return
        seen = {} if seen is None else seen
        seen[id(subject)] = self
        if (found := members(subject)) is None:
            self.value = value_of(subject)
            return
        if isinstance(subject, FunctionType):
            found = {k: v for k, v in found.items() if id(cells_of(subject).get(k)) not in skipped}
        self.members = {}
        for key, each in found.items():
            self.members[key] = seen.get(id(each)) or Snapshot(each, skipped, seen, depth + 1)

    def walk(
        self, place: tuple[Any, ...] = (), every_place: bool = False
    ) -> Iterator[tuple[tuple[Any, ...], Snapshot]]:
        """Each snapshot within this one, with the keys that lead to it.

        It comes once, unless it has no members and ``every_place`` is set.
        """
        waiting, seen = [(place, self)], {id(self)}
        for place, each in waiting:
            yield place, each
            for key, member in (each.members or {}).items():
                if id(member) not in seen or (every_place and member.members is None):
                    seen.add(id(member))
                    waiting.append(((*place, key), member))

    def has_changed(self) -> bool:
        """On this rank, and not counting changes within its members."""
        if self.members is None:
            return self.value is not ABSENT and not plain.same(self.value, value_of(self.subject))
        now = members(self.subject) or {}
        is_whole = isinstance(self.subject, FunctionType) or len(now) == len(self.members)
        return not is_whole or any(
            now.get(k, ABSENT) is not x.subject for k, x in self.members.items()
        )

    def restore(self) -> list[tuple[Any, ...]]:
        """Returns the places of what has changed and cannot be put back."""
        stuck = []
        for place, each in self.walk():
            subject = each.subject
            if each.members is not None and each.has_changed():
                each.restore_members()
            elif isinstance(subject, Function | Constant) and each.value is not ABSENT:
                store(subject, each.value)  # on every rank, since it makes the halo stale
            elif each.has_changed() and not _rewind(subject, each.value):
                stuck.append(place)
        return stuck

    def restore_members(self) -> None:
        subject, before = self.subject, {k: x.subject for k, x in (self.members or {}).items()}
        if isinstance(subject, list):
            subject[:] = before.values()
            return
        now = members(subject) or {}
        for key in before if isinstance(subject, FunctionType) else before | now:
            if now.get(key, ABSENT) is not before.get(key, ABSENT):
                put_member(subject, key, before.get(key, ABSENT))


def value_of(subject: Any) -> Any:
    """A copy, or some token, that changes when the subject does. `ABSENT` if there is none."""
    if isinstance(subject, Function | Constant):
        return coefficients(subject).copy()
    if plain.is_plain(subject):
        return plain.copied(subject)
    if is_vtk_file(subject):
        return Path(subject.filename).read_text() if Path(subject.filename).is_file() else ""
    with suppress(TypeError, ValueError, AttributeError, OSError, pickle.PicklingError):
        if isinstance(subject, IOBase):
            return subject.tell()
        if isinstance(subject, GeneratorType) and subject.gi_frame:
            known = [x for x in subject.gi_frame.f_locals.values() if plain.is_plain(x)]
            return [subject.gi_frame.f_lasti, *plain.copied(known)]
        if isinstance(subject, Iterator) or type(subject).__module__.startswith(_COUNTERS):
            return subject.line_num if hasattr(subject, "line_num") else pickle.dumps(subject)
    return ABSENT


def _rewind(subject: Any, value: Any) -> bool:
    """Undo a change since `value_of`. False if that cannot be done."""
    if isinstance(subject, np.random.Generator):
        subject.bit_generator.state = pickle.loads(value).bit_generator.state
    elif isinstance(subject, np.random.RandomState):
        subject.set_state(pickle.loads(value).get_state())
    elif isinstance(subject, Random):
        subject.setstate(pickle.loads(value).getstate())
    else:
        return plain.overwrite(subject, value)
    return True


def is_uniform(subject: Any) -> bool:
    """A `Constant`, or a `Function` that stands for one."""
    return isinstance(subject, Constant) or (isinstance(subject, Function) and is_real(subject))


def is_vtk_file(subject: Any) -> bool:
    return type(subject).__name__ == "VTKFile"  # importing the class would need VTK
