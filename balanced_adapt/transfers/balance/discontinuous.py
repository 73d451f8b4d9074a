"""The balanced transfer for a discontinuous elevation. docs/method.md derives it."""

from itertools import combinations_with_replacement

import numpy as np

from balanced_adapt.base.arguments.moving_field import MovingField
from balanced_adapt.base.arrays.derived import Derived
from balanced_adapt.base.arrays.numbering import DROP
from balanced_adapt.base.arrays.steps import Later, Values, einsum
from balanced_adapt.base.fem.calculus import to_degree
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.spaces import FluxSpace, Space
from balanced_adapt.base.geometry import reference
from balanced_adapt.base.solvers.assembly import assemble
from balanced_adapt.base.solvers.solver import Solver

from ..supermesh.supermesh import Projector
from .helmholtz import level_on_walls
from .moves import nearest
from .pair import Pair, Part
from .walls import WallProjection, Walls

_MIDPOINTS = reference.side_nodes(2)[:, 1]


class DiscontinuousPair(Pair):
    """A DG(n) elevation, with a velocity in DG(n), RT(n+1) or BDM(n+1)."""

    @staticmethod
    def supports(u: Space, eta: Space) -> bool:
        if isinstance(u, FluxSpace):
            return not eta.continuous and u.degree == eta.degree + 1
        return not (eta.continuous or u.continuous) and u.degree == eta.degree > 0

    def move_state(self, rotation: Values, elevation: Values) -> tuple[Later, Later]:
        old, new = self.eta.old.degree, self.eta.new.degree

        # 1. Move the velocity by its continuous potentials.
        new_rotation, potentials = self.move_by_parts(rotation, self.u)

        # 2. Take the elevation that balances them out of the elevation.
        for phi, _ in potentials:
            elevation = elevation - to_degree(phi, old) * (1 / self.g)

        # 3. Project what is left.
        new_elevation = self.project(elevation, new)

        # 4. Add the elevation that balances the moved potentials.
        for _, phi in potentials:
            new_elevation = new_elevation + Later(to_degree, phi, new) * (1 / self.g)
        return new_rotation, new_elevation

    def parts(self, u: MovingField) -> list[Part]:
        """A model that penalises jumps is steady for a continuous potential of the elevation's
        degree, and a compatible one for the highest that its velocity allows. Both must survive.
        """
        degree, move = self.eta.old.degree, self.method.move
        highest = min(space.stream_degree for each in (self.u, u) for space in (each.old, each.new))
        if not self.method.keeps_penalised_states:
            return [Part(highest, highest, move)]
        if degree == 1 and self.method.condition is level_on_walls:
            above = [Part(highest, highest, move)] if highest > 2 else []
            return [Part(2, 2, curvature_apart), *above]
        return [Part(each, each, move) for each in (degree, highest) if each > 0]


def curvature_apart(project: Projector, old: Walls, new: Walls, p: Values) -> Later:
    """Fit the edge bubbles to the donor's Hessian in each cell, and P1 to what they leave.

    Bubbles come from bubbles alone, through projections, so nothing feeds itself. A smooth
    potential keeps its full order, which moving the P1 part on its own would lose.
    """
    donor, cells = project.donor, project.target
    linear = Walls.of(cells, new.open_tags, 1)
    ripple = WallProjection.of(project.supermesh, old, linear).ripple(p)
    hessian = einsum("kmnc,nc->kmc", donor.basis_hessians()[:, None], p)  # of degree zero
    bubble = Later(_Bubbles.of(cells, new).fit, project(hessian, 0))
    values = project(p, 1) - Later(to_degree, bubble, 1)
    gradient = project(donor.gradient(p), 0) - Later(to_degree, Later(cells.gradient, bubble), 0)
    return bubble + Later(to_degree, Later(nearest, cells, linear, ripple, values, gradient), 2)


class _Bubbles(Derived):
    """The continuous P2 functions that vanish at every vertex and along the walls."""

    def __init__(self, cells: Cells, walls: Walls) -> None:
        fates = walls.fates(DROP)
        corners = np.ones(walls.nodes.ids.shape)
        corners[_MIDPOINTS] = 0
        fates[walls.nodes.add(corners) > 0] = DROP
        self._numbering = numbering = walls.nodes.regrouped(fates)
        hessians = cells.basis_hessians()
        self._weighted = hessians * cells.area
        pairs = list(combinations_with_replacement(_MIDPOINTS, 2))
        weights = np.array([(self._weighted[:, i] * hessians[:, j]).sum(axis=0) for i, j in pairs])
        tables = np.zeros((len(pairs), 6, 6))
        for table, (i, j) in zip(tables, pairs, strict=True):
            table[i, j] = table[j, i] = 1
        self._solver = Solver(numbering, lambda: assemble(numbering, weights, tables))

    def fit(self, hessian: Values) -> Values:
        """The one whose Hessian is nearest in L2."""
        load = einsum("kmnc,kmc->nc", self._weighted[:, None], hessian)
        return self._numbering.gather(self._solver(self._numbering.add(load)))
