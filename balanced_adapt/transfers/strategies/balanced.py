"""The balance-preserving transfer. Its four steps are in balance/continuous.py."""

from functools import partial
from typing import Any

from balanced_adapt.base.arguments.moving_field import MovingField
from balanced_adapt.base.arguments.parameters import number
from balanced_adapt.base.arrays.steps import Later, Values, plain
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.boundary import require_open_tags

from ..balance.coriolis import Coriolis
from ..balance.helmholtz import level_on_walls
from ..balance.leaks import warn_of_leaks
from ..balance.moves import nearest_with_level_walls
from ..balance.pair import Method, Pair
from ..balance.supported import check_further, pair_of
from ..balance.walls import Walls
from ..operators.by_level import flow_by_level, mean_apart, scalar_by_level
from ..operators.linear import LinearTransfer, projected
from ..supermesh.supermesh import Projector


class Balanced(LinearTransfer):
    """Keeps geostrophic balance and volume exactly. For steady flow over a flat bed."""

    needs_state = True
    method = Method(level_on_walls, nearest_with_level_walls)

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        if self.f is None:
            raise TransferError(
                "A balanced transfer needs the Coriolis parameter. Pass f, such as f=1e-4, or a "
                "function of the mesh if it varies."
            )
        if not callable(self.f):
            number("f", self.f)

    def move(self, project: Projector, fields: list[MovingField]) -> list[Later]:
        project.donor.require_plane(
            "This transfer",
            "There, use 'balanced-quiet' for an RT(n+1) or BDM(n+1) velocity with a DG(n) "
            "elevation and no further active field, or else 'galerkin'.",
        )
        u, eta, *rest = fields
        if u.levels:  # the elevation goes with the mean over depth
            mean, shear, rejoin = mean_apart(u)
            new_mean, new_eta, new_shear, *new_rest = self.move(project, [mean, eta, shear, *rest])
            return [Later(rejoin, new_mean, new_shear), new_eta, *new_rest]
        settings = self.method, self.open_boundaries, float(self.g), self.active_fields == 2
        pair = pair_of(u, eta)(project, u, eta, *settings)
        self._check_boundaries(project, flow := u.read())
        if any(field.active for field in rest):
            solves = sum(x.levels[0].count if x.levels else 1 for x in fields if x.is_flow)
            for part in pair.parts(u):
                pair.potential(part.old, exact=True).expect(solves)
        further = [self._move_further(pair, field) for field in rest]
        velocity, elevation = self._move_state(pair, flow, eta.read())
        return [Later(u.new.project, velocity), Later(eta.new.write, elevation), *further]

    def _check_boundaries(self, project: Projector, flow: Values) -> None:
        require_open_tags([project.donor, project.target], self.open_boundaries)
        if self.check_water and not self._finds_open_sides and flow is plain(flow):
            warn_of_leaks(project.donor, flow, self.open_boundaries, self.depth)

    def _move_state(self, pair: Pair, flow: Values, elevation: Values) -> tuple[Later, Later]:
        rotation = Coriolis(pair.project.donor, self.f, pair.u.old.degree)(flow)
        new_rotation, new_elevation = pair.move_state(rotation, elevation)
        return self._velocity(pair.project, pair.u, flow, new_rotation), new_elevation

    def _move_flow(self, pair: Pair, u: MovingField, flow: Values) -> Later:
        rotation = Coriolis(pair.project.donor, self.f, u.old.degree)(flow)
        return self._velocity(pair.project, u, flow, pair.move_by_parts(rotation, u)[0])

    def _velocity(self, project: Projector, u: MovingField, old: Values, rotation: Later) -> Later:
        """The one on the target that has this Coriolis acceleration."""
        coriolis = Coriolis(project.target, self.f, u.new.degree)
        if (trust := coriolis.trust(self.f_min)) is None:
            return Later(coriolis.solve, rotation)
        # Near the equator, dividing by f would magnify the error.
        balanced = Later(coriolis.solve, rotation, trust > 0)
        return balanced * trust + project(old, u.new.degree) * (1 - trust)

    def _move_further(self, pair: Pair, field: MovingField) -> Later:
        if field.active:
            check_further(field, pair.eta)
        if field.is_flow:
            return flow_by_level(pair.project, field, partial(self._move_flow, pair, field))
        return self.move_alone(pair.project, field)

    def move_alone(self, project: Projector, field: MovingField) -> Later:
        if not field.active:
            return projected(project, field)
        old = Walls.of(project.donor, self.open_boundaries, field.old.degree)
        new = Walls.of(project.target, self.open_boundaries, field.new.degree)
        return scalar_by_level(field, partial(self.method.move, project, old, new))
