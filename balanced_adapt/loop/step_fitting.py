"""Remeshes so that no cell is too small for a model's explicit time step."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from firedrake import Function, TensorFunctionSpace
from firedrake.mesh import MeshGeometry

from ..errors import TransferError
from ..fem.cells import Cells, cell_count
from ..fem.fields import coefficients, mesh_of, store
from ..metrics.curvature import Curvature, composed, principal
from ..metrics.metric import UNIT_AREA, BudgetedMetric, checked_metric, of_same_kind
from ..metrics.shaper import NO_BOUND
from ..notices import warn
from ..parallel import extremes
from .step_limit import StepLimit, shortfall

_SIZE_OVER_RADIUS = 4.6  # an equilateral cell has 3.5, and Mmg makes some cells smaller
_ATTEMPTS, _GROWTH = 5, (1.1, 1.5)
_REMEDY = "Shorten the step, or give a min_size that you know to be stable."


def has_own_min_size(metric: Function) -> bool:
    bounds = getattr(metric, "bounds", None)
    return bounds is not None and extremes(bounds.comm, coefficients(bounds)[1])[1] < NO_BOUND


def remeshed_for_step(
    remesher: Callable[[Function], MeshGeometry], metric: Function, limit: StepLimit
) -> MeshGeometry:
    """The present mesh stays if no better one suits the step."""
    shape, radii = _Shape(limit.cells, metric), limit.least_radii()
    plan = mesh_of(metric)
    sizes = _SIZE_OVER_RADIUS * shape.vertices.largest(limit.cells.read(radii))
    for _ in range(_ATTEMPTS):
        allowed = shape.count_of_sizes(sizes)
        if allowed < min(shape.wanted, cell_count(plan)) and not limit.is_outrun:
            break
        mesh = remesher(shape.no_finer_than(sizes))
        excess = 0.0 if mesh is plan else shortfall(Cells.of(mesh), radii)
        if excess > 1:
            sizes = sizes * np.clip(excess, *_GROWTH)
            continue
        if allowed < shape.wanted:
            warn(plan.comm, f"The time step allows fewer cells than were asked for. {_REMEDY}")
        return mesh
    if limit.is_outrun:
        raise TransferError(f"The flow is getting too fast for the cells by the coast. {_REMEDY}")
    warn(plan.comm, f"The time step leaves no room for a better mesh, so this one stays. {_REMEDY}")
    return plan


class _Shape:
    """A metric as its eigenvalues and axes at the vertices."""

    def __init__(self, cells: Cells, metric: Function) -> None:
        self._metric, self._curvature = metric, Curvature(cells)
        self.vertices = self._curvature.vertices
        tensors = self.vertices.average(checked_metric(cells, metric, 2**62))
        self._values, self._axes = principal(self._curvature.tangents.along(tensors))
        self.wanted = self._count(self._values)

    def _count(self, values: np.ndarray) -> float:
        counts = self._curvature.patches * np.sqrt(values.prod(axis=1)) / UNIT_AREA
        return float(np.float32(self._curvature.cells.total(counts)))  # alike on any ranks

    def count_of_sizes(self, sizes: np.ndarray) -> float:
        return self._count(np.repeat(_eigenvalues(sizes), 2, axis=1))

    def no_finer_than(self, sizes: np.ndarray) -> Function:
        """If the metric stands for a number of cells, those that are saved go elsewhere."""
        greatest, given = _eigenvalues(sizes), self._metric
        if extremes(given.comm, self._values / greatest)[1] <= 1:
            return given
        low, high = 1.0, 1e6 if isinstance(given, BudgetedMetric) else 1.0
        while high > 1.001 * low:
            scale = np.sqrt(low * high)
            is_short = self._count(np.minimum(scale * self._values, greatest)) < self.wanted
            low, high = (scale, high) if is_short else (low, scale)
        tensors = composed(np.minimum(low * self._values, greatest), self._axes)
        result = of_same_kind(given, TensorFunctionSpace(mesh_of(given), "CG", 1))
        store(result, self._curvature.tangents.completed(tensors))
        result.bounds = getattr(given, "bounds", None)
        return result


def _eigenvalues(sizes: np.ndarray) -> np.ndarray:
    return sizes.clip(1e-9)[:, None] ** -2
