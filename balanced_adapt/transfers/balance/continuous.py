"""The balanced transfer for a continuous elevation. docs/method.md derives it."""

from functools import partial

from balanced_adapt.base.arguments.moving_field import MovingField
from balanced_adapt.base.arrays.steps import Later, Values
from balanced_adapt.base.fem.spaces import FluxSpace, Space

from .helmholtz import level_on_walls
from .pair import Pair, Part
from .walls import Walls


class ContinuousPair(Pair):
    """A Pn elevation, and a DG velocity that holds its gradient."""

    @staticmethod
    def supports(u: Space, eta: Space) -> bool:
        is_broken = not (isinstance(u, FluxSpace) or u.continuous)
        return eta.continuous and is_broken and u.degree >= eta.degree - 1

    def move_state(self, rotation: Values, elevation: Values) -> tuple[Later, Later]:
        norm, g = self.project.donor.norm, self.g
        grad, new_grad = partial(self.old_gradient, u=self.u), partial(self.new_gradient, u=self.u)

        # 1. Form the imbalance. Any weight of the pressure gives the same map, but with g the
        #    balance does not depend on the solver, and with none a fast wave's velocity does not.
        imbalance, scale = rotation + g * grad(elevation), norm(rotation)
        if not norm(imbalance) < scale:
            g, imbalance = 0.0, rotation

        # 2. Split it into the gradient of a potential and a residual.
        phi = self._potential_of(imbalance, g, elevation, scale)
        residual = imbalance + grad(phi)

        # 3. Move the elevation and the potential by one map, and project the residual.
        new_elevation, new_phi = self.move_pressure(elevation), self.move_pressure(phi)
        new_residual = self.project(residual, self.u.new.degree)

        # 4. Put the Coriolis acceleration together again.
        return new_residual - (new_grad(new_phi) + g * new_grad(new_elevation)), new_elevation

    def _potential_of(self, imbalance: Values, g: float, elevation: Values, scale: float) -> Values:
        solve = self.potential(degree := self.eta.old.degree)
        if not g or self.method.condition is not level_on_walls:
            return solve(imbalance, scale)
        # What must be level along the walls is the whole pressure, phi + g eta.
        walls = Walls.of(self.project.donor, self.open_tags, degree)
        phi = -g * walls.lift(walls.ripple(elevation))
        return phi + solve(imbalance + self.old_gradient(phi, self.u), scale)

    def parts(self, u: MovingField) -> list[Part]:
        return [Part(self.eta.old.degree, self.eta.new.degree, self.method.move)]
