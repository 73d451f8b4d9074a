"""What a run has changed in the objects that were built for one mesh, done again on the next."""

import itertools
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from io import IOBase
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np
from firedrake import Constant, Function
from mpi4py import MPI

from balanced_adapt.base.fem.fields import coefficients, mesh_of
from balanced_adapt.base.fem.variables import contents, is_uniform, put
from balanced_adapt.base.parallel import extremes

from .members import ABSENT, FIXED, SERIES, Place, is_tool, kept, members, put_member, rebuilt
from .snapshot import Inner, Node, Position, Snapshot, is_vtk_file, position_in, refill, same

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Marker:
    """Stands for the very object that was built in this place, or without one for a loss."""

    place: Place | None = None


STUCK, REMOVED = Marker(), Marker(())


@dataclass(frozen=True)
class Change:
    """A new value in a place. The value is a copy, but for its Functions and its `Marker`s."""

    place: Place  # which starts with the name of a root
    value: Any
    in_place: bool = True  # or else the place holds another object than it did
    sure: bool = True  # or else nobody saw the value before the run, and it may be a setting
    shape: tuple[int, ...] | None = None  # of an array that has had no other
    subject: int = 0  # the id of the object that has the value
    is_outside: bool = False  # whether what has changed is older than the user's set-up


def with_values(changes: Sequence[Change], stand_in: Callable[[Any], Any]) -> list[Change]:
    """The values are copied together, so that those which shared an object still do."""
    values = rebuilt([each.value for each in changes], stand_in)
    return [replace(each, value=x) for each, x in zip(changes, values, strict=True)]


