"""What every built-in strategy does between extruded meshes. docs/method.md derives it.

The strategy moves each level across, as a 2D field. Then the column is put at its new heights.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from balanced_adapt.base.arguments.fields import Fields
from balanced_adapt.base.arguments.moving_field import MovingField
from balanced_adapt.base.arrays.steps import Values
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.calculus import ratio
from balanced_adapt.base.fem.fields import Field, primal_space
from balanced_adapt.base.fem.layers import Layers, Levels

from ..supermesh.supermesh import SAME_OUTLINE, Supermesh
from ..supermesh.vertical import at_new_heights, relayered
from ..water.bodies import WaterBodies
from ..water.content import Content

_NOTICEABLE, _SAME_VOLUME = 1e-3, 1e-6


class LayerRemap:
    """The layers on both sides of one transfer. Every method is collective."""

    def __init__(self, supermesh: Supermesh, old: Layers, new: Layers) -> None:
        self._supermesh, self._old, self._new = supermesh, old, new
        self._arrived: dict[object, np.ndarray] = {}
        if self._old.count != self._new.count:
            raise TransferError(
                f"The source has {self._old.count} layers, and the target {self._new.count}. "
                "Extrude both meshes with the same number."
            )
        if self._old.sign != self._new.sign:
            raise TransferError(
                "One mesh's layers count up from the bed, and the other's down from the surface. "
                "Extrude both in the same direction."
            )

    @classmethod
    def of(cls, supermesh: Supermesh, old: Fields, new: Fields) -> LayerRemap | None:
        return cls(supermesh, old.layers, new.layers) if old.layers and new.layers else None

    def levels(self, old: Field, new: Field) -> tuple[Levels, Levels]:
        return Levels(self._old, primal_space(old)), Levels(self._new, primal_space(new))

    def in_its_layers(self, field: MovingField, moved: Values) -> Values:
        """The coefficients of a field whose levels have been moved.

        Every column is treated alike, which adds no divergence to a flow.
        """
        assert field.levels
        old, new = field.levels
        return new.unstack(relayered(moved, old, new, self._by_shares(moved.shape[-1])))

    def at_its_heights(
        self,
        field: MovingField,
        moved: Values,
        move: Callable[[MovingField], Values],
        conservative: bool,
    ) -> Values:
        """The same, with each column at its new heights. ``move`` is what moved the levels."""
        if self._flat:
            return self.in_its_layers(field, moved)
        assert field.levels
        old, new = field.levels
        # Moved as the field was, the old heights say where its values belong.
        key = field.active, *((x.space.continuous, x.space.nodes.tobytes()) for x in (old, new))
        if key not in self._arrived:
            blend, heights = self._old.fewest_heights()
            heights = old.space.write(self._old.sign * heights)
            self._arrived[key] = blend @ move(field._replace(unknowns=heights))
        moved = at_new_heights(moved, old, new, self._arrived[key], conservative)
        if conservative and self._holds_the_same_sea:
            moved = Content(self._supermesh, old, new).kept(field.unknowns, moved)
        return new.unstack(moved)

    def content(self, old: Field, new: Field) -> Content:
        return Content(self._supermesh, *self.levels(old, new))

    def change_of_volume(self) -> str:
        """What a user should know of it, if anything."""
        if abs(self._gain) <= _NOTICEABLE:
            return ""
        effect = "mean, since it keeps its integral" if self._holds_the_same_sea else "integral"
        return (
            f"The volume of a basin's layers changed by {self._gain:+.2%}, which changes each "
            f"field's {effect}."
        )

    @cached_property
    def _gain(self) -> float:
        """The greatest relative change in the volume of a body of water."""
        bodies = WaterBodies.of(self._supermesh)
        before, after = (
            bodies.totals(side, layers.cells.integrals(layers.thicknesses.sum(axis=0)))
            for side, layers in enumerate((self._old, self._new))
        )
        gains = ratio(after - before, before)
        return gains[abs(gains).argmax()]

    @property
    def _holds_the_same_sea(self) -> bool:
        """Water that comes or goes with another coast takes its content along, as in 2D."""
        return max(self._supermesh.mismatch) <= SAME_OUTLINE or abs(self._gain) <= _SAME_VOLUME

    @cached_property
    def _flat(self) -> bool:
        """Whether both meshes have level layers between the same bed and surface."""
        old, new = self._old.flat_heights, self._new.flat_heights
        if old is None or new is None:
            return False
        return bool(abs(old - new)[[0, -1]].max() <= 1e-14 * abs(old).max())

    def _by_shares(self, columns: int) -> tuple[np.ndarray, np.ndarray] | None:
        old, new = (np.append(0, each.shares.cumsum())[:, None] for each in (self._old, self._new))
        if abs(old - new).max() <= 1e-13:
            return None
        return np.repeat(old, columns, axis=1), np.repeat(new, columns, axis=1)
