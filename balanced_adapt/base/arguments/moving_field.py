"""One field on its way between two meshes."""

from typing import NamedTuple

from ..arrays.steps import Values
from ..fem.layers import Levels
from ..fem.spaces import FluxSpace, Space


class MovingField(NamedTuple):
    """Its space on the donor, its space on the target, and its coefficients.

    For a field on layers, the spaces are those of one level, and the coefficients are a stack.
    """

    old: Space
    new: Space
    unknowns: Values
    levels: tuple[Levels, Levels] | None = None
    active: bool = False
    """Whether it takes part in the balance."""
    is_elevation: bool = False

    def read(self) -> Values:
        return self.old.read(self.unknowns)

    @property
    def is_scalar(self) -> bool:
        has_components = len(self.unknowns.shape) > 1 + bool(self.levels)
        return not (has_components or isinstance(self.old, FluxSpace))

    @property
    def is_flow(self) -> bool:
        """Whether it is a velocity that takes part in the balance."""
        return self.active and not self.is_scalar
