"""Grandy interpolation."""

from __future__ import annotations

from ..fem.geometry import to_degree
from ..fem.linear import Values
from ..supermesh.supermesh import Supermesh
from .cargo import Cargo
from .linear import LinearTransfer


class Grandy(LinearTransfer):
    """Cell means, remapped by overlap area. Keeps integrals, but is first order."""

    def move(self, supermesh: Supermesh, fields: list[Cargo]) -> list[Values]:
        means = [to_degree(field.read(), 0) for field in fields]
        remapped = supermesh.project(means, [0] * len(fields))
        return [field.new.project(each) for field, each in zip(fields, remapped, strict=True)]
