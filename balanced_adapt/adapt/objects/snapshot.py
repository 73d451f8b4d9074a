"""Objects as they were at one moment, to tell later what has changed, or to put it back."""

from __future__ import annotations

import random
import sys
from collections import deque
from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from io import IOBase
from pathlib import Path
from types import FunctionType, GeneratorType
from typing import Any, NamedTuple

import numpy as np
from firedrake import Constant, Function
from mpi4py import MPI
from pyadjoint import annotate_tape, stop_annotating

from balanced_adapt.base.errors import CannotOverlapError, TransferError
from balanced_adapt.base.fem.fields import coefficients, store

from .files import writes_undone
from .members import (
    ABSENT,
    FIXED,
    SERIES,
    Place,
    is_tool,
    kept,
    members,
    pickled,
    put_member,
    reach,
    temporarily,
    unpickled,
)

_VARIABLES = Function, Constant


class Node(NamedTuple):
    """An object with its members, or else with its `value_of`."""

    place: Place
    subject: Any
    held: dict[Any, Any] | None
    value: Any


class Inner(NamedTuple):
    """An object that Python copies by these arguments and this state, as a random generator."""

    arguments: tuple[Any, ...]
    state: Any

    @classmethod
    def of(cls, subject: Any) -> Inner:
        def opened(part: Any) -> Any:
            if type(part) is tuple:
                return tuple(map(opened, part))
            has_state = hasattr(type(part), "__setstate__") and not isinstance(part, np.ndarray)
            return cls.of(part) if has_state else part

        arguments, state = _reduced(subject)
        inner = (each if isinstance(each, Inner) else None for each in opened(arguments))
        return cls(tuple(inner), opened(state))

    def fill(self, target: Any) -> bool:
        def merged(own: Any, part: Any) -> Any:
            if isinstance(part, Inner):
                part.fill(own)
                return own
            return tuple(map(merged, own, part)) if type(own) is type(part) is tuple else part

        arguments, state = _reduced(target)
        merged(arguments, self.arguments)
        if has_state := self.state is not None and hasattr(target, "__setstate__"):
            target.__setstate__(merged(state, self.state))
        return has_state or any(self.arguments)


def _reduced(subject: Any) -> tuple[tuple[Any, ...], Any]:
    """The arguments and the state by which it would be pickled."""
    recipe = subject.__reduce_ex__(4)
    return recipe[1], recipe[2] if len(recipe) > 2 else None


class Position(NamedTuple):
    """The place in an open file."""

    name: str
    offset: int | None  # None where Python does not tell, within a loop over the lines


class Snapshot:
    """``nodes`` has one for each object that `reach` finds, by that object's id."""

    def __init__(self, root: Any, skipped: Container[int] = (), with_globals: bool = False) -> None:
        self.root, self._with_globals = root, with_globals
        found = list(reach(root, skipped, with_globals))
        self._ids = {id(subject) for _, subject, _ in found}
        self.nodes = {
            id(subject): Node(
                place, subject, held, self.value_of(subject) if held is None else None
            )
            for place, subject, held in found
        }

    def at(self, place: Place) -> Any:
        subject = self.root
        for key in place:
            node = self.nodes.get(id(subject))
            subject = node.held.get(key, ABSENT) if node and node.held else ABSENT
        return subject

    def value_of(self, subject: Any) -> Any:
        """A copy, or some token, that changes when the subject does. `ABSENT` if there is none."""
        if isinstance(subject, _VARIABLES):
            return coefficients(subject).copy()
        if isinstance(subject, np.ndarray):
            return subject.copy() if subject.flags.writeable else ABSENT
        if isinstance(subject, IOBase):
            return position_in(subject)
        if is_vtk_file(subject):
            return Path(subject.filename).read_text() if Path(subject.filename).is_file() else ""
        if isinstance(subject, GeneratorType) and subject.gi_frame:
            known = [x for x in subject.gi_frame.f_locals.values() if isinstance(x, FIXED)]
            return [subject.gi_frame.f_lasti, *known]

        def stand_in(each: Any) -> Any:
            return each if id(each) in self._ids and each is not subject else kept(each)

        with suppress(Exception):  # each library refuses in its own way
            return ABSENT if is_tool(subject) else pickled(subject, stand_in)
        return getattr(subject, "line_num", ABSENT)  # of a reader of CSV

    def has_changed(self, node: Node) -> bool:
        """On this rank, and not counting changes within its members."""
        if node.held is not None:
            return any(True for _ in self.new_members(node))
        if isinstance(node.value, Position) and node.value.offset is None:
            return not node.subject.closed
        now = self.value_of(node.subject)
        if isinstance(now, Position) or not isinstance(now, tuple) or node.value is ABSENT:
            return not same(node.value, now)
        return now[0] != node.value[0]

    def new_members(self, node: Node) -> Iterator[tuple[Any, Any]]:
        """The keys that hold something else than they did, each with that."""
        before, now = node.held or {}, members(node.subject, self._with_globals) or {}
        for key in before if isinstance(node.subject, FunctionType) else before | now:
            old, new = before.get(key, ABSENT), now.get(key, ABSENT)
            if old is not new and not (isinstance(old, FIXED) and same(old, new)):
                yield key, new

    def accept_fields(self) -> None:
        """What its Functions and Constants hold now will not count as a change."""
        for key, node in self.nodes.items():
            if isinstance(node.subject, _VARIABLES) and node.held is None:
                self.nodes[key] = node._replace(value=self.value_of(node.subject))

    def irreversible(self) -> Iterator[Place]:
        """The places of what `restore` could not put back, such as a generator."""
        for place, subject, held, value in self.nodes.values():
            has_copy = value is ABSENT or isinstance(value, np.ndarray | tuple | str)
            is_mid_loop = isinstance(value, Position) and value.offset is None
            if is_mid_loop or _writes_hdf5(subject) or (held is None and not has_copy):
                yield place

    def restore(self) -> list[Place]:
        """Returns the places of what has changed and cannot be put back."""
        for node in self.nodes.values():
            if isinstance(node.subject, _VARIABLES) and node.held is None:
                store(node.subject, node.value)  # on every rank, since it makes the halo stale
        changed = [node for node in self.nodes.values() if self.has_changed(node)]
        # Members first, since an object that cannot be refilled is replaced within its holders.
        changed.sort(key=lambda node: node.held is None)
        return [node.place for node in changed if not self._restore(node)]

    def _restore(self, node: Node) -> bool:
        subject, held, value = node[1:]
        if held is not None and isinstance(subject, SERIES):
            return refill(subject, list(held.values()))
        if held is not None:
            keys = [key for key, _ in self.new_members(node)]
            return all([put_member(subject, key, held.get(key, ABSENT)) for key in keys])  # noqa: C419
        if type(value) is not tuple:
            return isinstance(value, np.ndarray | Position) and refill(subject, value)
        earlier = unpickled(*value)
        holders = [
            (x.subject, k)
            for x in self.nodes.values()
            for k, each in (x.held or {}).items()
            if each is subject
        ]
        return refill(subject, earlier) or all(put_member(*each, earlier) for each in holders)


