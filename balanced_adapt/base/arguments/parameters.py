"""Checks the physical parameters that users give."""

from collections.abc import Callable, Iterable
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
from firedrake import Constant, Function
from firedrake.mesh import MeshGeometry
from ufl import as_ufl
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from ..errors import TransferError
from ..fem.fields import is_real
from ..parallel import everywhere

GRAVITY = 9.81
USUAL_OVERLAP = 4  # steps

Parameter: TypeAlias = float | Constant | Expr | Callable[[MeshGeometry], Any]
"""A number, a ``Constant``, or a callable from a mesh to a UFL expression or ``Function``."""


def depends_on_mesh(parameter: Parameter) -> bool:
    return callable(parameter) and not isinstance(parameter, Expr)


def evaluated(parameter: Any, mesh: MeshGeometry) -> Any:
    """Collective."""
    return (
        everywhere(mesh.comm, lambda: parameter(mesh)) if depends_on_mesh(parameter) else parameter
    )


def _domains(value: Expr) -> tuple[Any, ...]:
    real = isinstance(value, Function) and is_real(value)
    return () if real else extract_domains(value)


def lives_elsewhere(value: Expr, mesh: MeshGeometry) -> bool:
    return any(domain is not mesh for domain in _domains(value))


def on_mesh(name: str, parameter: Parameter, mesh: MeshGeometry) -> Any:
    """A finite number if the parameter is uniform, and otherwise an expression on this mesh."""
    value = evaluated(parameter, mesh)
    if isinstance(value, Expr):
        if value.ufl_shape:
            raise TransferError(f"{name} has shape {value.ufl_shape}. It must be a scalar.")
        if lives_elsewhere(value, mesh):
            raise TransferError(
                f"{name} is tied to one mesh, but is needed on another. Pass a function that "
                f"makes it for any mesh, such as {name}=lambda mesh: a + b * "
                "SpatialCoordinate(mesh)[1]."
            )
        if _domains(value):
            return as_ufl(value)
    return number(name, value)


def number(name: str, value: Any) -> float:
    try:
        result = float(value)
    except OverflowError:
        result = np.inf
    except (TypeError, ValueError):
        raise TransferError(f"{name} is {value!r}. Give a number or a Constant.") from None
    if not np.isfinite(result):
        raise TransferError(f"{name} is {result}. Give a finite value.")
    return result


def positive(name: str, value: Any) -> float:
    result = number(name, value)
    if result <= 0:
        raise TransferError(f"{name} is {result:g}. Give a positive value.")
    return result


def limit_on(name: str, value: Any) -> int:
    """A limit on a number of things. Infinity is no limit."""
    if not (isinstance(value, int | float | np.number) and value >= 1):
        raise TransferError(f"{name} is {value!r}. Give a number of 1 or more.")
    return int(min(value, 2**62))


def boundary_tags(tags: int | Iterable[int] | None) -> tuple[int, ...]:
    listed = [] if tags is None else list(tags) if isinstance(tags, Iterable) else [tags]
    if not all(isinstance(tag, Integral) and abs(int(tag)) < 2**31 for tag in listed):
        raise TransferError(f"open_boundaries is {tags!r}. Give integer tags, such as [100].")
    return tuple(sorted({int(tag) for tag in listed}))


def places(name: str, points: Any, dimension: int = 2) -> np.ndarray:
    """Shaped (points, dimension)."""
    try:
        rows = [[float(x) for x in point] for point in points]
        result = np.array(rows).reshape(len(rows), dimension)
    except (TypeError, ValueError):
        result = np.array(np.nan)
    if not np.isfinite(result).all():
        raise TransferError(
            f"{name} is {points!r:.80}. Give a list of points, such as "
            f"[({', '.join('xyz'[:dimension])})]."
        )
    return result
