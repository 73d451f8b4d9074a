"""Galerkin projection."""

from balanced_adapt.base.arguments.moving_field import MovingField
from balanced_adapt.base.arrays.steps import Later, Values

from ..operators.linear import LinearTransfer, projected
from ..supermesh.supermesh import Projector, Supermesh


class Galerkin(LinearTransfer):
    """Each field's best fit in L2. Keeps integrals, but not balance."""

    def move(self, project: Projector, fields: list[MovingField]) -> list[Later]:
        return [projected(project, field) for field in fields]


class ForCoefficients(Galerkin):
    """For what is no amount of anything, as a drag is. Where it is zero, it stays so."""

    def with_amount(self, supermesh: Supermesh, field: MovingField, result: Values) -> Values:
        return result


class AlongLayers(ForCoefficients):
    """For what belongs to its place in the column, as the turbulence over a bed does."""

    follows_layers = True
