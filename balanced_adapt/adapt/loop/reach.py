"""From where a wave can still reach the gauges. docs/method.md explains it."""

from functools import cached_property
from typing import Any

import numpy as np
from firedrake import Function, FunctionSpace
from firedrake.mesh import MeshGeometry
from pyadjoint import no_annotations

from balanced_adapt.base.arguments.parameters import GRAVITY, evaluated
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.calculus import to_degree
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.fields import coefficients, store
from balanced_adapt.base.geometry import reference
from balanced_adapt.shallow_water.model import ShallowWater, at_rest
from balanced_adapt.transfers.strategies.collocation import sample
from balanced_adapt.transfers.water.bed import depth_values

from ..metrics.curvature import Curvature
from ..output.sampling import require_in_water, sizes_at

_STEPS_IN_RADIUS = 5  # a model's step is chosen to resolve its waves, so it tells their size
_STEPS_IN_CYCLE = 40  # for a model that does not say how long its step is
_SHALLOWEST = 1e-3  # of the mean depth; land is flooded to this
_MOST_MAPS = 32


class Reach:
    """For linear waves the adjoint is the same model with f reversed, run from the gauges."""

    @no_annotations
    def __init__(
        self, model: Any, mesh: MeshGeometry, gauges: Any, cycles: int, interval: float
    ) -> None:
        self._mesh, self._cells, options = mesh, Cells.of(mesh), model.transfer_options
        self._cells.require_plane("metric='gauges'", "Use 'look-ahead'.")
        if not len(gauges):
            raise TransferError("metric='gauges' has none to aim at. Give gauges.")
        if options.get("depth") is None:
            raise TransferError("metric='gauges' needs the depth. Add it to transfer_options.")
        self._gauges = np.array(gauges)
        require_in_water(self._cells, self._gauges, [f"The gauge at {x}" for x in self._gauges])
        depths = to_degree(depth_values(self._cells, options["depth"], 1), 1)
        self._mean_depth = self._cells.mean(depths.clip(0))
        depth = Function(FunctionSpace(mesh, "DG", 1))
        self._cells.write(depth, depths.clip(_SHALLOWEST * self._mean_depth))
        self._physics = {
            "f": -evaluated(options.get("f") or 0.0, mesh),
            "g": float(options.get("g", GRAVITY)),
            "depth": depth,
            "dt": float(getattr(model, "dt", None) or interval / _STEPS_IN_CYCLE),
            "open_boundaries": options.get("open_boundaries") or (),
            "radiating": getattr(model, "radiating", ()),
        }
        self._cycles_in_map = -(-max(cycles, 1) // _MOST_MAPS)
        self._cycles, self._interval = cycles, interval

    def at_vertices(self, mesh: MeshGeometry, cycles_left: int) -> np.ndarray:
        """The sum of the squared waves from the gauges, over the time that the run has left."""
        reach = self._maps[(cycles_left - 1) // self._cycles_in_map]
        return coefficients(sample(reach, mesh)).clip(0)

    @cached_property
    @no_annotations
    def _maps(self) -> list[Function]:
        u, eta = at_rest(self._mesh)
        self._cells.write(eta, self._humps())
        model, curvature = ShallowWater((u, eta), **self._physics), Curvature(self._cells)
        squares, maps = np.zeros((6, self._cells.count)), []
        with model.watched(lambda _, values: np.add(squares, values[1] ** 2, out=squares)):
            for _ in range(0, self._cycles, self._cycles_in_map):
                model.advance(self._cycles_in_map * self._interval)
                maps.append(Function(FunctionSpace(self._mesh, "CG", 1)))
                store(maps[-1], curvature.smoothed(squares.mean(axis=0)))
        return maps

    def _humps(self) -> np.ndarray:
        cells = self._cells
        speed = np.sqrt(self._physics["g"] * self._mean_depth)
        widest = np.sqrt(cells.total(cells.area)) / 10
        usual = float(np.float32(min(_STEPS_IN_RADIUS * speed * self._physics["dt"], widest)))
        radii = np.maximum(usual, sizes_at(cells, self._gauges))
        nodes = np.einsum("kn,ckd->ncd", reference.barycentric(reference.lattice(2)), cells.corners)
        humps = np.zeros(nodes.shape[:2])
        for gauge, radius in zip(self._gauges, radii, strict=True):
            humps += np.exp(-(((nodes - gauge) / radius) ** 2).sum(axis=2))
        return humps
