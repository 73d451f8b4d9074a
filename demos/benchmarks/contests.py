"""Two seas, each run on a fixed mesh or adaptively, with one time step and one solver."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
from firedrake.mesh import MeshGeometry

import balanced_adapt as ba

from ..seas import M2_PERIOD, at_rest, bell, m2_tide

DAY = 86400.0


class Sea:
    duration: float

    def start(self, mesh: MeshGeometry) -> ba.ShallowWater:
        raise NotImplementedError

    def first_mesh(self, cells: int) -> MeshGeometry:
        """Where an adaptive run first looks ahead."""
        raise NotImplementedError

    def fixed(self, mesh: MeshGeometry) -> Sequence[fd.Function]:
        model = self.start(mesh)
        model.advance(self.duration)
        return model.fields

    def adaptive(
        self,
        cells: int,
        cycles: int = 1,
        *,
        drafts: Sequence[int] = (),
        transfer: str = "balanced-quiet",
        keep: bool = True,
    ) -> Sequence[fd.Function]:
        """The first state is evaluated afresh on the first adapted mesh, and on its drafts."""
        mesh, interval = self.first_mesh(cells), self.duration / cycles
        for count in (*drafts, cells):
            mesh = ba.remesh(mesh, ba.look_ahead_metric(self.start(mesh), interval, count))
        model = self.start(mesh)
        model.advance(interval)
        options: dict[str, Any] = {"transfer": transfer, "metric": "look-ahead", "cells": cells}
        if not keep:
            options["remesher"] = lambda mesh, metric: ba.remesh(mesh, metric)
        for each in ba.adaptive_loop(model, cycles - 1, interval, **options):
            model = each
        return model.fields


class DriftingEddy(Sea):
    """An eddy of 50 km drifts for 120 days on a beta-plane 2,000 km wide and 2 m deep."""

    duration = 120 * DAY

    @staticmethod
    def f(mesh: MeshGeometry) -> Any:
        return 1e-4 + 1.6e-11 * (fd.SpatialCoordinate(mesh)[1] - 1e6)

    def start(self, mesh: MeshGeometry) -> ba.ShallowWater:
        u, eta = at_rest(mesh)
        eta.interpolate(0.01 * bell(mesh, (1.3e6, 1e6), 2**0.5 * 50e3))
        u.interpolate(9.81 / self.f(mesh) * fd.perp(fd.grad(eta)))
        return ba.ShallowWater((u, eta), f=self.f, depth=2.0, dt=DAY / 2)

    def first_mesh(self, cells: int) -> MeshGeometry:
        return self.uniform(max(30, round((cells / 8) ** 0.5)))

    def uniform(self, columns: int) -> MeshGeometry:
        return fd.SquareMesh(columns, columns, 2e6)


class Tide(Sea):
    """Four periods of the M2 tide over the North Sea's bed."""

    duration = 4 * M2_PERIOD

    def __init__(self, folder: Path) -> None:
        self.mesh = ba.read_mesh(folder / "north_sea.msh")
        self._depth = ba.read_depth(folder / "north_sea_depth.csv")

    def start(self, mesh: MeshGeometry) -> ba.ShallowWater:
        forcing = {"open_boundaries": [100], "boundary_elevation": m2_tide, "drag": 2e-5}
        return ba.ShallowWater(
            at_rest(mesh), f=1.2e-4, depth=self._depth, dt=M2_PERIOD / 144, **forcing
        )

    def first_mesh(self, cells: int) -> MeshGeometry:
        return self.mesh

    def uniform(self, splits: int) -> MeshGeometry:
        return fd.MeshHierarchy(self.mesh, splits)[-1]
