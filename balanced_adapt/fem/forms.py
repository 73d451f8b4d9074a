"""PETSc matrices from UFL forms."""

from __future__ import annotations

from typing import Any

import numpy as np
from firedrake import assemble
from firedrake.petsc import PETSc


def matrix_of(form: Any) -> PETSc.Mat:
    return assemble(form, mat_type="aij").petscmat


def inverted_by_cell(matrix: PETSc.Mat, space: Any) -> PETSc.Mat:
    """The inverse of a matrix that has one dense block for each cell."""
    size = space.cell_node_map().arity * space.block_size
    rows, columns, values = matrix.getValuesCSR()
    inverse = np.linalg.inv(values.reshape(-1, size, size)).ravel()
    return PETSc.Mat().createAIJ(
        matrix.getSizes(), matrix.getBlockSize(), csr=(rows, columns, inverse), comm=matrix.comm
    )
