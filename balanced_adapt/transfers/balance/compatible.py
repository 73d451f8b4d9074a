"""Linear shallow water as a model with an H(div) velocity and a DG elevation has it.

docs/method.md says how a transfer uses this. Velocities are local coefficients, and scalars are
cell values. P projects onto the velocities that cross no wall.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from balanced_adapt.base.arguments.parameters import Parameter, on_mesh
from balanced_adapt.base.arrays.derived import Derived
from balanced_adapt.base.arrays.numbering import DROP, KEEP, Numbering
from balanced_adapt.base.arrays.steps import Later, Values, plain, step
from balanced_adapt.base.fem.basins import Basins
from balanced_adapt.base.fem.boundary import Boundary
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.spaces import FluxRule, FluxSpace, Space
from balanced_adapt.base.geometry import reference
from balanced_adapt.base.parallel import offsets
from balanced_adapt.base.solvers.hybrid import HYBRID_TOLERANCE, HybridPoisson, conjugate_gradients

from ..supermesh.supermesh import Projector
from .coriolis import means_of_f
from .helmholtz import open_fates

_SOLVES = 10  # with the mass matrix, in one transfer
# Over the area of a cell. A Laplacian that was kept on all scales would let noise grow.
_SCREENING = 2.0
_ANTICLOCKWISE = np.array([1, -1, 1])  # which way each side runs


class Compatible(Derived):
    """On one mesh. Every method is collective."""

    def __init__(self, cells: Cells, space: FluxSpace, open_tags: tuple[int, ...]) -> None:
        self._cells, self._space, self._tags = cells.borrowed(), space, open_tags
        self._degree, self._basins = space.degree - 1, Basins.of(cells, continuous=False)
        # The rates are small differences of large terms, so the depth needs a finer rule.
        self._rule = FluxRule(space, *reference.quadrature(2 * space.degree + 3))
        slopes = (reference.derivative(space.degree) @ space.table).sum(axis=0)
        self._divergence = reference.mass(self._degree, self._degree) @ slopes / 2
        # Each basis function's outflow, weighed by each linear one.
        inside = (space.table.mT @ reference.mass(space.degree, 0) @ reference.derivative(1)).sum(0)
        self._fluxes = reference.snap((slopes.T @ reference.mass(self._degree, 1) + inside) / 2)

        boundary = Boundary.of(cells)
        is_open = boundary.tagged(*open_tags)
        self._is_open, self._is_wall = np.zeros((2, *space.numbering.ids.shape), bool)
        for marks, edges in ((self._is_open, is_open), (self._is_wall, ~is_open)):
            marks[space.on_sides[boundary.sides[edges]].T, boundary.cells[edges]] = True
        self._has_walls = bool(cells.comm.allreduce(int(self._is_wall.any())))
        self._free = space.numbering.regrouped(self._fates(self._is_wall))
        self._mass = self._rule.mass_solver(self._free)
        self._mass.expect(_SOLVES)
        self._fit = self._mass if cells.degree == 1 else space.rule.mass_solver(self._free)

    def projected(self, vectors: Values) -> Values:
        """P of cell values."""
        return self._free.gather(self._fit(self._free.add(self._space.load(vectors))))

    def leak(self, u: Values) -> Values | None:
        """u - P u, unless that is nothing. A model whose walls are weak has such a part."""
        crosses = u is not plain(u) or u[self._is_wall].any()
        if not (self._has_walls and self._cells.comm.allreduce(int(crosses))):
            return None
        return u - self._solved(self._rule.load(self._rule.vectors(u)))

    def divergent_part(self, u: Values) -> Values:
        """The gradient that has the divergence of u."""
        return self._gradient(self._potential(-self._outflow(u)))

    def rate(self, u: Values, depth: np.ndarray) -> Values:
        """-div P(H u), at which the elevation changes."""
        return self._values(self._inflow(u, self._at_points(depth)))

    def with_rate(self, u: Values, depth: np.ndarray, rate: Values) -> Values:
        """u plus the gradient that gives it this `rate`, which is the change of least energy."""
        cells, thickness = self._cells, self._at_points(depth)
        missing, mean = self._load(rate) - self._inflow(u, thickness), cells.mean(depth)
        if not cells.comm.allreduce(int((abs(depth / mean - 1) > 1e-13).any())):
            return u + self._gradient(self._potential(missing * (1 / mean)))
        solve = partial(
            conjugate_gradients,
            cells.comm,
            lambda x: self._inflow(self._gradient(x), thickness),
            self._new_poisson(1 / np.maximum(thickness, 0.1 * thickness.mean(axis=0))),
            tolerance=10 * HYBRID_TOLERANCE,
        )
        return u + self._gradient(step(solve, solve, self._solvable(missing)))

    def balanced_elevation(self, u: Values, f: Parameter, g: float) -> Values:
        """The one, of zero mean, for which P(f z x u + g grad eta) has no divergence."""
        force = self._solved(self._coriolis(u, f) * self._space.senses)
        elevation = self._potential(self._outflow(force) * (1 / g))
        return elevation - self._basins.mean(elevation)

    def laplacian(self, scalar: Values) -> Values:
        return self._values(self._outflow(self._gradient(scalar)))

    def with_laplacian(self, scalar: Values, laplacian: Values) -> Values:
        """The scalar, changed on the scale of the cells so that it nearly has this `laplacian`."""
        load = self._solvable(self._load(self.laplacian(scalar) - laplacian))
        change = step(self._screened, self._screened, load)
        return scalar + change - self._basins.mean(change)

    @cached_property
    def _screened(self) -> HybridPoisson:
        return self._new_poisson(1.0, _SCREENING)

    @cached_property
    def _poisson(self) -> HybridPoisson:
        return self._new_poisson(1.0)

    def _coriolis(self, u: Values, f: Parameter) -> Values:
        """The load of f z x u but for each cell's sense. The shape of a cell does not enter."""
        rule, cells, degree = self._rule, self._cells, 2 * self._space.degree
        if not isinstance(value := on_mesh("f", f, cells.mesh()), float):
            value = self._at_points(
                reference.inverse_mass(degree) @ means_of_f(cells, value, degree)
            )
        (x, y), weights = rule.basis, value * rule.weights / 2

        def turned(local: np.ndarray) -> np.ndarray:
            return y.T @ (weights * (x @ local)) - x.T @ (weights * (y @ local))

        return step(turned, lambda seed: -turned(seed), u)

    def _at_points(self, values: np.ndarray) -> np.ndarray:
        return reference.basis(reference.degree_of(len(values)), self._rule.points).T @ values

    def _solved(self, load: Values) -> Values:
        return self._free.gather(self._mass(self._free.add(load)))

    def _gradient(self, scalar: Values) -> Values:
        return self._solved((self._divergence.T @ scalar) * -self._space.senses)

    def _outflow(self, u: Values) -> Values:
        """The load of div u."""
        return (self._divergence @ u) * self._space.senses

    def _inflow(self, u: Values, thickness: np.ndarray) -> Values:
        return -self._outflow(self._solved(self._rule.load(self._rule.vectors(u) * thickness)))

    def _values(self, load: Values) -> Values:
        return (reference.inverse_mass(self._degree) @ load) * (1 / self._cells.area)

    def _load(self, values: Values) -> Values:
        return self._cells.load(values, self._degree)

    def _solvable(self, load: Values) -> Values:
        """Without what would fill a closed basin, as no flow could."""
        mean = self._basins.mean(self._values(load)) * self._basins.are_closed(self._tags)
        return load - self._load(mean)

    def _potential(self, load: Values) -> Values:
        """The p for which this is the load of -div grad p. It is zero on open boundaries."""
        return step(self._poisson, self._poisson, self._solvable(load))

    def _fates(self, dropped: np.ndarray) -> np.ndarray:
        return np.where(self._space.numbering.add(1.0 * dropped) > 0, DROP, KEEP)

    def _new_poisson(self, resistance: np.ndarray | float, screening: float = 0.0) -> HybridPoisson:
        cells, space, tags = self._cells, self._space, self._tags
        crossing, is_dropped = space.on_sides.ravel(), self._is_open.copy()
        is_dropped[np.setdiff1d(np.arange(len(is_dropped)), crossing)] = True
        kept = space.numbering.regrouped(self._fates(is_dropped))
        signs = np.repeat(_ANTICLOCKWISE, space.on_sides.shape[1])[:, None]
        table, (weights, tables) = signs * self._fluxes[crossing], self._rule.mass(resistance)

        mass = reference.mass(self._degree, self._degree)
        if screening:
            reactions = screening * mass
        else:  # this makes the potential sum to zero in one cell of each closed basin
            numbers = offsets(cells.comm, cells.count)[cells.comm.rank] + np.arange(cells.count)
            is_first = self._basins.is_least(numbers[None])[0]
            reactions = (is_first & self._basins.are_closed(tags))[:, None, None]

        def coarse() -> tuple[Numbering, np.ndarray]:
            return cells.continuous(1).numbering.regrouped(open_fates(cells, tags, 1)), table

        return HybridPoisson(
            Numbering(cells.comm, kept.ids[crossing], kept.size),
            np.tensordot(weights.T, tables, 1),
            self._divergence,
            signs * np.eye(len(is_dropped))[crossing],
            reactions,
            coarse,
            cells.has_slivers,
        )


