"""Grandy interpolation."""

from balanced_adapt.base.arguments.moving_field import MovingField
from balanced_adapt.base.arrays.steps import Later
from balanced_adapt.base.fem.calculus import to_degree

from ..operators.linear import LinearTransfer
from ..supermesh.supermesh import Projector


class Grandy(LinearTransfer):
    """Cell means, remapped by overlap area. Keeps integrals, but is first order."""

    def move(self, project: Projector, fields: list[MovingField]) -> list[Later]:
        return [Later(x.new.project, project(to_degree(x.read(), 0), 0)) for x in fields]
