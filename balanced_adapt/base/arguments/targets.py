"""The many forms of a target, reduced to fields that match the sources."""

from collections.abc import Sequence
from typing import Any

from firedrake import Cofunction, Function, FunctionSpace, MixedFunctionSpace
from firedrake.mesh import MeshGeometry
from ufl import AbstractDomain
from ufl.duals import is_primal

from ..errors import TransferError
from ..fem.cells import check_kind
from ..fem.extrusion import is_extruded, is_layered, plan_of
from ..fem.fields import AnySpace, Field, components, is_real, listed, mesh_of, parts, parts_of


def make_targets(sources: Sequence[Field], target: Any) -> list[Field]:
    """The fields to fill: those given, or new ones that take their names from the sources."""
    kind = Cofunction if isinstance(sources[0], Cofunction) else Function
    if isinstance(target, AbstractDomain):
        given = [_space_like(source, target) for source in sources]
    else:
        given = listed(target)
    targets, created = [], []
    for each in given:
        if isinstance(each, AnySpace):
            primal = each if is_primal(each) else each.dual()
            each = Function(primal) if kind is Function else Cofunction(primal.dual())
            created += [each, *parts_of(each)]
        elif not isinstance(each, kind):
            raise TransferError(
                f"The target is of type {type(each).__name__}. Pass a mesh, function spaces, or "
                f"{kind.__name__}s to fill."
            )
        targets.append(each)
    old, new = parts(sources), parts(targets)
    if len(old) != len(new):
        raise TransferError(
            f"The source has {len(old)} fields but the target has {len(new)}. Give one "
            "space for each field, or pass the new mesh as the target."
        )
    pairs = list(zip(old, new, strict=True))
    if len(sources) == len(targets):
        pairs += zip(sources, targets, strict=True)
    for source, field in pairs:
        if any(field is each for each in created):
            field.rename(source.name())
    return targets


def _space_like(source: Field, mesh: MeshGeometry) -> Any:
    check_kind(plan := plan_of(mesh))
    if not is_extruded(mesh_of(source)):
        mesh = plan
    elif not is_extruded(mesh):
        check_kind(plan_of(mesh_of(source)))
        raise TransferError(
            f"'{source.name()}' lies on an extruded mesh, and the target is 2D. Extrude the target."
        )
    spaces = [FunctionSpace(mesh, part.ufl_element()) for part in parts_of(source)]
    return MixedFunctionSpace(spaces) if source.ufl_element().family() == "Mixed" else spaces[0]


def check_match(sources: Sequence[Field], targets: Sequence[Field]) -> None:
    for index, (source, target) in enumerate(zip(sources, targets, strict=True)):
        shapes = [field.function_space().value_shape for field in (source, target)]
        alike = components(source) == components(target) or len(shapes[0]) < 2
        if shapes[0] != shapes[1] or is_real(source) != is_real(target) or not alike:
            raise TransferError(
                f"Field {index} has shape {shapes[0]} in {source.ufl_element()}, but its target "
                f"has shape {shapes[1]} in {target.ufl_element()}. List the targets in the order "
                "of the sources, each with the same components."
            )
        if is_layered(source) != is_layered(target):
            check_kind(plan_of(mesh_of(target if is_layered(source) else source)))
            raise TransferError(
                f"Of field {index} and its target, one varies with height and the other does "
                "not. Put both on extruded meshes, or both on 2D ones."
            )
