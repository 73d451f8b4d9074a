"""Riemannian metrics: P1 tensor fields in which every edge should have length one."""

from __future__ import annotations

from typing import Any

import numpy as np
from firedrake import Function

from ..arguments.parameters import limit_on
from ..errors import TransferError
from ..fem.boundary import Boundary
from ..fem.calculus import to_degree
from ..fem.cells import Cells
from ..fem.fields import components, mesh_of
from ..geometry.tensors import Tangents, determinant, entry_count, packed, squared_lengths
from ..parallel import refuse_if

UNIT_AREA = np.sqrt(3) / 4


class BudgetedMetric(Function):
    """A metric whose scale stands for a number of cells, which `remesh` then holds to."""

    bounds: Function | None = None
    """The least and the greatest eigenvalue, which hold however `remesh` rescales the metric."""
    cells: float | None = None
    """Given with the bounds. Where they jump, the integral counts cells that Mmg will not make."""


def of_same_kind(metric: Function, space: Any) -> Function:
    """An empty metric of that one's class, with any parameters of Animate's."""
    result = type(metric)(space)
    if hasattr(metric, "metric_parameters"):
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
    values = to_degree(cells.read(metric), 1).reshape(components(metric), 3, cells.count)
    if len(values) > entry_count(cells.dimension):
        values = packed(values.reshape(*shape, 3, cells.count))
    tangents = Tangents(cells.corners.swapaxes(0, 1))
    values = tangents.along(values)
    sizes = determinant(values)
    refuse_if(
        cells.comm,
        not (np.isfinite(sizes) & (sizes > 0) & (values[0] > 0)).all(),
        "The metric is not finite and positive definite everywhere. Bound its eigenvalues.",
    )
    # A very stretched metric needs many cells along the boundary, whatever its determinant.
    boundary, values = Boundary.of(cells), tangents.in_space(values)
    sides = (boundary.ends[:, 1] - boundary.ends[:, 0]).T
    lengths = np.sqrt(abs(squared_lengths(values[:, *boundary.nodes(1)], sides)))
    edges = cells.total(lengths.mean(axis=0))
    asked = max(cells.total(cells.area * np.sqrt(sizes).mean(axis=0)) / UNIT_AREA, edges)
    if isinstance(metric, BudgetedMetric) and metric.cells:
        asked = metric.cells
    if asked > limit_on("max_cells", max_cells) * (1 + 1e-6):
        raise too_many_cells("The metric asks for", asked, max_cells)
    return values


def too_many_cells(subject: str, cells: float, limit: float) -> TransferError:
    return TransferError(
        f"{subject} about {cells:.3g} cells, above the limit of {limit:,}. Ask for fewer, check "
        "the metric's units, simplify the coast, or raise max_cells."
    )
