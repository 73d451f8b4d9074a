"""Which field is the velocity, and which the elevation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from firedrake import Cofunction, Function

from ..errors import TransferError
from ..fem.fields import mesh_of


def _shape(field: Any) -> tuple[int, ...] | None:
    if isinstance(field, Function | Cofunction) and len(field.subfunctions) == 1:
        return field.function_space().value_shape
    return None


def is_velocity(field: Any) -> bool:
    return _shape(field) == (2,)


def is_state(fields: Sequence[Any]) -> bool:
    """Whether the fields start with a velocity and an elevation."""
    return len(fields) >= 2 and is_velocity(fields[0]) and _shape(fields[1]) == ()


def check_roles(fields: Sequence[Any], user: str) -> None:
    if is_state(fields):
        if mesh_of(fields[0]) is not mesh_of(fields[1]):
            raise TransferError(f"{user} got u and eta on different meshes. Pass one state.")
        return
    if len(fields) < 2:
        raise TransferError(
            f"{user} needs velocity and elevation together. Pass (u, eta) or their mixed "
            "Function, or move a lone field with 'galerkin'."
        )
    if is_state(fields[1::-1]):
        raise TransferError(f"{user} got the elevation first. Swap the fields: (u, eta).")
    raise TransferError(
        f"{user} needs a 2D vector Function and then a scalar one. Pass (u, eta), and any other "
        "fields after them."
    )
