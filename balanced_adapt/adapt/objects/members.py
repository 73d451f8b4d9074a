"""One way to look into any object, by Python's protocol for copying and pickling."""

import operator
import sys
import sysconfig
from collections import deque
from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager, suppress
from datetime import date, timedelta
from enum import Enum
from functools import partial
from io import BytesIO
from numbers import Number
from pathlib import PurePath
from pickle import Pickler, Unpickler
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from firedrake import Constant, Function
from ufl.core.expr import Expr

from balanced_adapt.base.fem.variables import variables

ABSENT: Any = object()
Place = tuple[Any, ...]
"""The keys that lead to an object."""

FIXED = (
    *(type(None), Number, np.generic, np.dtype, str, bytes),
    *(date, timedelta, Enum, PurePath, ModuleType),
)
SERIES = list, tuple, deque
# Their objects are tied to a mesh, and hold nothing that a run has to remember.
_TOOLS = (
    *("balanced_adapt.", "firedrake.", "ufl.", "finat.", "pyop2.", "pyadjoint."),
    *("thetis.solver.", "thetis.solver2d.", "thetis.forcing.", "thetis.interpolation."),
)
_INSTALLED = tuple(map(sysconfig.get_path, ("stdlib", "purelib", "platlib")))


def is_tool(subject: Any) -> bool:
    definition = subject if isinstance(subject, type | FunctionType) else type(subject)
    modules = [f"{each.__module__}." for each in getattr(definition, "__mro__", [definition])]
    return modules[0].startswith(_TOOLS) or any(x.startswith(_TOOLS[-4:]) for x in modules)


def is_users_module(name: str) -> bool:
    is_library = name.partition(".")[0] in {*sys.stdlib_module_names, "thetis", "gusto"}
    path = getattr(sys.modules.get(name), "__file__", None) or ""
    return not (is_library or path.startswith(_INSTALLED) or f"{name}.".startswith(_TOOLS))


def members(holder: Any, with_globals: bool = False) -> dict[Any, Any] | None:
    """What it holds, by name or index. None for what must be taken whole."""
    if isinstance(holder, Function):
        return dict(enumerate(holder.subfunctions)) if len(holder.subfunctions) > 1 else None
    if isinstance(holder, Expr) and not isinstance(holder, Constant):
        return dict(enumerate(variables_in(holder)))
    if holder is ABSENT or isinstance(holder, FIXED) or is_tool(holder):
        return None
    if isinstance(holder, dict):
        return {key: each for key, each in holder.items() if key != "__dict__"}
    if isinstance(holder, SERIES):
        return dict(enumerate(holder))
    if isinstance(holder, MethodType):
        return {"self": holder.__self__, "function": holder.__func__}
    if isinstance(holder, partial):
        return {"function": holder.func, "args": holder.args, "keywords": holder.keywords}
    if isinstance(holder, FunctionType):
        return _variables_of(holder, with_globals)
    if isinstance(holder, type):
        return _of_class(holder, with_globals)
    if (found := attributes(holder)) is None:
        return None
    inherited = _of_class(type(holder), with_globals)
    methods = {name: each for name, each in inherited.items() if isinstance(each, FunctionType)}
    return methods | ({"__class__": type(holder)} if inherited else {}) | found


def attributes(subject: Any) -> dict[str, Any] | None:
    """None unless they are all that a copy of it would need."""
    if hasattr(type(subject), "trait_values"):  # Thetis's options, whose defaults come late
        public = {name: each for name, each in vars(subject).items() if name[0] != "_"}
        traits = subject.trait_values()
        return {name: x for name, x in traits.items() if name not in ("config", "parent")} | public
    try:
        _, arguments, *_ = subject.__reduce_ex__(4)
    except Exception:  # each library refuses in its own way
        return None
    if hasattr(type(subject), "__setstate__") or any(x is not type(subject) for x in arguments):
        return None
    state: Any = object.__getstate__(subject)
    in_dict, in_slots = state if isinstance(state, tuple) else (state, None)
    return (in_dict or {}) | (in_slots or {})


def put_member(holder: Any, key: Any, value: Any) -> bool:
    """Make the holder hold this, or with `ABSENT` nothing. False if it cannot."""
    if isinstance(holder, FunctionType) and key in cells_of(holder):
        holder, key = cells_of(holder)[key], "cell_contents"
    elif isinstance(holder, FunctionType) and key in holder.__globals__:
        holder = holder.__globals__
    elif isinstance(holder, FunctionType) and "." in key:  # in a module or on a function
        owner, key = key.split(".")
        holder = vars(_variables_of(holder, with_globals=True)[owner])
    elif isinstance(holder, Expr | FunctionType):
        return False
    base: Any = type if isinstance(holder, type) else object  # past any guard of a frozen class
    put, remove = base.__setattr__, base.__delattr__
    if isinstance(holder, (dict, *SERIES)):
        put, remove = operator.setitem, operator.delitem
    try:
        remove(holder, key) if value is ABSENT else put(holder, key, value)
    except (AttributeError, LookupError, TypeError):
        return False
    return True


