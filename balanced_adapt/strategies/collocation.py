"""Collocation."""

from __future__ import annotations

from ..supermesh.linear import Values
from ..supermesh.supermesh import Supermesh
from .linear import Cargo, LinearTransfer


class Collocation(LinearTransfer):
    """The donor's value at each target node. Keeps neither integrals nor balance."""

    conservative = False

    def move(self, supermesh: Supermesh, fields: list[Cargo]) -> list[Values]:
        return [
            field.new.from_nodes(supermesh.collocate(field.read(), field.new.nodes))
            for field in fields
        ]
