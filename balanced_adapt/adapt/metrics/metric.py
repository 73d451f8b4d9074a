"""Riemannian metrics: P1 tensor fields in which every edge should have length one."""

from typing import Any

import numpy as np
from firedrake import Function

from balanced_adapt.base.arguments.parameters import limit_on
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.boundary import Boundary
from balanced_adapt.base.fem.calculus import to_degree
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.fields import components, mesh_of
from balanced_adapt.base.geometry.tensors import (
    Tangents,
    determinant,
    entry_count,
    packed,
    squared_lengths,
)
from balanced_adapt.base.parallel import refuse_if

UNIT_AREA = np.sqrt(3) / 4


class BudgetedMetric(Function):
    """A metric whose scale stands for a number of cells, which `remesh` then holds to."""

    bounds: Function | None = None
    """The least and the greatest eigenvalue, which hold however `remesh` rescales the metric."""
    _share = 1.0

    @property
    def cells(self) -> float:
        """Collective. Where the bounds jump, the integral counts cells that Mmg will not make."""
        return float(np.float32(self._share * self._integral()))  # alike on any ranks

    @cells.setter
    def cells(self, count: float) -> None:
        self._share = count / self._integral()

    def _integral(self) -> float:
        cells = Cells.of(mesh_of(self))
        densities = np.sqrt(abs(determinant(_along_surface(cells, self))))
        return cells.total(cells.area * densities.mean(axis=0)) / UNIT_AREA


def expected_cells(areas: np.ndarray, densities: np.ndarray) -> np.ndarray:
    """How many Mmg will make of each. ``densities`` are roots of determinants, at the corners."""
    widths = (1 / np.sqrt(densities)).sum(axis=0)
    return areas * 9 / (widths * widths) / UNIT_AREA


def is_riemannian(metric: Any) -> bool:
    """Whether it is Animate's, which need not be installed."""
    return hasattr(metric, "metric_parameters")


def of_same_kind(metric: Function, space: Any) -> Function:
    """An empty metric of that one's class, with any parameters of Animate's."""
    result = type(metric)(space)
    if is_riemannian(metric):
        result.set_parameters(metric.metric_parameters)
    return result


def checked_metric(cells: Cells, metric: Function, max_cells: int) -> np.ndarray:
    """The entries at each cell's corners, of a metric that is safe to remesh with."""
    shape = cells.dimension, cells.dimension
    if not isinstance(metric, Function) or metric.ufl_shape != shape:
        raise TransferError(
            f"A metric is a {shape[0]} by {shape[1]} tensor Function. Make one with hessian_metric."
        )
    if mesh_of(metric) is not cells.mesh():
        raise TransferError("The metric lies on another mesh. Build it on the mesh to be adapted.")
    values = _along_surface(cells, metric)
    sizes = determinant(values)
    refuse_if(
        cells.comm,
        not (np.isfinite(sizes) & (sizes > 0) & (values[0] > 0)).all(),
        "The metric is not finite and positive definite everywhere. Bound its eigenvalues.",
    )
    # A very stretched metric needs many cells along the boundary, whatever its determinant.
    boundary, values = Boundary.of(cells), Tangents(cells.corners.swapaxes(0, 1)).in_space(values)
    sides = (boundary.ends[:, 1] - boundary.ends[:, 0]).T
    lengths = np.sqrt(abs(squared_lengths(values[:, *boundary.nodes(1)], sides)))
    edges = cells.total(np.sqrt(lengths.prod(axis=0)))
    if isinstance(metric, BudgetedMetric):
        asked = metric.cells
    else:
        asked = max(cells.total(expected_cells(cells.area, np.sqrt(sizes))), edges)
    if asked > limit_on("max_cells", max_cells) * (1 + 1e-6):
        raise too_many_cells("The metric asks for", asked, max_cells)
    return values


def _along_surface(cells: Cells, metric: Function) -> np.ndarray:
    """The three entries at each cell's corners."""
    values = to_degree(cells.read(metric), 1).reshape(components(metric), 3, cells.count)
    if len(values) > entry_count(cells.dimension):
        values = packed(values.reshape(*metric.ufl_shape, 3, cells.count))
    return Tangents(cells.corners.swapaxes(0, 1)).along(values)


def too_many_cells(subject: str, cells: float, limit: float) -> TransferError:
    return TransferError(
        f"{subject} about {cells:.3g} cells, above the limit of {limit:,}. Ask for fewer, check "
        "the metric's units, simplify the coast, or raise max_cells."
    )
