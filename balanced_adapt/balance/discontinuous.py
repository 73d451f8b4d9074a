"""The balanced transfer for a discontinuous elevation. docs/method.md derives it."""

from __future__ import annotations

from ..arguments.moving_field import MovingField
from ..arrays.later import Later
from ..arrays.steps import Values
from ..fem.calculus import to_degree
from ..fem.flux import FluxSpace
from ..fem.spaces import Space
from .bubbles import curvature_apart
from .helmholtz import level_on_walls
from .pair import Pair, Part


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
