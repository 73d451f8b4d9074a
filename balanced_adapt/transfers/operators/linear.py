"""What the built-in strategies share: the supermesh, its checks, and the adjoint."""

from collections.abc import Sequence
from functools import partial

from firedrake import Cofunction, Function

from balanced_adapt.base.arguments.fields import Fields, is_state
from balanced_adapt.base.arguments.moving_field import MovingField
from balanced_adapt.base.arrays.steps import Later, Values, now, transpose
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.extrusion import is_layered
from balanced_adapt.base.fem.fields import coefficients, primal_space, store
from balanced_adapt.base.fem.layers import Levels
from balanced_adapt.base.notices import warn

from ..supermesh.supermesh import SAME_OUTLINE, Projector, Supermesh
from ..water.bodies import WaterBodies
from .layer_remap import LayerRemap
from .operator import TransferOperator


class LinearTransfer(TransferOperator):
    """A strategy written as linear steps on arrays, from which its adjoint follows."""

    conservative = True
    """Whether donor cells that lie outside the target count as a loss."""

    follows_layers = False
    """Whether values on an extruded mesh stay with their layer, and not at their height."""

    def move(self, project: Projector, fields: list[MovingField]) -> list[Later]:
        """The coefficients of each field on the target."""
        raise NotImplementedError

    def move_alone(self, project: Projector, field: MovingField) -> Later:
        """What `move` does to one scalar, or one stack of them."""
        return self.move(project, [field])[0]

    def with_amount(self, supermesh: Supermesh, field: MovingField, result: Values) -> Values:
        """Two meshes of one sphere differ a little in area, so a scalar cannot keep everything.

        The elevation keeps its integral, and any other scalar its mean.
        """
        is_due = supermesh.target.radius and self.conservative and field.is_scalar
        if not is_due or self._mismatch(supermesh) > SAME_OUTLINE:
            return result
        values = field.read(), field.new.read(result)
        missing = WaterBodies.of(supermesh).shortfall(*values, of_mean=not field.is_elevation)
        return result + field.new.write(missing)

    def apply(self, sources: Sequence[Function], targets: Sequence[Function]) -> None:
        old, new = Fields.of(sources, "source"), Fields.of(targets, "target")
        supermesh, remap, _ = setting = self._prepare(old, new)
        for target, result in zip(
            new, self._move(*setting, list(map(coefficients, old))), strict=True
        ):
            store(target, result)
        change = (
            remap.change_of_volume() if remap and self.conservative and self.check_water else ""
        )
        if self._mismatch(supermesh) > SAME_OUTLINE:
            self._warn_of_mismatch(supermesh, old, new, change)
        elif change:
            warn(
                supermesh.comm,
                f"{change} Project the bed and the surface onto the new base mesh with 'galerkin' "
                "before you extrude it.",
            )

    def apply_adjoint(self, sources: Sequence[Cofunction], targets: Sequence[Cofunction]) -> None:
        results = transpose(
            partial(
                self._move,
                *self._prepare(Fields.of(targets, "target"), Fields.of(sources, "source")),
            ),
            [coefficients(target).shape for target in targets],
            [coefficients(source) for source in sources],
        )
        for target, result in zip(targets, results, strict=True):
            store(target, result)

    def _move(
        self,
        supermesh: Supermesh,
        remap: LayerRemap | None,
        empty: list[MovingField],
        unknowns: list[Values],
    ) -> list[Values]:
        fields = [
            field._replace(unknowns=field.levels[0].stack(each) if field.levels else each)
            for field, each in zip(empty, unknowns, strict=True)
        ]
        project = Projector(supermesh)
        results = list(map(now, self.move(project, fields)))  # the pass also finds what is covered
        if self._mismatch(supermesh) > max(self.max_uncovered, SAME_OUTLINE):
            raise TransferError(
                f"{_describe(supermesh)}, above the limit of {self.max_uncovered:.1%}. Check that "
                "both meshes are of one domain, or raise max_uncovered."
            )

        def move(field: MovingField) -> Values:
            return now(self.move_alone(project, field))

        for index, field in enumerate(fields):
            results[index] = self.with_amount(supermesh, field, results[index])
            if remap and field.levels:
                results[index] = (
                    remap.in_its_layers(field, results[index])
                    if field.is_flow or self.follows_layers
                    else remap.at_its_heights(field, results[index], move, self.conservative)
                )
        return results

    def _prepare(
        self, old: Fields, new: Fields
    ) -> tuple[Supermesh, LayerRemap | None, list[MovingField]]:
        supermesh = self._supermesh(old, new)
        remap = LayerRemap.of(supermesh, old, new)
        fields = [
            MovingField(
                supermesh.donor.space(primal_space(a)),
                supermesh.target.space(primal_space(b)),
                None,
                remap.levels(a, b) if remap and is_layered(a) else None,
                self.needs_state and index < self.active_fields,
                index == 1 and is_state(old),
            )
            for index, (a, b) in enumerate(zip(old, new, strict=True))
        ]
        supermesh.require_overlap()
        return supermesh, remap, fields

    def _mismatch(self, supermesh: Supermesh) -> float:
        uncovered, lost = supermesh.mismatch
        return max(uncovered, lost) if self.conservative else uncovered

    def _warn_of_mismatch(self, supermesh: Supermesh, old: Fields, new: Fields, more: str) -> None:
        index, name = (1, "The volume") if is_state(old) else (0, "The first field's integral")
        before, after = _integral(old, old[index]), _integral(new, new[index])
        effect = f"{name} changed by {after - before:+.3g}, from {before:.6g}."
        if self.conserve_volume:
            effect = "Closed basins change their level to keep their water."
        warn(
            supermesh.comm,
            f"{_describe(supermesh)}. The donor's nearest values fill the gaps. {effect} "
            f"{more}".strip(),
        )


def projected(project: Projector, field: MovingField) -> Later:
    """Its best fit in L2."""
    return Later(field.new.project, project(field.read(), field.new.degree))


def _integral(fields: Fields, field: Function) -> float:
    cells = fields.cells
    if not (fields.layers and is_layered(field)):
        return cells.integral(cells.read(field))
    levels = Levels(fields.layers, field.function_space())
    return cells.total(levels.weights() * levels.stack(coefficients(field)))


def _describe(supermesh: Supermesh) -> str:
    uncovered, lost = (100 * share for share in supermesh.mismatch)
    return (
        f"The coastlines differ: {uncovered:.3g}% of the target's area is uncovered, and "
        f"{lost:.3g}% of the donor's is left out"
    )
