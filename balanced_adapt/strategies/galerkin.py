"""Galerkin projection."""

from __future__ import annotations

from ..fem.linear import Values
from ..supermesh.supermesh import Supermesh
from .cargo import Cargo
from .linear import LinearTransfer


class Galerkin(LinearTransfer):
    """Each field's best fit in L2. Keeps integrals, but not balance."""

    def move(self, supermesh: Supermesh, fields: list[Cargo]) -> list[Values]:
        degrees = [field.new.degree for field in fields]
        projected = supermesh.project([field.read() for field in fields], degrees)
        return [field.new.project(projected.pop(0)) for field in fields]


class AlongLayers(Galerkin):
    """For what belongs to its place in the column, as the turbulence over a bed does."""

    follows_layers = True