@dataclass
class CompatibleTransfer:
    """One transfer. It never divides by f, and so has none of a `Pair`'s potentials."""

    project: Projector
    old: FluxSpace
    new: FluxSpace
    open_tags: tuple[int, ...]
    f: Parameter
    g: float

    @staticmethod
    def supports(u: Space, eta: Space) -> bool:
        return isinstance(u, FluxSpace) and not eta.continuous and u.degree == eta.degree + 1

    def move_state(
        self, unknowns: Values, elevation: Values, depth: np.ndarray, new_depth: Later
    ) -> tuple[Later, Later]:
        """The velocity's unknowns and the elevation's cell values, on the target."""
        flow = self.old.numbering.gather(unknowns)
        new_flow = self._move_flow(flow, depth, new_depth)

        # The part of the elevation that balances the flow is made afresh. The rest keeps its
        # Laplacian, which is the rate at which the flow's divergence changes.
        old, new = self._operators(())
        rest = elevation - old.balanced_elevation(flow, self.f, self.g)
        moved = (self.project(each, self.new.degree - 1) for each in (rest, old.laplacian(rest)))
        new_elevation = Later(new.with_laplacian, *moved)
        new_elevation += Later(new.balanced_elevation, new_flow, self.f, self.g)
        return Later(self.new.numbering.pick, new_flow), new_elevation

    def _move_flow(self, flow: Values, depth: np.ndarray, new_depth: Later) -> Later:
        old, new = self._operators(self.open_tags)
        rate = self.project(old.rate(flow, depth), self.new.degree - 1)

        def moved(part: Values) -> Later:
            return self.project(self.old.values(part), self.new.degree)

        # Projecting the flow without its divergent part keeps the vorticity weakly.
        leak = old.leak(flow)
        flow = flow if leak is None else flow - leak
        new_flow = Later(new.projected, moved(flow - old.divergent_part(flow)))
        if leak is not None:
            new_flow += Later(self.new.numbering.gather, Later(self.new.project, moved(leak)))
        return Later(new.with_rate, new_flow, new_depth, rate)

    def _operators(self, open_tags: tuple[int, ...]) -> tuple[Compatible, Compatible]:
        return (
            Compatible.of(self.project.donor, self.old, open_tags),
            Compatible.of(self.project.target, self.new, open_tags),
        )
