"""The user's fields as a checked record, and which is the velocity and which the elevation."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from firedrake import Cofunction, Function

from ..errors import TransferError
from ..fem.cells import Cells
from ..fem.extrusion import common_plan, extruded_mesh, is_layered
from ..fem.fields import Field, check_finite, is_on_sphere, is_real, mesh_of, parts
from ..fem.layers import Layers


class Fields(list[Field]):
    """The plain fields among those given that vary in space, all on or over the mesh ``plan``."""

    def __init__(self, given: Sequence[Field], side: str) -> None:
        self.plan = common_plan(every := parts(given))
        if self.plan is None:
            raise TransferError(
                f"The {side} fields lie on several meshes. Use one call for each mesh, or for an "
                "extruded mesh together with a base that has the same x and y."
            )
        super().__init__(each for each in every if not is_real(each))

    @classmethod
    def of(cls, given: Sequence[Field], side: str) -> Fields:
        return given if isinstance(given, cls) else cls(given, side)

    @cached_property
    def cells(self) -> Cells:
        return Cells.of(self.plan)

    @cached_property
    def layers(self) -> Layers | None:
        """Those of the mesh, if any field varies with height."""
        return Layers(extruded_mesh(self), self.plan) if any(map(is_layered, self)) else None


def checked_sources(sources: Sequence[Field]) -> Fields:
    fields = Fields(sources, "source")
    remedy = "Find where the model blew up, and restart before it."
    check_finite(parts(sources), "The source", remedy)
    return fields


def check_types(sources: Sequence[Any]) -> None:
    if not any(all(isinstance(each, kind) for each in sources) for kind in (Function, Cofunction)):
        kinds = ", ".join(type(each).__name__ for each in sources)
        raise TransferError(
            f"The source is of type {kinds}. Pass Functions, or for the adjoint Cofunctions. The "
            "parts of a mixed w are w.subfunctions; an expression must be interpolated first."
        )
    if not sources:
        raise TransferError("The source is empty. Pass a Function, or a tuple of them.")


def _shape(field: Any) -> tuple[int, ...] | None:
    if isinstance(field, Function | Cofunction) and len(field.subfunctions) == 1:
        return field.function_space().value_shape
    return None


def is_velocity(field: Any) -> bool:
    shape = _shape(field)
    return shape is not None and shape == ((3,) if is_on_sphere(mesh_of(field)) else (2,))


def _is_flow(field: Any) -> bool:
    return is_velocity(field) or (_shape(field) == (3,) and is_layered(field))


def is_state(fields: Sequence[Any]) -> bool:
    """Whether the fields start with a velocity and an elevation."""
    if len(fields) < 2 or _shape(fields[1]) != ():
        return False
    return _is_flow(fields[0]) and not is_layered(fields[1])


def check_active(fields: Sequence[Any], count: int) -> None:
    if count > len(fields):
        raise TransferError(
            f"active_fields is {count}, and there are {len(fields)} fields that vary in space. "
            "Count the velocities and the scalars that make the pressure, and list those first."
        )
    for field in fields[:count]:
        if not (_is_flow(field) or _shape(field) == ()):
            raise TransferError(
                f"'{field.name()}' is among the {count} active fields, but is neither a velocity "
                "nor a scalar. List it after them."
            )


def check_roles(fields: Sequence[Any], user: str) -> None:
    if is_state(fields):
        if not isinstance(fields, Fields) and common_plan(fields[:2]) is None:
            raise TransferError(f"{user} got u and eta on different meshes. Pass one state.")
        return
    if len(fields) < 2:
        raise TransferError(
            f"{user} needs velocity and elevation together. Pass (u, eta) or their mixed "
            "Function, or move a lone field with 'galerkin'."
        )
    if is_state(fields[1::-1]):
        raise TransferError(f"{user} got the elevation first. Swap the fields: (u, eta).")
    if _is_flow(fields[0]) and _shape(fields[1]) == ():
        raise TransferError(
            f"{user} needs the elevation second, and '{fields[1].name()}' varies with height. "
            "Pass (u, eta, ...), with eta on the base mesh: zero, if the model has none."
        )
    raise TransferError(
        f"{user} needs a 2D vector Function and then a scalar one. Pass (u, eta), and any other "
        "fields after them."
    )


def check_one_layer(u: Function, eta: Function, user: str) -> None:
    check_roles([u, eta], user)
    if extruded_mesh([u, eta]):
        raise TransferError(f"{user} measures one layer. Pass u and eta on the base mesh.")
