"""The storage of Firedrake's functions.

Coefficients are shaped (..., unknowns), the transpose of Firedrake's own arrays.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometryBase
from firedrake.mesh import MeshGeometry

from ..parallel import refuse_if

AnySpace = WithGeometryBase
"""The class of Firedrake's function spaces, primal or dual."""


def mesh_of(field: Any) -> MeshGeometry:
    """The mesh of a function, plain or mixed."""
    return field.subfunctions[0].function_space().mesh()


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
