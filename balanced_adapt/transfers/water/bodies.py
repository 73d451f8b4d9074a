"""The bodies of water that two meshes share, and how to give each its volume back."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from firedrake import Function

from balanced_adapt.base.arrays.steps import Values, steps
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.basins import Basins
from balanced_adapt.base.fem.boundary import require_open_tags
from balanced_adapt.base.fem.calculus import ratio
from balanced_adapt.base.geometry import reference
from balanced_adapt.base.geometry.triangulation import linked_groups

from ..supermesh.supermesh import Supermesh

_NEWTON_STEPS = 50


class WaterBodies:
    """Side 0 is the donor, and side 1 the target. Every method is collective."""

    def __init__(self, supermesh: Supermesh, continuous: bool) -> None:
        self._cells, self._comm = (supermesh.donor, supermesh.target), supermesh.comm
        self._basins = [Basins.of(each, continuous) for each in self._cells]
        self.count, *self.of_cells = _matched_basins(supermesh, *self._basins)

    @classmethod
    def of(cls, supermesh: Supermesh, continuous: bool = True) -> WaterBodies:
        return supermesh.derived((cls, continuous), lambda: cls(supermesh, continuous))

    def totals(self, side: int, values: np.ndarray) -> np.ndarray:
        """For each body, the sum of all the values in its cells."""
        return self.sums(np.atleast_2d(values).sum(axis=0), self.of_cells[side])

    def sums(self, values: np.ndarray, bodies: np.ndarray) -> np.ndarray:
        """Along the last axis, on which each entry lies in one of these bodies."""
        if self.count > 1:
            values = values[..., np.argsort(bodies, kind="stable")]
        groups = np.split(values, np.bincount(bodies, minlength=self.count).cumsum()[:-1], axis=-1)
        # NumPy's sums round far less than bincount's.
        return self._comm.allreduce(np.stack([x.sum(axis=-1, dtype=float) for x in groups], -1))

    def shortfall(self, old: Values, new: Values, of_mean: bool) -> Values:
        """The constant in each body that gives the new scalar the old one's integral or mean."""
        before, after = (
            cells.weights(reference.degree_of(values.shape[0]))
            for cells, values in zip(self._cells, (old, new), strict=True)
        )
        areas, (was, now) = self.totals(1, after), self.of_cells
        if of_mean:
            before = before * ratio(areas, self.totals(0, before))[was]

        def forward(x: list[np.ndarray]) -> list[np.ndarray]:
            missing = self.totals(0, before * x[0]) - self.totals(1, after * x[1])
            return [ratio(missing, areas)[None, now]]

        def backward(y: list[np.ndarray]) -> list[np.ndarray]:
            means = ratio(self.totals(1, y[0]), areas)
            return [before * means[was], -after * means[now]]

        return steps(forward, backward, [old, new])[0]

    def restore_volume(
        self,
        elevation: Function,
        open_tags: tuple[int, ...],
        before: np.ndarray,
        measure: Callable[[], tuple[np.ndarray, np.ndarray]],
    ) -> None:
        """Shift the target's elevation in each closed basin, until it holds the water that it had.

        ``before`` is the water in each of the donor's cells. ``measure`` gives that in each of the
        target's, and how fast it grows with the level.
        """
        require_open_tags(self._cells, open_tags)
        cells, wanted = self._cells[1], self.totals(0, before)
        openings = sum(self.totals(i, ~self._basins[i].are_closed(open_tags)) for i in (0, 1))
        rounding = 1e-13 * self.totals(0, abs(before))
        for _ in range(_NEWTON_STEPS):
            held, wet = (self.totals(1, each) for each in measure())
            missing = (wanted - held) * (openings == 0) * (wet > 0)
            if (abs(missing) <= rounding).all():
                return
            cells.write(elevation, cells.read(elevation) + ratio(missing, wet)[self.of_cells[1]])
        raise TransferError(
            "No level gives a basin the water that it had. Check that both beds are of one sea."
        )


def _matched_basins(supermesh: Supermesh, *basins: Basins) -> tuple[int, np.ndarray, np.ndarray]:
    """Count the bodies of water, and find each cell's on both meshes.

    Each basin goes with the one that it most overlaps, so basins may split or merge.
    """
    (old_count, old), (new_count, new) = ((each.count, each.of_cells) for each in basins)
    if old_count == new_count == 1:
        return 1, old, new
    beneath = supermesh.collocate(1.0 * old[None], reference.lattice(0))[0].round().astype(int)
    shared = np.bincount(beneath * new_count + new, supermesh.target.area, old_count * new_count)
    shared = supermesh.comm.allreduce(shared).reshape(old_count, new_count)
    most = (shared == shared.max(axis=0)) | (shared == shared.max(axis=1, keepdims=True))
    olds, news = np.nonzero(most & (shared > 0))
    labels = linked_groups(olds, old_count + news, old_count + new_count)
    return int(labels.max()) + 1, labels[old], labels[old_count + new]
