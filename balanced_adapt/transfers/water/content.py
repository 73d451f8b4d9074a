"""The integral of a field over an extruded mesh, in each body of water."""

import numpy as np
from firedrake import Function

from balanced_adapt.base.arrays.steps import Values, steps
from balanced_adapt.base.fem.calculus import ratio
from balanced_adapt.base.fem.fields import coefficients, store
from balanced_adapt.base.fem.layers import Levels
from balanced_adapt.base.geometry import reference

from ..supermesh.bounds import Limiter, range_of, spread
from ..supermesh.supermesh import Supermesh
from .bodies import WaterBodies


class Content:
    """For one field's spaces on both meshes. Every method is collective."""

    def __init__(self, supermesh: Supermesh, old: Levels, new: Levels) -> None:
        water, self._levels = WaterBodies.of(supermesh), (old, new)
        self._totals, self._cell_bodies = water.sums, water.of_cells
        self._weights = old.weights(), new.weights()
        self._bodies = [
            nodes.pick(np.broadcast_to(1.0 * bodies, nodes.ids.shape)).astype(int)
            for nodes, bodies in zip(
                (old.space.numbering, new.space.numbering), self._cell_bodies, strict=True
            )
        ]
        volumes = self._totals(self._weights[1].sum(axis=0), self._bodies[1])
        self._per_volume = ratio(1, volumes)

    def kept(self, old: Values, new: Values) -> Values:
        """The new stack, plus the constant that gives it the old one's content.

        A constant adds no pressure gradient, and is zero for a uniform field if volume is kept.
        """

        def forward(stacks: list[np.ndarray]) -> list[np.ndarray]:
            missing = self._of(0, stacks[0]) - self._of(1, stacks[1])
            return [stacks[1] + (missing * self._per_volume)[..., None, self._bodies[1]]]

        def backward(seeds: list[np.ndarray]) -> list[np.ndarray]:
            shares = self._totals(seeds[0].sum(axis=-2), self._bodies[1]) * self._per_volume
            old, new = (self._weights[i] * shares[..., None, self._bodies[i]] for i in (0, 1))
            return [old, seeds[0] - new]

        return steps(forward, backward, [old, new])[0]

    def restore_mean(self, source: Function, target: Function) -> None:
        """Give the target the source's mean. It then has the same content if volume is kept."""
        old, new = self._levels
        volumes = self._totals(self._weights[0].sum(axis=0), self._bodies[0]) * self._per_volume
        scaled = old.stack(coefficients(source)) / np.where(volumes, volumes, 1)[self._bodies[0]]
        store(target, new.unstack(self.kept(scaled, new.stack(coefficients(target)))))

    def limit(self, source: Function, target: Function) -> None:
        """Bring each component of the target inside the source's range, and keep its content."""
        (old, new), bodies = self._levels, self._cell_bodies[1]
        cells = new.layers.cells
        lows, highs = range_of(old.space, old.stack(coefficients(source)))
        limiter = Limiter(cells, target)
        from_nodes = np.linalg.inv(limiter.to_nodes)
        loads = cells.load(new.layers.thicknesses, new.space.degree)
        loads = from_nodes.T @ np.tensordot(new.means.T, loads, 1)

        def totals(values: np.ndarray) -> np.ndarray:
            return self._totals(np.einsum("lnc,lnc->c", loads, values), bodies)

        values = limiter.to_nodes @ new.read(target)
        for each in np.ndindex(values.shape[:-3]):
            low, high, wanted = lows[each].min(), highs[each].max(), totals(values[each])
            # Each level keeps its own integral. That leaves out only how thickness varies nearby.
            limited = np.array([limiter(level, low, high) for level in values[each]])
            values[each] = spread(limited, wanted, totals, bodies, low, high)
        new.write(target, reference.snap(from_nodes) @ values)

    def _of(self, side: int, stack: np.ndarray) -> np.ndarray:
        columns = np.einsum("...ln,ln->...n", stack, self._weights[side])
        return self._totals(columns, self._bodies[side])
