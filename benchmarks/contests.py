"""Seas to run on a fixed mesh or adaptively, with one time step and one solver."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.mesh import MeshGeometry

import balanced_adapt as ba
from demos.seas import M2_PERIOD, at_rest, bell, m2_tide, mesh_of

DAY, G = 86400.0, 9.81
QUIET = "balanced-quiet"


class Sea:
    duration: float
    reference_cells = 0  # none if the solution is known
    wishes: Mapping[str, Any] = {}  # what suits its metric best, on one mesh or on many

    @cached_property
    def statuses(self) -> dict[tuple[Any, ...], str]:
        return {}

    def start(self, mesh: MeshGeometry) -> Any:
        raise NotImplementedError

    def first_mesh(self, cells: int) -> MeshGeometry:
        """Where an adaptive run first looks ahead."""
        raise NotImplementedError

    def reference(self, cells: int) -> Sequence[fd.Function]:
        return self.adaptive(cells, drafts=[cells // 6])

    @cached_property
    def truth(self) -> Sequence[fd.Function]:
        return self.reference(self.reference_cells)

    def errors(self, fields: Sequence[fd.Function]) -> list[float]:
        """Of the velocity and the elevation at the end, in L2 and relative."""
        pairs = zip(fields, self.truth, strict=True)
        return [ba.l2_distance(found, true) / fd.norm(true) for found, true in pairs]

    def fixed(self, mesh: MeshGeometry) -> Sequence[fd.Function]:
        model = self.start(mesh)
        model.advance(self.duration)
        return model.fields

    def drafted(self, cells: int, interval: float, drafts: Sequence[int]) -> MeshGeometry:
        mesh = self.first_mesh(cells)
        for count in drafts:
            metric = ba.look_ahead_metric(self.start(mesh), interval, count, **self.wishes)
            mesh = ba.remesh(mesh, metric)
        return mesh

    def adaptive(
        self,
        cells: int,
        meshes: int = 1,
        drafts: Sequence[int] = (),
        transfer: str = QUIET,
        keep: bool = False,
    ) -> Sequence[fd.Function]:
        """``drafts`` are the cells of meshes on which to look ahead again, before the run."""
        model = self.start(self.drafted(cells, self.duration / meshes, drafts))
        first = model.started_on if isinstance(model, ba.ThetisModel) else self.start
        metric, interval = self.metric(cells, meshes, **self.wishes), self.duration / meshes
        self.loop = ba.adaptive_loop(
            model,
            meshes,
            interval,
            transfer=transfer,
            metric=metric,
            adapt_first=first,
            keep_mesh=keep,
        )
        return deque(self.loop, maxlen=1)[0].fields

    def by_default(self, cells: int, meshes: int, **options: Any) -> Sequence[fd.Function]:
        """With the loop's own metric and transfer."""
        model, interval = self.start(self.first_mesh(cells)), self.duration / meshes
        loop = ba.adaptive_loop(
            model, meshes, interval, cells=cells, adapt_first=self.start, **options
        )
        *_, last = loop
        self.statuses[cells, *options.values()] = loop.status
        return last.fields

    def metric(self, cells: int, meshes: int, **options: Any) -> Callable[[Any], fd.Function]:
        """As a function, so that the loop keeps no mesh unasked."""
        interval = self.duration / meshes
        return lambda model: ba.look_ahead_metric(
            model, interval, cells * self.share_of_cells(model.time + interval), **options
        )

    def share_of_cells(self, until: float) -> float:
        return 1.0


class KelvinPulse(Sea):
    """A pulse of 40 km runs along a straight coast for 8 days, in a sea of 2,000 by 1,000 km."""

    duration, steps, f, depth = 8 * DAY, 512, 1e-4, 0.5
    speed = (G * depth) ** 0.5
    wishes: Mapping[str, Any] = {"fields": [1], "max_aspect": 1}

    def start(self, mesh: MeshGeometry) -> ba.ShallowWater:
        (u, eta), (x, y) = at_rest(mesh), fd.SpatialCoordinate(mesh)
        height = 0.01 * fd.exp(-self.f * y / self.speed - ((x - 200e3) / 40e3) ** 2)
        eta.interpolate(height)
        u.interpolate(fd.as_vector([G * height / self.speed, 0]))
        return ba.ShallowWater((u, eta), f=self.f, depth=self.depth, dt=self.duration / self.steps)

    def first_mesh(self, cells: int) -> MeshGeometry:
        return self.uniform(20)

    def uniform(self, rows: int) -> MeshGeometry:
        return fd.RectangleMesh(2 * rows, rows, 2e6, 1e6)

    def errors(self, fields: Sequence[fd.Function]) -> list[float]:
        """Against the exact solution, with each Fourier mode slowed as by the time step."""
        along = np.arange(0, 2e6, 20.0)
        modes = np.fft.rfft(np.exp(-(((along - 200e3) / 40e3) ** 2)))
        turn = np.pi * np.fft.rfftfreq(len(along), 20.0) * self.speed * self.duration / self.steps
        profile = np.fft.irfft(modes * np.exp(-2j * self.steps * np.arctan(turn)))

        (u, eta), mesh = fields, mesh_of(fields[0])
        places = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 4))
        x, y = places.interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro.T
        true = fd.Function(fd.FunctionSpace(mesh, "DG", 4))
        true.dat.data[:] = 0.01 * np.exp(-self.f * y / self.speed) * np.interp(x, along, profile)
        flow = fd.as_vector([G * true / self.speed, 0])
        return [fd.norm(u - flow) / fd.norm(flow), fd.norm(eta - true) / fd.norm(true)]


class DriftingEddy(Sea):
    """An eddy of 50 km drifts for 120 days on a beta-plane 2,000 km wide and 2 m deep."""

    duration, reference_cells = 120 * DAY, 70_000
    wishes: Mapping[str, Any] = {"fields": [0]}

    @staticmethod
    def f(mesh: MeshGeometry) -> Any:
        return 1e-4 + 1.6e-11 * (fd.SpatialCoordinate(mesh)[1] - 1e6)

    def start(self, mesh: MeshGeometry) -> ba.ShallowWater:
        u, eta = at_rest(mesh)
        eta.interpolate(0.01 * bell(mesh, (1.3e6, 1e6), 2**0.5 * 50e3))
        u.interpolate(G / self.f(mesh) * fd.perp(fd.grad(eta)))
        return ba.ShallowWater((u, eta), f=self.f, depth=2.0, dt=DAY / 2)

    def first_mesh(self, cells: int) -> MeshGeometry:
        """Coarser cells than the eddy's radius spoil the first forecast, and so the whole run."""
        return self.uniform(max(45, round((cells / 8) ** 0.5)))

    def uniform(self, columns: int) -> MeshGeometry:
        return fd.SquareMesh(columns, columns, 2e6)


class Tide(Sea):
    """Four periods of the M2 tide over the North Sea's bed."""

    duration, reference_cells = 4 * M2_PERIOD, 350_000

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