@contextmanager
def temporarily(holder: Any, **values: Any) -> Iterator[None]:
    """Set these attributes for a while."""
    before = {name: getattr(holder, name) for name in values}
    try:
        for name, value in values.items():
            setattr(holder, name, value)
        yield
    finally:
        for name, value in before.items():
            setattr(holder, name, value)


def reach(
    root: Any, skipped: Container[int] = (), with_globals: bool = False
) -> Iterator[tuple[Place, Any, dict[Any, Any] | None]]:
    """Each object within this one that could change, once, with its place and its members.

    It leaves out objects whose ids are ``skipped``, and the variables in such cells.
    """
    waiting: list[tuple[Place, Any]] = [((), root)]
    seen = {id(root)}
    for place, subject in waiting:
        held = members(subject, with_globals)
        if isinstance(subject, FunctionType) and held:
            held = {k: x for k, x in held.items() if id(cells_of(subject).get(k)) not in skipped}
        yield place, subject, held
        for key, each in (held or {}).items():
            if not (isinstance(each, FIXED) or id(each) in seen or id(each) in skipped):
                seen.add(id(each))
                waiting.append(((*place, key), each))


def pickled(value: Any, stand_in: Callable[[Any], Any]) -> tuple[bytes, list[Any]]:
    """Also gives what ``stand_in`` returned for the objects within it, unless that was `ABSENT`."""
    table: dict[int, tuple[int, Any, Any]] = {}

    class Packer(Pickler):
        def persistent_id(self, subject: Any) -> int | None:
            if id(subject) not in table:
                if (found := stand_in(subject)) is ABSENT:
                    return None
                table[id(subject)] = len(table), found, subject
            return table[id(subject)][0]

    Packer(stream := BytesIO(), 4).dump(value)
    return stream.getvalue(), [found for _, found, _ in table.values()]


def unpickled(data: bytes, table: list[Any]) -> Any:
    """For what `pickled` gave in this process, and never for a file."""

    class Unpacker(Unpickler):
        def persistent_load(self, index: int) -> Any:
            return table[index]

    return Unpacker(BytesIO(data)).load()


def kept(subject: Any) -> Any:
    """The stand-in for what is never copied: itself. A number may be on pyadjoint's tape."""
    return subject if isinstance(subject, type | FunctionType) or is_tool(subject) else ABSENT


def rebuilt(value: Any, stand_in: Callable[[Any], Any]) -> Any:
    """A deep copy, with these stand-ins."""
    return unpickled(*pickled(value, stand_in))


def variables_in(expression: Expr) -> list[Function | Constant]:
    """In the order in which the script made them, which is the same on every mesh."""
    found = variables(expression)
    return sorted(found, key=lambda x: (isinstance(x, Function), source_of(x).count()))


def source_of(variable: Any) -> Any:
    """The field on another mesh that this one stands in for, or else itself."""
    return getattr(variable, "source", variable)


def cells_of(function: FunctionType) -> dict[str, Any]:
    return dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))


def _variables_of(function: FunctionType, with_globals: bool) -> dict[str, Any]:
    codes = (
        [function.__code__] if with_globals and is_users_module(str(function.__module__)) else []
    )
    for code in codes:
        codes += [each for each in code.co_consts if isinstance(each, CodeType)]
    names = [name for code in codes for name in code.co_names]
    found = {name: function.__globals__[name] for name in names if name in function.__globals__}
    defaults = *(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()
    found |= {f"default {index}": each for index, each in enumerate(defaults)}
    for name, cell in cells_of(function).items():
        with suppress(ValueError):  # it has no value yet
            found[name] = cell.cell_contents
    for name, owner in list(found.items()):
        is_module = isinstance(owner, ModuleType) and is_users_module(owner.__name__)
        if is_module or isinstance(owner, FunctionType):
            found |= {f"{name}.{key}": vars(owner)[key] for key in names if key in vars(owner)}
    return {name: each for name, each in found.items() if name != "__class__"}


def _of_class(kind: type, with_globals: bool) -> dict[str, Any]:
    """A class that is written inside a function is made anew for each mesh."""
    return {
        name: each
        for base in reversed(kind.__mro__)
        if "<locals>" in base.__qualname__ or (with_globals and is_users_module(base.__module__))
        for name, each in vars(base).items()
        if isinstance(each, FunctionType) or not name.startswith(("__", "_abc"))
    }
