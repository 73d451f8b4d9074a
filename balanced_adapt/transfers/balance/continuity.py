"""The continuity equation, d eta/dt = -div(H u), as a model with a continuous elevation has it."""

from functools import partial

import numpy as np

from balanced_adapt.base.arrays.numbering import Numbering
from balanced_adapt.base.arrays.steps import Values, plain
from balanced_adapt.base.fem.basins import Basins
from balanced_adapt.base.fem.calculus import to_degree, weighted
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.geometry import reference

from .helmholtz import Potential, open_fates, zero_where_open
from .moves import fit

_CANCELLED = 1e-13
# Tighter than the other potentials': these errors reach the velocity through two more steps.
_TOLERANCE = 1e-11


class Continuity:
    """On one mesh, for an elevation of this degree. Open boundaries hold the elevation."""

    def __init__(self, cells: Cells, open_tags: tuple[int, ...], degree: int) -> None:
        self._cells, self._tags, self._degree = cells, open_tags, degree
        self._free = cells.derived((Continuity, open_tags, degree), self._free_nodes)

    def _free_nodes(self) -> Numbering:
        nodes = self._cells.continuous(self._degree).numbering
        fates = open_fates(self._cells, self._tags, self._degree)
        return nodes.regrouped(fates) if self._tags else nodes

    def rate(self, u: Values, depth: np.ndarray) -> Values:
        """The s with (s, v) = (H u, grad v)."""
        load = self._net(self._cells.gradient_load(weighted(u, depth), self._degree))
        return self._free.gather(fit(self._cells, self._free, 0.0)(self._free.add(load)))

    def divergent_part(self, u: Values) -> Values:
        """The gradient that is nearest to u."""
        cells = self._cells
        load = self._net(cells.gradient_load(u, self._degree))
        potential = self._potential(None).solve(load, _TOLERANCE * cells.norm(u))
        return to_degree(cells.gradient(potential), reference.degree_of(u.shape[-2]))

    def with_rate(self, u: Values, depth: np.ndarray, rate: Values) -> Values:
        """u plus the gradient that gives it this `rate`, which is the change of least energy."""
        cells = self._cells
        # Where the coasts differ, the rate may fill a closed basin, as no flow could.
        basins = Basins.of(cells)
        rate = rate - basins.mean(rate) * basins.are_closed(self._tags)
        # Scaled to a mean of one, a flat bed needs no solver of its own.
        mean = cells.mean(depth)
        depth, rate = depth / mean, rate * (1 / mean)
        transport = cells.gradient_load(weighted(u, depth), self._degree)
        load = self._net(cells.load(rate, self._degree) - transport)
        flat = not cells.comm.allreduce(int((abs(depth - 1) > 1e-14).any()))
        potential = self._potential(None if flat else depth).solve(load, _TOLERANCE * cells.norm(u))
        return u + to_degree(cells.gradient(potential), reference.degree_of(u.shape[-2]))

    def _potential(self, depth: np.ndarray | None) -> Potential:
        problem = self._cells, self._tags, self._degree, zero_where_open, _TOLERANCE
        if depth is None:
            return Potential.of(*problem)
        build = partial(Potential, *problem, weight=depth)
        return self._cells.latest(Continuity, (self._tags, self._degree, depth), build)

    def _net(self, load: Values) -> Values:
        """Nothing, if the cells' parts cancel to rounding. So a steady state needs no solve."""
        norm = self._norm
        cancels = load is plain(load) and norm(self._free.add(load)) <= _CANCELLED * norm(load)
        return np.zeros(load.shape) if cancels else load

    def _norm(self, values: np.ndarray) -> float:
        return float(np.sqrt(self._cells.comm.allreduce(np.vdot(values, values))))
