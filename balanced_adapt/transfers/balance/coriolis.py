"""The Coriolis operator on one mesh."""

import numpy as np
from ufl.core.expr import Expr

from balanced_adapt.base.arguments.parameters import Parameter, on_mesh
from balanced_adapt.base.arrays.steps import Values, einsum
from balanced_adapt.base.fem.calculus import inverses
from balanced_adapt.base.fem.cells import Cells, weighted_means
from balanced_adapt.base.fem.variables import fingerprint
from balanced_adapt.base.geometry import reference
from balanced_adapt.base.parallel import extremes, refuse_if


def means_of_f(cells: Cells, f: Expr, degree: int) -> np.ndarray:
    """Its `weighted_means`, which a mesh needs as a target, in the model, and then as a donor."""
    marks = degree, fingerprint(f)
    means = cells.latest(Coriolis, marks, lambda: weighted_means(cells, f, degree))
    refuse_if(
        cells.comm,
        not np.isfinite(means).all(),
        "f is NaN or infinite on part of a mesh. Give values that are finite everywhere.",
    )
    return means


class Coriolis:
    """u -> L (z x u), where L u is f u projected in each cell onto the degree of u.

    That is the term which a Galerkin model assembles, so its balance is kept exactly.
    """

    def __init__(self, cells: Cells, f: Parameter, degree: int) -> None:
        self._degree, self._count, self._perpendicular = degree, cells.count, cells.perpendicular
        value = on_mesh("f", f, cells.mesh())
        self._uniform = value if isinstance(value, float) else None
        if self._uniform is not None:
            self.low = self.high = np.full(1, self._uniform)
            self.range = self._uniform, self._uniform
            return
        means = means_of_f(cells, value, 2 * degree)
        basis = reference.basis(degree, reference.lattice(2 * degree))
        table = np.einsum("ik,km,jm->ijm", reference.inverse_mass(degree), basis, basis)
        self._matrices = np.tensordot(table, means, 1)
        at_nodes = self._matrices.sum(axis=1)
        self.low, self.high = at_nodes.min(axis=0), at_nodes.max(axis=0)
        self.range = extremes(cells.comm, at_nodes)

    def __call__(self, u: Values) -> Values:
        if self._uniform is not None:
            return self._uniform * self._perpendicular(u)
        return einsum("ijc,djc->dic", self._matrices, self._perpendicular(u))

    def matrices(self) -> np.ndarray:
        """L in each of the cells: (cells, nodes, nodes)."""
        if self._uniform is None:
            return np.moveaxis(self._matrices, -1, 0)
        return np.tile(
            self._uniform * np.eye(len(reference.lattice(self._degree))), (self._count, 1, 1)
        )

    def solve(self, acceleration: Values, where: np.ndarray | None = None) -> Values:
        """The velocity with this acceleration. Only cells in ``where`` need an invertible L."""
        if self._uniform is not None:
            return -1 / (self._uniform or 1.0) * self._perpendicular(acceleration)
        matrices = self._matrices
        if where is not None:
            matrices = np.where(where, matrices, np.eye(len(matrices))[..., None])
        return einsum("ijc,djc->dic", -inverses(matrices), self._perpendicular(acceleration))

    @property
    def smallest(self) -> np.ndarray:
        """The least |f| in each cell, which is zero where f changes sign."""
        return np.maximum(0, np.maximum(self.low, -self.high))

    def trust(self, f_min: float | None) -> np.ndarray | None:
        """In each cell, a weight that goes from 0 at ``f_min`` to 1 at twice that.

        None means full trust everywhere. Unless ``f_min`` is given, only a mesh that comes near
        the equator gives up exact balance, and there it is a tenth of the largest |f|.
        """
        low, high = self.range
        least, largest = max(0.0, low, -high), max(abs(low), abs(high))
        if f_min is None:
            f_min = 0.1 * largest if least < 0.02 * largest else 0.0
        if least > 2 * f_min:
            return None
        if f_min == 0:
            return 1.0 * (self.smallest > 0)
        return np.clip(self.smallest / f_min - 1, 0, 1)
