"""What a parameter depends on that can change in place."""

from typing import Any, TypeAlias

import numpy as np
from firedrake import Constant, Function
from ufl.core.expr import Expr
from ufl.corealg.traversal import pre_traversal, traverse_unique_terminals

from .extrusion import plan_of
from .fields import coefficients, is_real, mesh_of, store

Changeable: TypeAlias = Constant | Function


def variables(value: Any) -> list[Changeable]:
    """The Constants and Functions in an expression. A number has none."""
    terminals = traverse_unique_terminals(value) if isinstance(value, Expr) else ()
    return [each for each in terminals if isinstance(each, Changeable)]


def contents(variable: Changeable) -> np.ndarray:
    """A flat copy of the numbers that this rank owns."""
    return np.concatenate([each.data_ro.ravel() for each in variable.dat.split])


def put_contents(variable: Changeable, numbers: np.ndarray) -> None:
    """Undo `contents`, unseen by any tape. Call it on every rank."""
    for each in variable.dat.split:
        size = each.data_ro.size
        each.data[...], numbers = numbers[:size].reshape(each.data_ro.shape), numbers[size:]


def is_uniform(subject: Any) -> bool:
    """A `Constant`, or a `Function` that stands for one."""
    return isinstance(subject, Constant) or (isinstance(subject, Function) and is_real(subject))


def put(target: Function | Constant, source: Function | Constant) -> None:
    """Assign, also from another element, or from a file's own extrusion of the same base."""
    if is_uniform(target):
        store(target, coefficients(source).reshape(coefficients(target).shape))
    elif target.ufl_element() != source.ufl_element():
        target.interpolate(source)
    elif mesh_of(target) is not mesh_of(source) and (
        plan_of(mesh_of(target)) is plan_of(mesh_of(source))
    ):
        store(target, coefficients(source))
    else:
        target.assign(source)


def fingerprint(value: Any) -> list[Any]:
    """Two parameters with equal fingerprints have equal values on this rank."""
    return list(map(_mark, pre_traversal(value))) if isinstance(value, Expr) else [repr(value)]


def _mark(node: Expr) -> Any:
    if isinstance(node, Function):
        places = contents(mesh_of(node).coordinates)
        return node.ufl_element(), contents(node).tobytes(), places.tobytes()
    if isinstance(node, Constant):
        return contents(node).tobytes()
    return (type(node), len(node.ufl_operands)) if node.ufl_operands else repr(node)
