"""The balance-preserving transfers. docs/method.md derives them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..balance import moves
from ..balance.coriolis import Coriolis
from ..balance.curvature import curvature_apart
from ..balance.helmholtz import Potential, level_on_walls, neumann
from ..balance.leaks import warn_of_leaks
from ..balance.moves import Job, carry, in_each_cell
from ..balance.pairs import check_pairs
from ..balance.parameters import number
from ..balance.walls import Walls, require_open_tags
from ..errors import TransferError
from ..fem.geometry import to_degree
from ..fem.linear import Values, plain
from ..supermesh.supermesh import Supermesh
from .linear import Cargo, LinearTransfer

Finish = Callable[..., tuple[Values, Values]]
"""Makes the target's Coriolis acceleration and elevation from the results of some jobs."""


class Balanced(LinearTransfer):
    """Keeps geostrophic balance and volume exactly. For steady flow over a flat bed."""

    needs_state = True
    condition = staticmethod(level_on_walls)
    move_scalar = staticmethod(moves.nearest_with_level_walls)

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        if self.f is None:
            raise TransferError(
                "A balanced transfer needs the Coriolis parameter. Pass f, such as f=1e-4, or a "
                "function of the mesh if it varies."
            )
        if not callable(self.f):
            number("f", self.f)

    def move(self, supermesh: Supermesh, fields: list[Cargo]) -> list[Values]:
        u, eta, *passengers = fields
        check_pairs((u.old, eta.old), (u.new, eta.new))
        require_open_tags([supermesh.donor, supermesh.target], self.open_boundaries)
        flow = u.read()
        if flow is plain(flow) and not self._walls_are_certain:
            warn_of_leaks(supermesh.donor, flow, self.open_boundaries, self.depth)
        jobs = [in_each_cell(field.read(), field.new.degree) for field in passengers]
        velocity, elevation, *rest = self._move_state(supermesh, u, eta, flow, jobs)
        rest = [each.new.project(x) for each, x in zip(passengers, rest, strict=True)]
        return [u.new.project(velocity), eta.new.write(elevation), *rest]

    def _move_state(
        self, supermesh: Supermesh, u: Cargo, eta: Cargo, flow: Values, others: list[Job]
    ) -> list[Values]:
        """Cell values on the target: this flow, the elevation, and the results of other jobs."""
        old = Coriolis(supermesh.donor, self.f, u.old.degree)
        new = Coriolis(supermesh.target, self.f, u.new.degree)
        trust = new.trust(self.f_min)

        decompose = self._continuous if eta.old.continuous else self._discontinuous
        jobs, finish = decompose(supermesh, old(flow), u, eta)
        count = len(jobs)
        jobs += others if trust is None else [*others, in_each_cell(flow, u.new.degree)]
        results = carry(supermesh, jobs)
        rotation, elevation = finish(*results[:count])

        if trust is None:
            velocity = new.solve(rotation)
        else:  # near the equator, dividing by f would magnify the error
            velocity = new.solve(rotation, trust > 0) * trust + results.pop() * (1 - trust)
        return [velocity, elevation, *results[count:]]

    def _continuous(
        self, supermesh: Supermesh, rotation: Values, u: Cargo, eta: Cargo
    ) -> tuple[list[Job], Finish]:
        """The four steps, for a Pn elevation and a DG velocity that holds its gradient."""
        donor, target, elevation = supermesh.donor, supermesh.target, eta.read()
        old = Walls.of(donor, self.open_boundaries, eta.old.degree)
        new = Walls.of(target, self.open_boundaries, eta.new.degree)

        def grad(scalar: Values) -> Values:
            return to_degree(donor.gradient(scalar), u.old.degree)

        # 1. Form the imbalance. Any weight of the pressure gives the same map, but with g the
        #    balance does not depend on the solver, and with none a fast wave's velocity does not.
        g, scale = float(self.g), donor.norm(rotation)
        imbalance = rotation + g * grad(elevation)
        if not donor.norm(imbalance) < scale:
            g, imbalance = 0.0, rotation

        # 2. Split it into the gradient of a potential and a residual.
        potential = Potential.of(donor, self.open_boundaries, old.degree, self.condition)
        if g and self.condition is level_on_walls:
            phi = -g * old.lift(old.ripple(elevation))
            phi = phi + potential(imbalance + grad(phi), scale)
        else:
            phi = potential(imbalance, scale)
        residual = imbalance + grad(phi)

        # 3. Move the elevation and the potential by one map, and project the residual.
        jobs = [self.move_scalar(supermesh, old, new, each) for each in (elevation, phi)]
        jobs.append(in_each_cell(residual, u.new.degree))

        # 4. Put the Coriolis acceleration together again.
        def finish(elevation: Values, phi: Values, residual: Values) -> tuple[Values, Values]:
            pressure = target.gradient(phi) + g * target.gradient(elevation)
            return residual - to_degree(pressure, u.new.degree), elevation

        return jobs, finish

    def _discontinuous(
        self, supermesh: Supermesh, rotation: Values, u: Cargo, eta: Cargo
    ) -> tuple[list[Job], Finish]:
        """For a discontinuous elevation: move the potentials of u, and project what they leave."""
        donor, target, g = supermesh.donor, supermesh.target, float(self.g)
        elevation, jobs = eta.read(), []
        highest = min(u.old.stream_degree, u.new.stream_degree)
        for degree, move in self._potentials(eta.old.degree, highest):
            # Here nothing but the solver's accuracy keeps the balance.
            phi = Potential.of(donor, self.open_boundaries, degree, self.condition, 1e-13)(rotation)
            rotation = rotation + to_degree(donor.gradient(phi), u.old.degree)
            elevation = elevation - to_degree(phi, eta.old.degree) * (1 / g)
            old, new = (Walls.of(cells, self.open_boundaries, degree) for cells in (donor, target))
            jobs.append(move(supermesh, old, new, phi))
        jobs += [in_each_cell(rotation, u.new.degree), in_each_cell(elevation, eta.new.degree)]

        def finish(*results: Values) -> tuple[Values, Values]:
            *moved, rotation, elevation = results
            for phi in moved:
                rotation = rotation - to_degree(target.gradient(phi), u.new.degree)
                elevation = elevation + to_degree(phi, eta.new.degree) * (1 / g)
            return rotation, elevation

        return jobs, finish

    def _potentials(self, degree: int, highest: int) -> list[tuple[int, moves.Move]]:
        """The potentials to split off in turn for an elevation in DG(degree), and their moves.

        A model that penalises jumps is steady for a continuous potential of that degree, and a
        compatible one for the ``highest`` that its velocity allows. Both kinds must survive.
        """
        if degree == 1 and self.condition is level_on_walls:
            return [(2, curvature_apart), *[(highest, self.move_scalar)] * (highest > 2)]
        return [(each, self.move_scalar) for each in (degree, highest) if each > 0]


class BalancedDirichlet(Balanced):
    """The method as published. Keeps balance, but not volume, and diverges on slivers."""

    condition = staticmethod(neumann)
    move_scalar = staticmethod(moves.split_with_dirichlet)


class BalancedCollocation(Balanced):
    """The published method with collocation. Keeps balance, but not volume; unsafe on slivers."""

    condition = staticmethod(neumann)
    move_scalar = staticmethod(moves.by_collocation)
