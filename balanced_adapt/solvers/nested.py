"""Conjugate gradients for an operator that holds solves of its own."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from ..errors import TransferError

_Operator = Callable[[np.ndarray], np.ndarray]
_MOST_STEPS = 200


def conjugate_gradients(
    comm: MPI.Comm, operator: _Operator, inverse: _Operator, load: np.ndarray, tolerance: float
) -> np.ndarray:
    """``inverse`` is nearly that of the operator. The tolerance is relative, in the energy norm."""

    def product(first: np.ndarray, second: np.ndarray) -> float:
        return comm.allreduce(np.vdot(first, second))

    result, direction = np.zeros(load.shape), inverse(load)
    first = size = product(load, direction)
    for _ in range(_MOST_STEPS):
        if size <= tolerance**2 * abs(first):
            return result
        image = operator(direction)
        length = size / product(direction, image)
        result, load = result + length * direction, load - length * image
        before, size = size, product(load, descent := inverse(load))
        direction = descent + size / before * direction
    raise TransferError(
        "The solve for the velocity did not converge. Smooth the depth, or use 'galerkin'."
    )
