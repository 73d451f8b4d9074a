"""Changes as plain data for a state file. Reading one runs no code that the file names."""

import sys
from ast import literal_eval
from collections import deque
from collections.abc import Callable, Mapping
from datetime import date, datetime, timedelta
from functools import reduce
from itertools import count
from types import SimpleNamespace
from typing import Any

import numpy as np
from firedrake import Constant, Function, MixedFunctionSpace

from balanced_adapt.base.fem.variables import put

from .changes import REMOVED, STUCK, Marker
from .members import attributes, is_tool, put_member
from .snapshot import Inner, Position

_SERIES = {each.__name__: each for each in (tuple, set, frozenset, Inner, Position)}
_MARKERS = {"stuck": STUCK, "absent": REMOVED}


class Encoder:
    """Raises a TypeError for what would not come back as it was. Adds Functions to ``fields``."""

    def __init__(self, fields: dict[str, Function]) -> None:
        self._fields = fields
        self._met: dict[int, tuple[int, Any]] = {}

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic | float) and np.asarray(value).dtype.kind in "biuf":
            return np.asarray(value).item()
        if value is None or type(value) in (bool, int, str):
            return value
        if id(value) in self._met:
            return {"same": self._met[id(value)][0]}
        entry = self._entry(value)
        self._met[id(value)] = len(self._met), value
        return entry

    def _entry(self, value: Any) -> Any:
        kind = type(value)
        if kind is list:
            return [self(each) for each in value]
        if kind in _SERIES.values():
            return {kind.__name__: self(list(value))}
        if kind is dict:
            return {"dict": self([list(pair) for pair in value.items()])}
        if kind is deque:
            return {"deque": self([list(value), value.maxlen])}
        if kind is count:  # nothing but its text shows its next number
            return {"count": self(literal_eval(f"[{repr(value)[len('count(') : -1]}]"))}
        if kind is np.ndarray and value.dtype.kind in "biufU":
            return {"array": self([value.ravel().tolist(), value.dtype.str, value.shape])}
        if kind in (date, datetime):
            return {kind.__name__: value.isoformat()}
        if kind in (complex, np.complex128, np.datetime64):
            return {kind.__name__: str(value)}
        if kind is timedelta:
            return {"timedelta": self([value.days, value.seconds, value.microseconds])}
        if kind is Marker:
            label = next((name for name, each in _MARKERS.items() if value is each), "alias")
            return {label: self(value.place)}
        if isinstance(value, Constant):
            return {"constant": self(value.values().reshape(value.ufl_shape).tolist())}
        if isinstance(value, Function) and len(value.subfunctions) > 1:
            return {"mixed": self([list(each) for each in enumerate(value.subfunctions)])}
        if isinstance(value, Function):
            self._fields[label := f"change/{len(self._fields)}"] = value
            return {"field": label}
        contents = list(value) if isinstance(value, tuple) else attributes(value)
        if contents is None or not _is_plain(kind):
            raise TypeError(kind.__name__)
        return {"object": self([class_path(kind), contents])}


class Decoder:
    """Undoes an `Encoder`. ``classes`` are those that are defined inside the user's functions."""

    def __init__(self, fields: Mapping[str, Function], classes: Mapping[str, type]) -> None:
        self._classes = classes
        self._met: list[Any] = []
        self._makers: dict[str, Callable[[Any], Any]] = {
            **{name: getattr(kind, "_make", kind) for name, kind in _SERIES.items()},
            **{name: lambda _, each=each: each for name, each in _MARKERS.items()},
            "dict": dict,
            "deque": lambda parts: deque(*parts),
            "count": lambda numbers: count(*numbers),
            "array": lambda parts: np.array(*parts[:2]).reshape(parts[2]),
            "datetime": datetime.fromisoformat,
            "date": date.fromisoformat,
            "complex": complex,
            "complex128": np.complex128,
            "datetime64": np.datetime64,
            "timedelta": lambda parts: timedelta(*parts),
            "alias": Marker,
            "constant": Constant,
            "mixed": lambda pairs: _mixed([part for _, part in pairs]),
            "field": fields.__getitem__,
            "object": lambda parts: self._object(*parts),
        }

    def __call__(self, entry: Any) -> Any:
        if isinstance(entry, list):
            value = [self(each) for each in entry]
        elif isinstance(entry, dict):
            ((kind, content),) = entry.items()
            if kind == "same":
                return self._met[content]
            value = self._makers[kind](self(content))
        else:
            return entry
        self._met.append(value)
        return value

    def _object(self, name: str, contents: Any) -> Any:
        """Its class must be loaded already, and none of its methods is called."""
        module, _, path = name.partition(":")
        kind = self._classes.get(name) or reduce(getattr, path.split("."), sys.modules[module])
        if not (isinstance(kind, type) and _is_plain(kind)):
            raise KeyError(name)
        if issubclass(kind, tuple):
            return tuple.__new__(kind, contents)
        result = SimpleNamespace() if kind is SimpleNamespace else object.__new__(kind)
        for key, value in contents.items():
            put_member(result, key, value)
        return result


def class_path(kind: type) -> str:
    return f"{kind.__module__}:{kind.__qualname__}"


def _is_plain(kind: type) -> bool:
    """Whether its objects are mere records, which do nothing by being made, called or dropped."""
    has_behaviour = any(name in dir(kind) for name in ("__call__", "__del__"))
    return not (has_behaviour or is_tool(kind) or issubclass(kind, dict | list | set | deque))


def _mixed(parts: list[Function]) -> Function:
    result = Function(MixedFunctionSpace([each.function_space() for each in parts]))
    for target, source in zip(result.subfunctions, parts, strict=True):
        put(target, source)
    return result


def from_release_3(entry: Any) -> Any:
    """That release wrote a value as a list of its kind and its contents."""
    kind, content = entry
    if kind in ("list", "tuple", "dict", "mixed"):
        pairs = [[key, from_release_3(each)] for key, each in content]
        items = [each for _, each in pairs]
        return items if kind == "list" else {kind: items if kind == "tuple" else pairs}
    return content if kind == "plain" else {kind: content}
