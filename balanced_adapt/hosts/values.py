"""A value of a run's own, described so that it can be made again for another mesh, or saved."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from firedrake import Constant, Function, MixedFunctionSpace

from ..errors import TransferError
from ..fem.extrusion import plan_of
from ..fem.fields import coefficients, mesh_of, store
from ..loop import plain
from ..loop.members import ABSENT
from ..loop.snapshot import is_uniform
from ..parallel import differs

Place = tuple[Any, ...]
"""The name of a root, and then the keys that lead from it to an object."""

_CONTAINERS = {"list": list, "tuple": tuple, "dict": dict, "mixed": Function}


class Stuck:
    """Stands for a value that cannot be carried."""


@dataclass(frozen=True)
class Alias:
    """The very object that was built in this place."""

    place: Place


@dataclass(frozen=True)
class Composite:
    """One of the `_CONTAINERS`, or else an object like ``kind``, with these members."""

    kind: Any
    members: dict[Any, Any]

    @classmethod
    def like(cls, subject: Any, members: dict[Any, Any]) -> Composite:
        names = (name for name, kind in _CONTAINERS.items() if type(subject) is kind)
        return cls(next(names, subject), members)


def pieces(value: Any) -> Iterator[Any]:
    if isinstance(value, Composite):
        for each in value.members.values():
            yield from pieces(each)
    else:
        yield value


def with_fields(value: Any, change: Callable[[Function], Function]) -> Any:
    if isinstance(value, Composite):
        return Composite(value.kind, {k: with_fields(v, change) for k, v in value.members.items()})
    return change(value) if isinstance(value, Function) else value


def made(value: Any, built_at: Callable[[Place], Any]) -> Any:
    if isinstance(value, Alias):
        return built_at(value.place)
    if not isinstance(value, Composite):
        return plain.copied(value) if plain.is_plain(value) else value
    members = {key: made(each, built_at) for key, each in value.members.items()}
    if not isinstance(value.kind, str):
        result = copy.copy(value.kind)
        vars(result).update(members)
    elif value.kind == "mixed":
        result = Function(MixedFunctionSpace([x.function_space() for x in members.values()]))
        for target, source in zip(result.subfunctions, members.values(), strict=True):
            put(target, source)
    else:
        result = members if value.kind == "dict" else _CONTAINERS[value.kind](members.values())
    return result


def put(target: Function | Constant, source: Function | Constant) -> None:
    """Assign, also from another element, or from a file's own extrusion of the same base."""
    if is_uniform(target):
        store(target, coefficients(source).reshape(coefficients(target).shape))
    elif target.ufl_element() != source.ufl_element():
        target.interpolate(source)
    elif mesh_of(target) is not mesh_of(source) and (
        plan_of(mesh_of(target)) is plan_of(mesh_of(source))
    ):
        store(target, coefficients(source))
    else:
        target.assign(source)


def check_elements(own: Sequence[Function], given: Sequence[Function], owner: str) -> None:
    if [x.ufl_element() for x in own] != [x.ufl_element() for x in given]:
        raise TransferError(
            f"The fields do not match the {owner}'s: {', '.join(x.name() for x in own)}. Give "
            "one for each, with the same elements on every mesh."
        )


def any_differ(own: Sequence[Function], given: Sequence[Function]) -> bool:
    """For fields on one mesh. Collective."""
    pairs = zip(map(coefficients, own), map(coefficients, given), strict=False)
    return any(differs(mesh_of(own[0]).comm, *pair) for pair in pairs)


def to_json(value: Any, fields: dict[str, Function]) -> Any:
    """Fields are added to ``fields``. Raises a TypeError for what cannot be saved."""
    if isinstance(value, Function):
        fields[label := f"change/{len(fields)}"] = value
        return ["field", label]
    if isinstance(value, Constant):
        return ["constant", value.values().reshape(value.ufl_shape).tolist()]
    if isinstance(value, Alias):
        return ["alias", plain.to_json(value.place)]
    if isinstance(value, Composite) and isinstance(value.kind, str):
        members = [[plain.to_json(k), to_json(v, fields)] for k, v in value.members.items()]
        return [value.kind, members]
    return ["absent", None] if value is ABSENT else ["plain", plain.to_json(value)]


def from_json(entry: Any, fields: dict[str, Function]) -> Any:
    kind, content = entry
    if kind in _CONTAINERS:
        return Composite(kind, {plain.from_json(k): from_json(v, fields) for k, v in content})
    makers: dict[str, Callable[[Any], Any]] = {
        "field": fields.get,
        "constant": Constant,
        "alias": lambda place: Alias(plain.from_json(place)),
        "absent": lambda _: ABSENT,
        "stuck": lambda _: Stuck(),
        "plain": plain.from_json,
    }
    return makers[kind](content)
