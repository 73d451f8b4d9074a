"""What a run has changed in the objects that were built for one mesh, done again on the next."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np
from firedrake import Constant, Function
from mpi4py import MPI
from ufl.core.expr import Expr

from ..fem.fields import coefficients, mesh_of
from ..loop import plain
from ..loop.members import ABSENT, members, put_member
from ..loop.snapshot import Snapshot, is_uniform, is_vtk_file, value_of
from .values import Alias, Composite, Place, Stuck, made, pieces, put

_SET_UP = re.compile("init|ready|set_?up|built|first", re.IGNORECASE)
_ROUNDING, _DEEPEST = 1e-9, 6


@dataclass(frozen=True)
class Change:
    """A new value in a place: plain data, a `Constant`, a `Function`, or as in `values`."""

    place: Place
    value: Any
    in_place: bool = True  # or else the place holds another object than it did
    sure: bool = True  # or else nobody saw the value before the run, and it may be a setting
    shape: tuple[int, ...] | None = None  # of an array that has had no other
    subject: int = 0  # the id of the object that has the value

    @property
    def is_stuck(self) -> bool:
        return any(isinstance(each, Stuck) for each in pieces(self.value))

    @property
    def name(self) -> str:
        return ".".join(map(str, self.place)).replace("callback/", "").replace("/", ".")


class Built:
    """Snapshots of some objects, by name, as they were built for one mesh."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self.roots: dict[str, Snapshot] = {}
        self._carried: set[tuple[Place, bool]] = set()  # these were changed on an earlier mesh

    def at(self, place: Place) -> Any:
        found = self.roots.get(place[0])
        for key in place[1:]:
            found = found and (found.members or {}).get(key)
        return found.subject if found else ABSENT

    def changes(
        self, unseen: Mapping[str, Snapshot], can_move: Callable[[Any], bool]
    ) -> list[Change]:
        """Collective. ``unseen`` are present snapshots of objects whose start was not seen.

        ``can_move`` says whether a Function, or a new array, means anything on another mesh.
        """
        walks = (root.walk((name,)) for name, root in self.roots.items() if name not in unseen)
        nodes = [(place, x) for place, x in itertools.chain(*walks) if not x.is_skipped]
        describe = _Describer({id(x.subject): place for place, x in reversed(nodes)}, can_move)
        fields = [
            place for place, x in nodes if isinstance(x.subject, Function) and x.has_changed()
        ]
        on_any_rank = set(itertools.chain(*self._comm.allgather(fields)))
        found: list[Change] = []
        for place, node in nodes:
            subject = node.subject
            if node.members is not None and not isinstance(subject, list):
                found += self._of_members(place, node, describe)
            elif place in on_any_rank or (place, True) in self._carried or node.has_changed():
                shape = subject.shape if isinstance(subject, np.ndarray) else None
                value = describe.contents(subject, is_new=False)
                found.append(Change(place, value, True, True, shape, id(subject)))
        for name, root in unseen.items():
            for place, node in root.walk((name,), every_place=True):
                if node.members is None or isinstance(node.subject, list):
                    value = Stuck() if node.is_skipped else describe.contents(node.subject)
                    found.append(Change(place, value, sure=False, subject=id(node.subject)))
        return [each for each in found if len(each.place) > 1]

    def _of_members(self, place: Place, node: Snapshot, describe: _Describer) -> Iterator[Change]:
        now, before = members(node.subject) or {}, node.members or {}
        for key in before if isinstance(node.subject, FunctionType) else now | before:
            value, old = now.get(key, ABSENT), before[key].subject if key in before else ABSENT
            is_same = value is old or (plain.is_plain([value, old]) and plain.same(value, old))
            if not is_same or ((*place, key), False) in self._carried:
                shapes = {x.shape if isinstance(x, np.ndarray) else None for x in (value, old)}
                shape = shapes.pop() if len(shapes) == 1 else None
                new = describe(value, is_new=not isinstance(old, np.ndarray))
                yield Change((*place, key), new, False, True, shape, id(value))

    def shares(self, change: Change) -> bool:
        """Whether the changed object has come along by itself, with more than plain data in it."""
        is_simple = plain.is_plain(change.value) or isinstance(change.value, Constant)
        if id(self.at(change.place)) != change.subject or is_simple:
            return False
        self._carried.add((change.place, change.in_place))
        return True

    def apply(self, changes: Sequence[Change], set_up: Callable[[], Any]) -> list[Change]:
        """Do to these objects what was done to their like. Returns what could not be done.

        ``set_up`` may let them make their own tools for the mesh first, as at their first use.
        """
        set_up()
        holders = {place: members(self.at(place)) for place in {x.place[:-1] for x in changes}}
        todo = []
        for each in changes:
            fresh = self.at(each.place)
            own = (holders[each.place[:-1]] or {}).get(each.place[-1], ABSENT)
            is_needed = own is fresh and (each.sure or own is ABSENT or own is None)
            if is_needed or not each.is_stuck:
                todo.append((each, own, own is not fresh))
        # Whatever lacks its tools must not believe that it has made them.
        lacking = {each.place[:-1] for each, *_ in todo if each.is_stuck}
        return [
            each
            for each, own, is_set_up in todo
            if each.is_stuck
            or holders[each.place[:-1]] is None
            or (each.place[:-1] in lacking and _is_flag_of_set_up(each, own))
            or not self._apply(each, own, is_set_up)
        ]

    def _apply(self, change: Change, own: Any, is_set_up: bool) -> bool:
        value = made(change.value, self.at)
        if is_vtk_file(own) and isinstance(value, str):
            _list_again(own, value)
            return True
        if not (change.sure or is_set_up or own is ABSENT or _is_blank(own)):
            return _agree(own, value)
        if change.shape and isinstance(own, np.ndarray) and own.shape != change.shape:
            return False  # its shape follows the mesh
        kinds = [(is_uniform(x), x.ufl_shape) for x in (own, value) if isinstance(x, Expr)]
        in_place = len(kinds) == 2 if is_set_up else change.in_place
        if in_place and len(kinds) == 2 and kinds[0] == kinds[1]:
            put(own, value)
        elif not (in_place and plain.overwrite(own, value)):
            in_place, holder = False, self.at(change.place[:-1])
            is_there = plain.is_plain([own, value]) and plain.same(own, value)
            if not (is_there or put_member(holder, change.place[-1], value)):
                return False
        if change.sure:
            self._carried.add((change.place, in_place))
        return True


