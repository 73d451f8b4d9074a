"""Riemannian metrics: P1 tensor fields in which every edge should have length one."""

from __future__ import annotations

import numpy as np
from firedrake import Function

from ..arguments.parameters import limit_on
from ..errors import TransferError
from ..fem.boundary import Boundary
from ..fem.calculus import to_degree
from ..fem.cells import Cells
from ..fem.fields import components, mesh_of
from ..parallel import refuse_if

UNIT_AREA = np.sqrt(3) / 4


class BudgetedMetric(Function):
    """A metric whose scale stands for a number of cells, which `remesh` then holds to."""

    bounds: Function | None = None
    """The least and the greatest eigenvalue, which hold however `remesh` rescales the metric."""
    cells: float | None = None
    """Given with the bounds. Where they jump, the integral counts cells that Mmg will not make."""


def checked_metric(cells: Cells, metric: Function, max_cells: int) -> np.ndarray:
    """The entries xx, xy and yy at each cell's corners, of a metric that is safe to remesh with."""
    if not isinstance(metric, Function) or metric.ufl_shape != (2, 2):
        raise TransferError("A metric is a 2 by 2 tensor Function. Make one with hessian_metric.")
    if mesh_of(metric) is not cells.mesh():
        raise TransferError("The metric lies on another mesh. Build it on the mesh to be adapted.")
    values = to_degree(cells.read(metric), 1).reshape(components(metric), 3, cells.count)
    xx, xy, yy = values[0], (values[1] + values[-2]) / 2, values[-1]
    determinant = xx * yy - xy**2
    refuse_if(
        cells.comm,
        not (np.isfinite(determinant) & (determinant > 0) & (xx > 0)).all(),
        "The metric is not finite and positive definite everywhere. Bound its eigenvalues.",
    )
    # A very stretched metric needs many cells along the boundary, whatever its determinant.
    boundary = Boundary.of(cells)
    x, y = (boundary.ends[:, 1] - boundary.ends[:, 0]).T
    a, b, c = (each[boundary.nodes(1)] for each in (xx, xy, yy))
    edges = cells.total(np.sqrt(abs(a * x * x + 2 * b * x * y + c * y * y)).mean(axis=0))
    asked = max(cells.total(cells.area * np.sqrt(determinant).mean(axis=0)) / UNIT_AREA, edges)
    if isinstance(metric, BudgetedMetric) and metric.cells:
        asked = metric.cells
    if asked > limit_on("max_cells", max_cells) * (1 + 1e-6):
        raise too_many_cells("The metric asks for", asked, max_cells)
    return np.array([xx, xy, yy])


def too_many_cells(subject: str, cells: float, limit: float) -> TransferError:
    return TransferError(
        f"{subject} about {cells:.3g} cells, above the limit of {limit:,}. Ask for fewer, check "
        "the metric's units, simplify the coast, or raise max_cells (--max-cells)."
    )
