"""Firedrake's own projection and interpolation, for what the strategies do not take."""

from __future__ import annotations

from typing import Any

from firedrake import Cofunction, Function, FunctionSpace, TestFunction, assemble, dx, inner
from firedrake.mesh import MeshGeometry

from ..arguments.targets import make_targets
from ..errors import TransferError
from ..fem.fields import Field, coefficients, parts, primal_space, store


def by_firedrake(
    source: Field, target: Any, method: str, bounded: bool = False, **keywords: Any
) -> Field:
    """The target is a mesh, a space, or a field to fill. A Cofunction gets the transpose."""
    if isinstance(target, MeshGeometry):
        target = FunctionSpace(target, source.ufl_element().reconstruct(cell=target.ufl_cell()))
    (target,) = make_targets([source], target)
    for old, new in zip(parts([source]), parts([target]), strict=True):
        if primal_space(old) == primal_space(new) and not keywords:
            new.assign(old)
        elif method == "interpolate":
            new.interpolate(old, **keywords)
        elif isinstance(old, Function):
            _project(old, new, bounded, keywords)
        else:
            _project_back(old, new, bounded, keywords)
    return target


def _project(old: Function, new: Function, lumped: bool, keywords: dict[str, Any]) -> None:
    masses = _lumped_masses(new.function_space()) if lumped else None
    new.project(old, **keywords)
    if masses is not None:
        store(new, coefficients(_load(new)) / masses)


def _project_back(old: Cofunction, new: Cofunction, lumped: bool, keywords: dict[str, Any]) -> None:
    if lumped:
        density = Function(primal_space(old))
        store(density, coefficients(old) / _lumped_masses(primal_space(old)))
    else:
        density = old.riesz_representation()
    new.assign(_load(Function(primal_space(new)).project(density, **keywords)))


def _lumped_masses(space: Any) -> Any:
    element = space.ufl_element()
    if (element.family(), element.degree()) != ("Lagrange", 1):
        raise TransferError(
            f"Here bounded=True lumps the mass matrix, which does not suit {element}. Use CG1."
        )
    return coefficients(_load(Function(space).assign(1)))


def _load(field: Function) -> Cofunction:
    return assemble(inner(field, TestFunction(field.function_space())) * dx)
