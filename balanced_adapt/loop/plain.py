"""Plain data: numbers, text, dates and arrays, and Python's own containers of them."""

from __future__ import annotations

import copy
from ast import literal_eval
from collections import deque
from collections.abc import Iterator
from datetime import date, datetime, timedelta
from enum import Enum
from itertools import count
from numbers import Number
from pathlib import PurePath
from typing import Any

import numpy as np

_FIXED = type(None), Number, np.generic, str, bytes, date, timedelta, Enum, PurePath
_SERIES = {"tuple": tuple, "set": set, "frozenset": frozenset}


def is_plain(value: Any) -> bool:
    return all(
        not each.dtype.hasobject
        if isinstance(each, np.ndarray)
        else isinstance(each, (*_FIXED, count))
        for each in leaves(value)
    )


def leaves(value: Any) -> Iterator[Any]:
    is_dict = isinstance(value, dict) and type(value).__module__ in ("builtins", "collections")
    if is_dict or isinstance(value, list | tuple | set | frozenset | deque):
        for each in value.items() if is_dict else value:
            yield from leaves(each)
    else:
        yield value


def copied(value: Any) -> Any:
    """Numbers stay the same objects, since one may be on pyadjoint's tape."""
    known: dict[int, Any] = {id(x): x for x in leaves(value) if isinstance(x, _FIXED)}
    known |= {id(x): count(*_counting(x)) for x in leaves(value) if isinstance(x, count)}
    return copy.deepcopy(value, known)


def _counting(counter: count) -> list[Any]:
    """Its next number, and its step unless that is one. Nothing else shows them."""
    return literal_eval(f"[{repr(counter)[len('count(') : -1]}]")


def same(first: Any, second: Any, tolerance: float = 0.0) -> bool:
    pair = first, second
    if first is second:
        return True
    if all(isinstance(each, dict) for each in pair):
        return same(list(first.items()), list(second.items()), tolerance)
    if all(isinstance(each, list | tuple | deque) for each in pair):
        return len(first) == len(second) and all(
            same(a, b, tolerance) for a, b in zip(*pair, strict=True)
        )
    if all(isinstance(each, int | float | np.generic | np.ndarray) for each in pair):
        if np.shape(first) != np.shape(second):
            return False
        if all(np.asarray(each).dtype.kind in "iufc" for each in pair):
            return np.allclose(first, second, tolerance, 0, equal_nan=True)
        return np.array_equal(first, second)
    return type(first) is type(second) and (first == second or repr(first) == repr(second))


def is_blank(value: Any) -> bool:
    """Whether it looks as a history does before it has begun."""
    return all(
        bool(np.all((each == 0) | np.isinf(each)))
        if isinstance(each, int | float | np.generic | np.ndarray)
        and np.asarray(each).dtype.kind in "biuf"
        else each is None
        for each in leaves(value)
    )


def overwrite(target: Any, value: Any) -> bool:
    """Give a container these contents, so that all who hold it see them. False if it cannot."""
    if isinstance(target, np.ndarray) and target.shape == np.shape(value):
        target[...] = value
    elif isinstance(target, list | deque | set) and type(target) is type(value):
        target.clear()
        (target.update if isinstance(target, set) else target.extend)(value)
    else:
        return False
    return True


def to_json(value: Any) -> Any:
    """Raises a TypeError for what would not come back as it was."""
    kind = type(value)
    if isinstance(value, np.generic | float) and np.asarray(value).dtype.kind in "biuf":
        return np.asarray(value).item()
    if value is None or kind in (bool, int, str):
        return value
    if kind is list:
        return [to_json(each) for each in value]
    if kind in _SERIES.values():
        return {kind.__name__: to_json(list(value))}
    if kind is dict:
        return {"dict": [to_json(list(pair)) for pair in value.items()]}
    if kind is count:
        return {"count": _counting(value)}
    if kind is deque:
        return {"deque": [to_json(list(value)), value.maxlen]}
    if kind is np.ndarray and value.dtype.kind in "biufU":
        return {"array": [value.ravel().tolist(), value.dtype.str, value.shape]}
    if kind in (date, datetime):
        return {kind.__name__: value.isoformat()}
    if kind in (complex, np.complex128, np.datetime64):
        return {kind.__name__: str(value)}
    if kind is timedelta:
        return {"timedelta": [value.days, value.seconds, value.microseconds]}
    raise TypeError(kind.__name__)


def from_json(value: Any) -> Any:
    if isinstance(value, list):
        return [from_json(each) for each in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    makers: dict[str, Any] = _SERIES | {
        "dict": dict,
        "count": lambda numbers: count(*numbers),
        "deque": lambda parts: deque(*parts),
        "array": lambda parts: np.array(*parts[:2]).reshape(parts[2]),
        "datetime": datetime.fromisoformat,
        "date": date.fromisoformat,
        "complex": complex,
        "complex128": np.complex128,
        "datetime64": np.datetime64,
        "timedelta": lambda parts: timedelta(*parts),
    }
    return makers[kind](from_json(content))
