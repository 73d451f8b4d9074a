"""The balanced transfer for flow that is not steady. docs/method.md derives it."""

from typing import Any

import numpy as np

from balanced_adapt.base.arguments.moving_field import MovingField
from balanced_adapt.base.arrays.steps import Later, Values
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.calculus import to_degree
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.geometry.reference import degree_of
from balanced_adapt.base.notices import warn
from balanced_adapt.base.parallel import refuse_if

from ..balance.compatible import CompatibleTransfer
from ..balance.continuity import Continuity
from ..balance.pair import Pair
from ..operators.linear import projected
from ..supermesh.supermesh import Projector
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
        spaces: tuple[Any, Any] = (u.old, u.new)
        if self.active_fields > 2 or not all(
            map(CompatibleTransfer.supports, spaces, (eta.old, eta.new))
        ):
            return super().move(project, fields)
        bed, new_bed = self._beds(project, u)
        if self._lacks_depth(project.donor, bed, u):
            return super().move(project, fields)
        self._check_boundaries(project, u.read() if self.check_water else None)
        elevation = eta.read()
        surface = project(elevation, eta.new.degree) if self.total_depth else None
        pair = CompatibleTransfer(project, *spaces, self.open_boundaries, self.f, float(self.g))
        flow, elevation = pair.move_state(
            u.unknowns,
            elevation,
            self._thickness(project.donor, bed, u.old.degree, elevation),
            Later(self._thickness, project.target, new_bed, u.new.degree, surface),
        )
        return [flow, Later(eta.new.write, elevation), *(projected(project, x) for x in rest)]

    def _lacks_depth(self, cells: Cells, bed: np.ndarray, u: MovingField) -> bool:
        """In the plane, the method for other discontinuous elevations needs none."""
        if cells.radius or self.total_depth:
            return False
        if lacks := bool(cells.comm.allreduce(int(is_dry(bed, u.old.degree)))):
            warn(
                cells.comm,
                "The depth is zero, negative or NaN in places, so the transfer keeps the balance "
                "but not the rates of change. Give the depth a positive floor.",
            )
        return lacks

    def _move_state(self, pair: Pair, flow: Values, elevation: Values) -> tuple[Later, Later]:
        project, u, eta = pair.project, pair.u, pair.eta
        if not eta.old.continuous:  # there, keeping the rate gains nothing
            return super()._move_state(pair, flow, elevation)
        old = Continuity(project.donor, self.open_boundaries, eta.old.degree)
        new = Continuity(project.target, self.open_boundaries, eta.new.degree)
        bed, new_bed = self._beds(project, u)
        rate = old.rate(flow, self._thickness(project.donor, bed, u.old.degree, elevation))
        # The divergent part stays behind. Moved and then corrected, it would slowly grow.
        flow = flow - old.divergent_part(flow)
        new_flow, new_elevation = super()._move_state(pair, flow, elevation)
        depth = Later(self._thickness, project.target, new_bed, u.new.degree, new_elevation)
        return Later(new.with_rate, new_flow, depth, project(rate, eta.new.degree)), new_elevation

    def _beds(self, project: Projector, u: MovingField) -> tuple[np.ndarray, Later]:
        return (
            depth_values(project.donor, self.depth, 2 * u.old.degree),
            Later(depth_values, project.target, self.depth, 2 * u.new.degree),
        )

    def _thickness(
        self, cells: Cells, depth: np.ndarray, flow_degree: int, elevation: Values
    ) -> np.ndarray:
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