class Built:
    """Snapshots of some objects, by name, as they were built for one mesh."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self.roots: dict[str, Snapshot] = {}
        self._carried: set[Place] = set()  # these were changed in place on an earlier mesh

    def at(self, place: Place) -> Any:
        return self.roots[place[0]].at(place[1:]) if place[0] in self.roots else ABSENT

    def accept_fields(self) -> None:
        for root in self.roots.values():
            root.accept_fields()

    def changes(
        self,
        unseen: Mapping[str, Snapshot],
        can_move: Callable[[Any], bool],
        outside: Container[int] = (),
    ) -> list[Change]:
        """Collective. ``unseen`` are present snapshots of objects whose start was not seen.

        ``can_move`` says whether a Function or an array means anything on another mesh.
        """
        nodes = [(name, node) for name, root in self.roots.items() for node in root.nodes.values()]
        places = {id(node.subject): (name, *node.place) for name, node in reversed(nodes)}
        changed = {(name, *x.place) for name, x in nodes if self.roots[name].has_changed(x)}
        fields = [place for place in changed if isinstance(self.at(place), Function)]
        changed.update(*self._comm.allgather(fields), self._carried)
        found = [
            replace(each, is_outside=id(node.subject) in outside)
            for name, node in nodes
            if (name, *node.place) in changed
            for each in self._of_node(name, node)
        ]
        found += [each for name, root in unseen.items() for each in _of_unseen(name, root)]
        return _copied(found, places, can_move)

    def _of_node(self, name: str, node: Node) -> Iterator[Change]:
        place, subject, root = (name, *node.place), node.subject, self.roots[name]
        if node.held is None or isinstance(subject, SERIES):
            shape = subject.shape if isinstance(subject, np.ndarray) else None
            yield Change(place, _contents(subject, root), True, True, shape, id(subject))
            return
        for key, value in root.new_members(node):
            shapes = {
                x.shape if isinstance(x, np.ndarray) else None for x in (value, node.held.get(key))
            }
            shape = shapes.pop() if len(shapes) == 1 else None
            new = REMOVED if value is ABSENT else value
            yield Change((*place, key), new, False, True, shape, id(value))

    def shares(self, change: Change) -> bool:
        """Whether the changed object has come along by itself, as it is."""
        own = self.at(change.place)
        is_data = isinstance(own, Constant | np.ndarray | list) and change.value is not STUCK
        if id(own) != change.subject or (is_data and not _agree(own, change.value)):
            return False
        if change.in_place:
            self._carried.add(change.place)
        return change.in_place

    def apply(self, changes: Sequence[Change], set_up: Callable[[], Any]) -> list[Change]:
        """Do to these objects what was done to their like. Returns what could not be done.

        ``set_up`` may let them make their own tools for the mesh first, as at their first use.
        """

        def resolved(each: Any) -> Any:
            return self.at(each.place) if isinstance(each, Marker) and each.place else kept(each)

        set_up()
        held = {place: members(self.at(place)) for place in {x.place[:-1] for x in changes}}
        return [
            each
            for each in with_values(changes, resolved)
            if not self._apply(each, held[each.place[:-1]])
        ]

    def _apply(self, change: Change, siblings: dict[Any, Any] | None) -> bool:
        if siblings is None:
            return not change.sure  # then the change of its holder decides
        place, value, own = change.place, change.value, siblings.get(change.place[-1], ABSENT)
        is_set_up = own is not self.at(place)
        if value is STUCK:
            return is_set_up or not (change.sure or _is_blank(own))
        if is_vtk_file(own) and isinstance(value, str):
            _list_again(own, value)
            return True
        if isinstance(value, Position) and value.name != getattr(own, "name", ""):
            # A file for each mesh loses nothing, and nor does one that another rank writes.
            return not isinstance(own, IOBase) or own.writable()
        if not (change.sure or is_set_up or _is_blank(own)):
            return _agree(own, value)
        if change.shape and isinstance(own, np.ndarray) and own.shape != change.shape:
            return False  # its shape follows the mesh
        if change.in_place and not is_set_up and _refill(own, value):
            self._carried.add(place)
            return True
        if is_set_up and isinstance(own, Function | Constant) and _refill(own, value):
            return True
        if isinstance(value, Position | Inner):  # these only refill
            return False
        value = ABSENT if value is REMOVED else value
        return same(own, value) or put_member(self.at(place[:-1]), place[-1], value)


def _contents(subject: Any, root: Snapshot) -> Any:
    """For an object that has changed in place."""
    if isinstance(subject, IOBase):
        return position_in(subject)
    return root.value_of(subject) if is_vtk_file(subject) else subject


def _of_unseen(name: str, root: Snapshot) -> Iterator[Change]:
    for node in root.nodes.values():
        for key, value in (node.held or {}).items():
            if not (isinstance(node.subject, SERIES) and isinstance(value, FIXED)):
                is_known = isinstance(value, FIXED) or id(value) in root.nodes
                contents = _contents(value, root) if is_known else STUCK
                yield Change((name, *node.place, key), contents, sure=False, subject=id(value))


def _copied(
    changes: list[Change], places: Mapping[int, Place], can_move: Callable[[Any], bool]
) -> list[Change]:
    """With `Marker`s for built objects, and as `STUCK` where a value means nothing elsewhere."""

    def stand_in(subject: Any, whole: Any = ABSENT) -> Any:
        if (
            id(subject) in places
            and subject is not whole
            and not isinstance(subject, (tuple, *FIXED))
        ):
            return Marker(places[id(subject)])
        if isinstance(subject, Function | np.ndarray) and not is_uniform(subject):
            is_lost = not can_move(subject)
        elif isinstance(subject, FunctionType):
            is_lost = bool(subject.__closure__)
        else:
            is_data = isinstance(subject, Marker | Position | float | type) or is_uniform(subject)
            is_lost = is_tool(subject) and not is_data
        if is_lost:
            raise TypeError(subject)
        if is_uniform(subject):
            return Constant(coefficients(subject).reshape(subject.ufl_shape))
        return kept(subject)

    def ready(change: Change) -> Change:
        """An object that has changed in place is no alias of itself, so it goes as a copy."""
        whole = change.value if change.in_place else ABSENT
        try:
            copy = rebuilt(change.value, lambda each: stand_in(each, whole))
        except Exception:  # each library refuses in its own way
            return replace(change, value=STUCK)
        if isinstance(whole, list):  # whose new items may be other changes' values too
            copy = list(whole)
        if isinstance(copy, Function) and copy is whole:
            copy = whole.copy(deepcopy=True)
        return replace(change, value=copy) if change.in_place else change

    return with_values([ready(each) for each in changes], stand_in)


def _refill(own: Any, value: Any) -> bool:
    if not all(isinstance(each, Function | Constant) for each in (own, value)):
        return own is not ABSENT and refill(own, value)
    if (is_uniform(own), own.ufl_shape) != (is_uniform(value), value.ufl_shape):
        return False
    if len(own.subfunctions) > 1:
        for target, source in zip(own.subfunctions, value.subfunctions, strict=True):
            put(target, source)
    else:  # the tape would take the one part of a plain vector for its first component
        put(own, value)
    return True


def _is_blank(own: Any) -> bool:
    """Whether it looks as a record does before it has begun."""
    if isinstance(own, Function) and not is_uniform(own):
        return members(own) is None and np.ptp(extremes(mesh_of(own).comm, coefficients(own))) == 0
    if is_uniform(own) or isinstance(own, int | float | np.number | np.ndarray):
        values = coefficients(own) if is_uniform(own) else np.asarray(own)
        return values.dtype.kind in "biuf" and bool(np.all((values == 0) | np.isinf(values)))
    if isinstance(own, (*SERIES, set)):
        return all(map(_is_blank, own))
    return own is None or own is ABSENT or (isinstance(own, dict) and not own)


def _agree(own: Any, value: Any) -> bool:
    """Members are left to their own changes, and a mask is best as it was made for this mesh."""
    if is_uniform(own) and is_uniform(value):
        return same(contents(own), contents(value), _ROUNDING)
    if isinstance(own, SERIES) and isinstance(value, SERIES):
        return len(own) == len(value) and all(map(_agree, own, value))
    if isinstance(own, (*FIXED, np.ndarray, set)):
        return same(own, value, _ROUNDING)
    return isinstance(own, Function) or members(own) is not None or _refill(own, value)


def _list_again(file: Any, listing: str) -> None:
    """Opening a VTK file has emptied its list of frames."""
    file.counter = itertools.count(listing.count("<DataSet"))
    file.timestep = itertools.count(listing.count("<DataSet"))
    if file.comm.rank == 0:
        Path(file.filename).write_text(listing)
