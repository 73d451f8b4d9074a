"""One way to look into a model's objects, be they containers, closures, options or expressions."""

from __future__ import annotations

import sys
from contextlib import suppress
from functools import partial
from types import FunctionType, MethodType, SimpleNamespace
from typing import Any

from firedrake import Constant, Function
from ufl.core.expr import Expr

from ..fem.variables import variables
from .plain import is_plain

ABSENT: Any = object()

# Their objects are tools, and not a run's own data.
_LIBRARIES = sys.stdlib_module_names | {
    *("balanced_adapt", "firedrake", "ufl", "pyop2", "finat", "FIAT", "tsfc", "pyadjoint"),
    *("petsc4py", "mpi4py", "numpy", "scipy", "pandas", "xarray", "h5py", "netCDF4"),
    *("matplotlib", "pyproj", "traitlets", "uptide"),
}
# So are a whole solver, and the readers that only keep data for the nodes of one mesh.
_TOOLS = {f"thetis.{x}" for x in ("solver", "solver2d", "forcing", "interpolation", "coordsys")}


def members(holder: Any) -> dict[Any, Any] | None:
    """What it holds, by name or index. None for what must be taken whole."""
    if isinstance(holder, Function | Constant):
        parts = holder.subfunctions if isinstance(holder, Function) else ()
        return dict(enumerate(parts)) if len(parts) > 1 else None
    if isinstance(holder, Expr):
        return dict(enumerate(variables_in(holder)))
    if isinstance(holder, dict):
        return {key: each for key, each in holder.items() if is_plain(key) and key != "__dict__"}
    if isinstance(holder, list | tuple):
        return None if is_plain(holder) else dict(enumerate(holder))
    if isinstance(holder, MethodType):
        return {"self": holder.__self__, "function": holder.__func__}
    if isinstance(holder, partial):
        return {"function": holder.func, "args": holder.args, "keywords": holder.keywords}
    if isinstance(holder, FunctionType):
        return _closure(holder) if is_own(holder) else None
    if isinstance(holder, type):
        return _of_class(holder)
    if is_plain(holder) or not (type(holder) is SimpleNamespace or is_own(type(holder))):
        return None
    if hasattr(type(holder), "trait_values"):
        found = holder.trait_values() | {k: v for k, v in vars(holder).items() if k[0] != "_"}
        return {key: each for key, each in found.items() if key not in ("config", "parent")}
    slots = {k: getattr(holder, k) for k in getattr(holder, "__slots__", ()) if hasattr(holder, k)}
    return _of_class(type(holder)) | slots | getattr(holder, "__dict__", {})


def put_member(holder: Any, key: Any, value: Any) -> bool:
    """Make the holder hold this, or with `ABSENT` nothing. False if it cannot."""
    if isinstance(holder, dict):
        holder.pop(key, None) if value is ABSENT else holder.__setitem__(key, value)
    elif isinstance(holder, list) and key < len(holder):
        holder[key] = value
    elif isinstance(holder, FunctionType) and key in cells_of(holder) and value is not ABSENT:
        cells_of(holder)[key].cell_contents = value
    elif isinstance(holder, Expr | list | tuple | FunctionType | MethodType | partial):
        return False
    elif value is ABSENT:
        vars(holder).pop(key, None)
    else:
        try:
            setattr(holder, key, value)
        except (AttributeError, TypeError):  # it is frozen
            return False
    return True


def variables_in(expression: Expr) -> list[Function | Constant]:
    """In the order in which the script made them, which is the same on every mesh."""
    found = variables(expression)
    return sorted(found, key=lambda x: (isinstance(x, Function), source_of(x).count()))


def source_of(variable: Any) -> Any:
    """The field on another mesh that this one stands in for, or else itself."""
    return getattr(variable, "source", variable)


def cells_of(function: FunctionType) -> dict[str, Any]:
    return dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))


def _closure(function: FunctionType) -> dict[str, Any]:
    defaults = *(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()
    found = {f"default {index}": each for index, each in enumerate(defaults)}
    for name, cell in cells_of(function).items():
        with suppress(ValueError):  # it has no value yet
            found[name] = cell.cell_contents
    return {name: each for name, each in found.items() if name != "__class__"}


def _of_class(kind: type) -> dict[str, Any]:
    """A class that is written inside a function can reach that function's variables."""
    return {
        name: each
        for base in reversed(kind.__mro__)
        if is_own(base) and "<locals>" in base.__qualname__
        for name, each in vars(base).items()
        if isinstance(each, FunctionType | list | dict | set | Expr)
        and name not in ("__annotations__", "__slotnames__")
    }


def is_own(definition: Any) -> bool:
    modules = [each.__module__ or "" for each in getattr(definition, "__mro__", [definition])]
    packages = {each.partition(".")[0] for each in modules}
    return not packages <= _LIBRARIES and _TOOLS.isdisjoint(modules)
