"""What the balanced transfer needs to know of a pair of elements, for velocity and elevation."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from balanced_adapt.base.arguments.moving_field import MovingField
from balanced_adapt.base.arrays.steps import Later, Values
from balanced_adapt.base.fem.calculus import to_degree
from balanced_adapt.base.fem.spaces import Space

from ..supermesh.supermesh import Projector
from .helmholtz import TOLERANCE, Condition, Potential
from .moves import Move
from .walls import Walls

_EXACT = 1e-13


class Method(NamedTuple):
    """What sets the balanced strategies apart."""

    condition: Condition  # on a potential at the walls
    move: Move
    keeps_penalised_states: bool = True


class Part(NamedTuple):
    """A potential to split off: its degrees on the donor and on the target, and its move."""

    old: int
    new: int
    move: Move


@dataclass
class Pair(ABC):
    """One transfer. Velocities come and go as ``rotation``, their Coriolis acceleration."""

    project: Projector
    u: MovingField
    eta: MovingField
    method: Method
    open_tags: tuple[int, ...]
    g: float
    is_one_layer: bool

    @staticmethod
    @abstractmethod
    def supports(u: Space, eta: Space) -> bool: ...

    @abstractmethod
    def move_state(self, rotation: Values, elevation: Values) -> tuple[Later, Later]:
        """The cell values of both on the target, still in balance if they were."""

    @abstractmethod
    def parts(self, u: MovingField) -> list[Part]:
        """The potentials that `move_by_parts` takes out of this velocity, in turn."""

    def move_by_parts(
        self, rotation: Values, u: MovingField
    ) -> tuple[Later, list[tuple[Values, Later]]]:
        """Move the potentials, and project what they leave. Also gives each before and after."""
        potentials = []
        for part in self.parts(u):
            phi = self.potential(part.old, exact=True)(rotation)
            rotation = rotation + self.old_gradient(phi, u)
            potentials.append((phi, part.move(self.project, *self.walls(part.old, part.new), phi)))
        moved = self.project(rotation, u.new.degree)
        for _, phi in potentials:
            moved = moved - self.new_gradient(phi, u)
        return moved, potentials

    def move_pressure(self, values: Values) -> Later:
        """The one map for the elevation, and for every scalar that must stay in step with it."""
        walls = self.walls(self.eta.old.degree, self.eta.new.degree)
        return self.method.move(self.project, *walls, values)

    def potential(self, degree: int, exact: bool = False) -> Potential:
        """Where the pressure is not g eta, nothing but the solver's accuracy keeps the balance."""
        tolerance = TOLERANCE if self.is_one_layer and not exact else _EXACT
        condition = self.method.condition
        return Potential.of(self.project.donor, self.open_tags, degree, condition, tolerance)

    def walls(self, old_degree: int, new_degree: int) -> tuple[Walls, Walls]:
        return (
            Walls.of(self.project.donor, self.open_tags, old_degree),
            Walls.of(self.project.target, self.open_tags, new_degree),
        )

    def old_gradient(self, scalar: Values, u: MovingField) -> Values:
        return to_degree(self.project.donor.gradient(scalar), u.old.degree)

    def new_gradient(self, scalar: Later, u: MovingField) -> Later:
        return Later(to_degree, Later(self.project.target.gradient, scalar), u.new.degree)
