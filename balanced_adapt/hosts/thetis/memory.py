"""What time steppers, callbacks and sediment models remember, beside the solver's fields."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
from firedrake import Function

from ...fem.fields import coefficients, mesh_of
from ...parallel import differs
from ...strategies.arguments import is_real
from .solvers import is_zero, put, steppers

_FORCINGS = "wind_stress", "atmospheric_pressure", "momentum_source", "volume_source", "source-"
_LAGGING = "sediment", "tracer_advective_velocity_factor"  # made before the bed moves


def last_step(solver: Any) -> Iterator[tuple[str, Function, Function]]:
    """Each field that a stepper keeps from its last step: a name, that copy, and the field."""
    for name, stepper in steppers(solver).items():
        for key, earlier in getattr(stepper, "fields_old", {}).items():
            if isinstance(earlier, Function):
                yield f"{name}/{key}", earlier, stepper.fields[key]


def stepper_memory(solver: Any) -> dict[str, Function]:
    """What a new solver cannot work out: forcings, and copies that lag behind their fields."""
    found = {}
    for name, earlier, now in last_step(solver):
        if name == "/".join(_LAGGING) or differs(solver.comm, *map(coefficients, (earlier, now))):
            found[f"lagging/{name}"] = earlier
        elif name.partition("/")[2].startswith(_FORCINGS):
            found[f"forcing/{name}"] = earlier
    return found


def recall_last_step(solver: Any, memory: Mapping[str, Function]) -> None:
    for name, earlier, now in last_step(solver):
        if (kept := memory.get(f"lagging/{name}", memory.get(f"forcing/{name}"))) is not None:
            _assign(earlier, kept)
            if f"forcing/{name}" in memory and is_blank(now):
                _assign(now, kept)


def own_functions(holder: Any, solver: Any) -> dict[str, Function]:
    """The attributes of a callback or the like that are fields of its own."""
    return {
        key: value
        for key, value in vars(holder).items()
        if isinstance(value, Function)
        and not is_real(value)
        and mesh_of(value) in (solver.mesh2d, getattr(solver, "mesh", None))
        and not any(value is each for each in solver.fields.values())
        and value.ufl_element().family().endswith(("Lagrange", "TensorProductElement"))
        and value.ufl_element().mapping() == "identity"
    }


def plain_attributes(holder: Any) -> dict[str, Any]:
    """The public attributes that are numbers, or lists of them."""
    found = {key: _plain(value) for key, value in vars(holder).items() if key[0] != "_"}
    return {key: value for key, value in found.items() if value is not None}


def inherit(holder: Any, memory: Mapping[str, Any]) -> None:
    """Fill the attributes that are still blank. Those are history, and the others settings."""
    for key, kept in memory.items():
        if key not in vars(holder) or not is_blank(own := getattr(holder, key)):
            continue
        if isinstance(own, Function) and isinstance(kept, Function):
            _assign(own, kept)
        elif isinstance(own, np.ndarray):
            if own.shape == np.shape(kept) or not own.size:
                setattr(holder, key, np.array(kept, own.dtype))
        elif not isinstance(own, Function) and not isinstance(kept, Function):
            setattr(holder, key, kept)


def is_blank(value: Any) -> bool:
    if isinstance(value, Function):
        return is_zero(value)
    if isinstance(value, list | tuple | np.ndarray):
        return all(map(is_blank, value)) if np.iterable(value) else is_blank(value.item())
    return value is None or (_is_number(value) and (value == 0 or np.isinf(value)))


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple | np.ndarray) and np.iterable(value):
        items = [_plain(each) for each in value]
        return None if None in items else items
    if _is_number(value):
        return value.item() if isinstance(value, np.generic) else value
    return None


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _assign(target: Function, source: Function) -> None:
    if target.ufl_element() == source.ufl_element():
        put(target, source)
    else:
        target.interpolate(source)
