"""Closes in on a source that is so small that the first mesh's nodes could miss it."""

from collections.abc import Callable

import numpy as np
from firedrake import Function, TensorFunctionSpace
from firedrake.mesh import MeshGeometry

from balanced_adapt.adapt.metrics.metric import UNIT_AREA
from balanced_adapt.adapt.output.sampling import sizes_at
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.fields import store

from .sea import Source
from .settings import RunSettings

_MISSED, _RESOLVED = 2.0, 1.0  # the longest side of the source's cell, over its radius
_GRADE, _MOST_ZOOMS = 0.3, 12


def zoomed(
    mesh: MeshGeometry,
    source: Source,
    settings: RunSettings,
    count: int,
    remesher: Callable[[MeshGeometry, Function], MeshGeometry],
) -> MeshGeometry:
    """The mesh itself if it shows the source, and otherwise one of about ``count`` cells."""
    centre = source.shore if settings.case == "kelvin" else source.centre
    least = source.radius / 2
    if isinstance(settings.min_size, float):
        least = max(least, settings.min_size)

    def coarseness() -> float:
        return sizes_at(Cells.of(mesh), centre[None])[0] / source.radius

    if settings.adapts and coarseness() > _MISSED:
        for _ in range(_MOST_ZOOMS):  # a metric is known at the vertices only
            mesh = remesher(mesh, _metric_about(mesh, centre, least, count))
            if coarseness() <= _RESOLVED:
                break
    if coarseness() > _MISSED:
        raise TransferError(
            "The source is much smaller than the cells round it, which would miss it. Raise "
            "--source-radius, or allow smaller cells with --min-size, --cells and --adapts."
        )
    return mesh


def _metric_about(mesh: MeshGeometry, centre: np.ndarray, least: float, count: int) -> Function:
    cells = Cells.of(mesh)
    vertices = cells.continuous(1).write(cells.corners.T).T
    uniform = np.sqrt(cells.total(cells.area) / count / UNIT_AREA)
    sizes = np.minimum(least + _GRADE * np.linalg.norm(vertices - centre, axis=1), uniform)
    metric = Function(TensorFunctionSpace(mesh, "CG", 1))
    store(metric, np.eye(2)[..., None] / sizes**2)
    return metric