class _Describer:
    def __init__(self, places: Mapping[int, Place], can_move: Callable[[Any], bool]) -> None:
        self._places, self._can_move = places, can_move

    def __call__(self, subject: Any, is_new: bool = True, depth: int = 0) -> Any:
        if id(subject) in self._places and not plain.is_plain(subject):
            return Alias(self._places[id(subject)])
        return subject if subject is ABSENT else self.contents(subject, is_new, depth)

    def contents(self, subject: Any, is_new: bool = True, depth: int = 0) -> Any:
        if plain.is_plain(subject):
            arrays = (x for x in plain.leaves(subject) if isinstance(x, np.ndarray) and x.ndim)
            can_move = (isinstance(subject, np.ndarray) and not is_new) or all(
                map(self._can_move, arrays)
            )
            return plain.copied(subject) if can_move else Stuck()
        if is_uniform(subject):
            return Constant(value_of(subject).reshape(subject.ufl_shape))
        if is_vtk_file(subject):
            return value_of(subject)
        if (found := members(subject)) is None:
            return subject if isinstance(subject, Function) and self._can_move(subject) else Stuck()
        is_data = isinstance(subject, Function) or not (
            isinstance(subject, Expr) or callable(subject)
        )
        if depth > _DEEPEST or not is_data:
            return Stuck()
        if type(subject) not in (dict, list, tuple, Function):
            if isinstance(subject, dict | list | tuple) or not hasattr(subject, "__dict__"):
                return Stuck()
            found = vars(subject)
        return Composite.like(subject, {k: self(v, depth=depth + 1) for k, v in found.items()})


def _is_flag_of_set_up(change: Change, own: Any) -> bool:
    is_flipped = isinstance(change.value, bool) and change.value is not own
    return is_flipped and bool(_SET_UP.search(str(change.place[-1])))


def _is_blank(own: Any) -> bool:
    if isinstance(own, Function):
        return mesh_of(own).comm.allreduce(plain.is_blank(coefficients(own)), MPI.LAND)
    return plain.is_blank(value_of(own))


def _agree(own: Any, value: Any) -> bool:
    if isinstance(own, Function) and not is_uniform(own):
        return True  # a mask or the like, which is best as it was made for this mesh
    return plain.same(value_of(own), value_of(value), _ROUNDING)


def _list_again(file: Any, listing: str) -> None:
    """Opening a VTK file has emptied its list of frames."""
    file.counter = itertools.count(listing.count("<DataSet"))
    file.timestep = itertools.count(listing.count("<DataSet"))
    if file.comm.rank == 0:
        Path(file.filename).write_text(listing)
