"""The storage of Firedrake's functions.

Coefficients are shaped (..., unknowns), the transpose of Firedrake's own arrays.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from firedrake import Cofunction, Function
from firedrake.functionspaceimpl import WithGeometryBase
from firedrake.mesh import MeshGeometry

from ..parallel import refuse_if

Field: TypeAlias = Function | Cofunction
AnySpace = WithGeometryBase
"""The class of Firedrake's function spaces, primal or dual."""


def mesh_of(field: Any) -> MeshGeometry:
    """The mesh of a function, plain or mixed."""
    return field.subfunctions[0].function_space().mesh()


def is_on_sphere(mesh: MeshGeometry) -> bool:
    """Whether it is a surface in 3D. `Cells` refuses any but a sphere."""
    return (mesh.topological_dimension, mesh.geometric_dimension) == (2, 3)


def coefficients(function: Function) -> np.ndarray:
    """The coefficients that this rank owns. Not a copy."""
    return function.dat.data_ro.T


def store(function: Function, unknowns: np.ndarray) -> None:
    function.dat.data_wo[...] = unknowns.T


def components(function: Function) -> int:
    """How many numbers each node holds. A symmetric tensor has fewer than its shape says."""
    return function.dat.cdim


def check_finite(fields: Sequence[Any], whose: str, remedy: str) -> None:
    for field in fields:
        refuse_if(
            mesh_of(field).comm,
            not np.isfinite(coefficients(field)).all(),
            f"{whose} has NaN or infinite values in '{field.name()}'. {remedy}",
        )


def listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, tuple | list) else [value]


def parts(fields: Sequence[Field]) -> list[Field]:
    """The fields, with each mixed one replaced by its parts."""
    return [part for field in fields for part in parts_of(field)]


def parts_of(field: Field) -> Sequence[Field]:
    mixed = field.ufl_element().family() == "Mixed"
    return field.subfunctions if mixed else [field]


def primal_space(field: Field) -> Any:
    space = field.function_space()
    return space.dual() if isinstance(field, Cofunction) else space


def is_real(field: Field) -> bool:
    """Whether the field is one number for the whole mesh."""
    return field.ufl_element().family() == "Real"
