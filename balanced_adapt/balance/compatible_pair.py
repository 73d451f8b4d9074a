"""The quiet transfer for an H(div) velocity with a DG elevation. docs/method.md derives it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arguments.parameters import Parameter
from ..arrays.later import Later
from ..arrays.steps import Values
from ..fem.flux import FluxSpace
from ..fem.spaces import Space
from ..supermesh.projector import Projector
from .compatible import Compatible


@dataclass
class CompatiblePair:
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
