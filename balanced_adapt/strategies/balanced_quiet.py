"""The balanced transfer for flow that is not steady. docs/method.md derives it."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arguments.moving_field import MovingField
from ..arrays.later import Later
from ..arrays.steps import Values
from ..balance.compatible import Compatible
from ..balance.continuity import Continuity
from ..balance.discontinuous import DiscontinuousPair
from ..balance.pair import Pair
from ..errors import TransferError
from ..fem.calculus import to_degree
from ..fem.cells import Cells
from ..fem.flux import FluxSpace
from ..geometry.reference import degree_of
from ..notices import warn
from ..operators.linear import projected
from ..parallel import refuse_if
from ..supermesh.projector import Projector
from ..water.bed import depth_values, is_dry
from .balanced import Balanced


class BalancedQuiet(Balanced):
    """Keeps the rates of change of both fields, and volume. For real seas; needs the depth."""

    _nonlinear_options = (*Balanced._nonlinear_options, "total_depth")  # noqa: SLF001
    # One potential keeps Galerkin's accuracy, at the price of a penalised model's steady states.
    method = Balanced.method._replace(keeps_penalised_states=False)

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        if self.depth is None:
            raise TransferError(
                "'balanced-quiet' keeps the elevation's rate of change, -div(H u), so it needs "
                "the depth H. Pass depth, such as depth=50, or use 'balanced'."
            )

    def move(self, project: Projector, fields: list[MovingField]) -> list[Later]:
        u, eta, *rest = fields
        is_compatible = all(
            isinstance(flow, FluxSpace) and DiscontinuousPair.supports(flow, elevation)
            for flow, elevation in ((u.old, eta.old), (u.new, eta.new))
        )
        if not is_compatible or self.active_fields > 2 or self._lacks_depth(project.donor, u):
            return super().move(project, fields)
        return [*self._move_compatible(project, u, eta), *(projected(project, x) for x in rest)]

    def _lacks_depth(self, cells: Cells, u: MovingField) -> bool:
        """In the plane, the method for other discontinuous elevations needs none."""
        if cells.radius or self.total_depth:
            return False
        depth = depth_values(cells, self.depth, 2 * u.old.degree)
        if lacks := bool(cells.comm.allreduce(int(is_dry(depth, u.old.degree)))):
            warn(
                cells.comm,
                "The depth is zero, negative or NaN in places, so the transfer keeps the balance "
                "but not the rates of change. Give the depth a positive floor.",
            )
        return lacks

    def _move_compatible(self, project: Projector, u: Any, eta: MovingField) -> tuple[Later, Later]:
        self._check_boundaries(project, u.read())
        flow, elevation, g = u.old.numbering.gather(u.unknowns), eta.read(), float(self.g)
        depth = Later(
            self._thickness, project.target, u.new.degree, project(elevation, eta.new.degree)
        )
        new_flow = self._move_compatible_flow(project, u, flow, elevation, depth)

        # The part of the elevation that balances the flow is made afresh. The rest keeps its
        # Laplacian, which is the rate at which the flow's divergence changes.
        old, new = Compatible.of(project.donor, u.old, ()), Compatible.of(project.target, u.new, ())
        rest = elevation - old.balanced_elevation(flow, self.f, g)
        moved = (project(each, eta.new.degree) for each in (rest, old.laplacian(rest)))
        new_elevation = Later(new.with_laplacian, *moved)
        new_elevation += Later(new.balanced_elevation, new_flow, self.f, g)
        return Later(u.new.numbering.pick, new_flow), Later(eta.new.write, new_elevation)

    def _move_compatible_flow(
        self, project: Projector, u: Any, flow: Values, elevation: Values, new_depth: Later
    ) -> Later:
        old = Compatible.of(project.donor, u.old, self.open_boundaries)
        new = Compatible.of(project.target, u.new, self.open_boundaries)
        rate = old.rate(flow, self._thickness(project.donor, u.old.degree, elevation))

        def moved(part: Values) -> Later:
            return project(u.old.values(part), u.new.degree)

        # Projecting the flow without its divergent part keeps the vorticity weakly.
        leak = old.leak(flow)
        flow = flow if leak is None else flow - leak
        new_flow = Later(new.projected, moved(flow - old.divergent_part(flow)))
        if leak is not None:
            new_flow += Later(u.new.numbering.gather, Later(u.new.project, moved(leak)))
        return Later(new.with_rate, new_flow, new_depth, project(rate, u.new.degree - 1))

    def _move_state(self, pair: Pair, flow: Values, elevation: Values) -> tuple[Later, Later]:
        project, u, eta = pair.project, pair.u, pair.eta
        if not eta.old.continuous:  # there, keeping the rate gains nothing
            return super()._move_state(pair, flow, elevation)
        old = Continuity(project.donor, self.open_boundaries, eta.old.degree)
        new = Continuity(project.target, self.open_boundaries, eta.new.degree)
        rate = old.rate(flow, self._thickness(project.donor, u.old.degree, elevation))
        # The divergent part stays behind. Moved and then corrected, it would slowly grow.
        flow = flow - old.divergent_part(flow)
        new_flow, new_elevation = super()._move_state(pair, flow, elevation)
        depth = Later(self._thickness, project.target, u.new.degree, new_elevation)
        return Later(new.with_rate, new_flow, depth, project(rate, eta.new.degree)), new_elevation

    def _thickness(self, cells: Cells, flow_degree: int, elevation: Values) -> np.ndarray:
        depth = depth_values(cells, self.depth, 2 * flow_degree)
        if self.total_depth:
            degree = degree_of(max(len(depth), len(elevation)))
            depth = to_degree(depth, degree) + to_degree(elevation, degree)
        refuse_if(
            cells.comm,
            is_dry(depth, flow_degree),
            f"The {'total depth' if self.total_depth else 'depth'} is zero, negative or NaN in "
            "places. Give the depth a positive floor, or use 'balanced'.",
        )
        return depth
