"""The Poisson problem for a discontinuous potential whose gradient lies in H(div).

The gradient and the potential are eliminated in each cell, which leaves a symmetric positive
definite system for the potential's values along the edges.
"""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..arrays.numbering import Numbering
from ..errors import TransferError
from .assembly import assemble_cells, prolongation
from .solver import EllipticSolver

HYBRID_TOLERANCE = 1e-11
_Operator = Callable[[np.ndarray], np.ndarray]
_MOST_STEPS = 200


class HybridPoisson:
    """Solves (D M⁻¹ Dᵀ + R) p = load, for cell matrices M and D that are joined along the edges.

    :param divergence: D, the same for all cells.
    :param outflows: takes a cell's coefficients to its outflows, one for each of its ``edges``.
    :param reactions: R, for each cell or for all.
    :param coarse: the vertices, and the table that embeds their functions in those of the edges.
    """

    def __init__(
        self,
        edges: Numbering,
        masses: np.ndarray,
        divergence: np.ndarray,
        outflows: np.ndarray,
        reactions: np.ndarray,
        coarse: Callable[[], tuple[Numbering, np.ndarray]],
        slivers: bool,
    ) -> None:
        both, count = np.vstack([divergence, outflows]), len(divergence)
        blocks = both @ np.linalg.solve(masses, both.T)
        inner, across = blocks[:, :count, :count], blocks[:, :count, count:]
        self._edges, self._inverse = edges, np.linalg.inv(inner + reactions)
        self._lift = self._inverse @ across
        matrices = blocks[:, count:, count:] - across.mT @ self._lift

        def coarse_level() -> tuple[PETSc.Mat, PETSc.Mat]:
            vertices, table = coarse()
            embedding = prolongation(vertices, edges, table)
            return assemble_cells(vertices, table.T @ matrices @ table), embedding

        self._solver = EllipticSolver(
            edges, lambda: assemble_cells(edges, matrices), coarse_level, HYBRID_TOLERANCE, slivers
        )

    def __call__(self, load: np.ndarray) -> np.ndarray:
        """Both are shaped (nodes, cells)."""
        traces = self._solver(self._edges.add(np.einsum("cne,nc->ec", self._lift, load)))
        result = np.einsum("cne,ec->nc", self._lift, self._edges.gather(traces))
        return result + np.einsum("cnm,mc->nc", self._inverse, load)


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