def position_in(file: Any) -> Any:
    if file.closed or not file.seekable() or file in (sys.stdout, sys.stderr):
        return ABSENT
    if file.writable():
        file.flush()
    with suppress(OSError):
        return Position(str(getattr(file, "name", "")), file.tell())
    return Position(str(getattr(file, "name", "")), None)


def refill(target: Any, value: Any) -> bool:
    """Give an object these contents, so that all who hold it see them. False if it cannot."""
    if isinstance(target, np.ndarray):
        if fits := target.shape == np.shape(value):
            target[...] = value
        return fits
    if isinstance(target, list | deque | set):
        target.clear()
        (target.update if isinstance(target, set) else target.extend)(value)
        return True
    if isinstance(value, Position):
        if fits := isinstance(target, IOBase) and value.offset is not None:
            target.seek(value.offset)
            if target.writable():
                target.truncate()
        return fits
    if type(value) is type(target) and not isinstance(value, tuple):
        value = Inner.of(value)
    return isinstance(value, Inner) and value.fill(target)


def same(first: Any, second: Any, tolerance: float = 0.0) -> bool:
    pair = first, second
    if first is second:
        return True
    if all(isinstance(each, dict) for each in pair):
        return same(list(first.items()), list(second.items()), tolerance)
    if all(isinstance(each, SERIES) for each in pair):
        return len(first) == len(second) and all(
            same(a, b, tolerance) for a, b in zip(*pair, strict=True)
        )
    if all(isinstance(each, int | float | np.generic | np.ndarray) for each in pair):
        if np.shape(first) != np.shape(second):
            return False
        if all(np.asarray(each).dtype.kind in "iufc" for each in pair):
            return np.allclose(first, second, tolerance, 0, equal_nan=True)
        return np.array_equal(first, second)
    return type(first) is type(second) and isinstance(first, (*FIXED, set)) and first == second


def _writes_hdf5(subject: Any) -> bool:
    is_open = type(subject).__module__.startswith("h5py.") and bool(subject)
    return is_open and hasattr(subject, "file") and subject.file.mode != "r"


def is_vtk_file(subject: Any) -> bool:
    return type(subject).__name__ == "VTKFile"  # importing the class would need VTK


@contextmanager
def put_back(comm: MPI.Comm, roots: Mapping[str, Any]) -> Iterator[None]:
    """Restores all that these reach, with the global variables of their functions. Collective."""
    remedy = (
        "Let the forcing depend on the time alone, or on data that can be copied; or pass "
        "metric='present'."
    )
    with stop_annotating():
        before = Snapshot(dict(roots), with_globals=True)
        with _undone(comm, before, "Looking ahead", remedy):
            yield


@contextmanager
def following(
    comm: MPI.Comm, roots: Mapping[str, Any], skipped: Container[int] = ()
) -> Iterator[None]:
    """As `put_back`, for a step of an overlap. That is part of the result, so the tape sees it."""
    before = Snapshot(dict(roots), skipped, with_globals=True)
    remedy = "Let the forcing depend on the time alone, or pass overlap=0."
    if names := named(comm, before.irreversible()):
        raise CannotOverlapError(f"Both meshes would change {names}. {remedy}")
    variables = [x.subject for x in before.nodes.values() if isinstance(x.subject, _VARIABLES)]
    on_tape = [each.block_variable for each in variables] if annotate_tape() else []
    with _undone(comm, before, "The overlap", remedy):
        yield
        for variable, earlier in zip(variables, on_tape, strict=False):
            variable.block_variable = earlier


@contextmanager
def _undone(comm: MPI.Comm, before: Snapshot, cause: str, remedy: str) -> Iterator[None]:
    stuck: list[Place] = []
    with writes_undone(), ExitStack() as stack:
        stack.callback(lambda: stuck.extend(before.restore()))
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        for node in before.nodes.values():
            if is_vtk_file(node.subject):
                stack.enter_context(temporarily(node.subject, write=lambda *_, **__: None))
        yield
    if names := named(comm, stuck):
        raise TransferError(f"{cause} has changed {names}, which cannot be put back. {remedy}")


def named(comm: MPI.Comm, places: Iterable[Place]) -> str:
    """Those of any rank. Collective."""
    names = [".".join(map(str, x)).replace("callback/", "").replace("/", ".") for x in places]
    return ", ".join(dict.fromkeys(name for each in comm.allgather(names) for name in each))
