"""Collocation."""

import warnings

from firedrake import Function
from firedrake.mesh import MeshGeometry

from balanced_adapt.base.arguments.moving_field import MovingField
from balanced_adapt.base.arrays.steps import Later
from balanced_adapt.base.errors import TransferWarning
from balanced_adapt.base.fem.fields import mesh_of

from ..operators.linear import LinearTransfer
from ..supermesh.supermesh import Projector


class Collocation(LinearTransfer):
    """The donor's value at each target node. Keeps neither integrals nor balance."""

    conservative = False

    def move(self, project: Projector, fields: list[MovingField]) -> list[Later]:
        collocate = project.supermesh.collocate
        return [Later(x.new.from_nodes, collocate(x.read(), x.new.nodes)) for x in fields]


def sample(function: Function, mesh: MeshGeometry) -> Function:
    """A coefficient, such as a depth or a metric, on any mesh of about the same domain."""
    if mesh is mesh_of(function):
        return function
    with warnings.catch_warnings(action="ignore", category=TransferWarning):
        return Collocation(max_uncovered=1)(function, mesh)
