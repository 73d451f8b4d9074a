"""Riemannian metrics: P1 tensor fields in which every edge should have length one."""

from __future__ import annotations

import numpy as np
from firedrake import Function, TensorFunctionSpace
from mpi4py import MPI

from ..balance.parameters import positive
from ..errors import TransferError
from ..fem.boundary import Boundary
from ..fem.cells import Cells
from ..fem.fields import check_finite, components, mesh_of, store
from ..fem.geometry import to_degree
from ..parallel import refuse_if

_UNIT_AREA = np.sqrt(3) / 4
_FLAT = 0.01  # curvature below this share of the mean counts as flat
_FINEST = 30  # the uniform size over the smallest size


def hessian_metric(
    field: Function, cells: float, *, max_aspect: float = 4.0, cap_wall_cells: bool = True
) -> Function:
    """The metric that asks for about this many cells, placed to resolve a scalar's curvature.

    With |H| the Hessian with its eigenvalues made positive, it is a multiple of
    |H| / det(|H|)^(1/6), in 1/m². That minimises the error of linear interpolation in L2, and gives
    the same mesh in any units.

    :param max_aspect: the most that a cell may be stretched.
    :param cap_wall_cells: make cells at the boundary no longer than they are wide. Stretched
        cells there are the balanced transfer's weak spot.

    >>> _, eta = eddy(fd.SquareMesh(8, 8, 1e6))
    >>> metric = ba.hessian_metric(eta, cells=500)
    >>> print(round(fd.assemble(fd.sqrt(fd.det(metric)) * fd.dx) / (3**0.5 / 4), -2))
    500.0
    """
    if not isinstance(field, Function) or field.ufl_shape:
        raise TransferError("A Hessian metric needs a scalar Function. Pass the elevation.")
    check_finite([field], "The metric's field", "Find where the model blew up.")
    wanted, stretch = positive("cells", cells), max(positive("max_aspect", max_aspect), 1) ** 2
    mesh = Cells.of(mesh_of(field))
    vertices, values = mesh.continuous(1).numbering, mesh.read(field)
    patches = vertices.add(np.tile(mesh.area / 3, (3, 1)))
    area = mesh.total(patches)

    def smoothed(cell_values: np.ndarray) -> np.ndarray:
        return vertices.add(mesh.load(cell_values, 1)) / patches

    if len(values) == 1:
        values = vertices.gather(smoothed(values))
    slope = mesh.gradient(values)
    if slope.shape[1] == 1:
        slope = vertices.gather(smoothed(slope))
    hessian = smoothed(np.array([to_degree(mesh.gradient(each), 0) for each in slope])).T
    sizes, axes = np.linalg.eigh((hessian + hessian.transpose(0, 2, 1)) / 2)
    sizes = abs(sizes)

    rounding = 1e-6 * mesh.comm.allreduce(abs(values).max(initial=0.0), MPI.MAX) / area
    sizes = sizes / (_FLAT * mesh.total(patches * sizes.max(axis=1)) / area + rounding or 1.0) + 1
    limit = np.full(vertices.size, stretch)
    if cap_wall_cells:
        marks = np.zeros(vertices.ids.shape)
        marks[Boundary.of(mesh).nodes(1)] = 1
        limit[vertices.add(marks) > 0] = 1
    largest = sizes.max(axis=1, keepdims=True)
    weight = np.maximum(sizes, largest / stretch).prod(axis=1, keepdims=True) ** (-1 / 6)
    sizes = np.maximum(sizes, largest / limit[:, None]) * weight

    ceiling = _FINEST**2 * wanted * _UNIT_AREA / area
    for _ in range(5):
        found = mesh.total(patches * np.sqrt(sizes.prod(axis=1))) / _UNIT_AREA
        sizes = np.minimum(sizes * wanted / found, ceiling)
    metric = Function(TensorFunctionSpace(mesh.mesh(), "CG", 1), name="metric")
    store(metric, np.einsum("vik,vk,vjk->vij", axes, sizes, axes).T)
    return metric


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
    asked = max(cells.total(cells.area * np.sqrt(determinant).mean(axis=0)) / _UNIT_AREA, edges)
    if asked > max_cells:
        raise TransferError(
            f"The metric asks for about {asked:.3g} cells, above the limit of {max_cells:,}. Ask "
            "for fewer and check the metric's units, or raise max_cells (--max-cells)."
        )
    return np.array([xx, xy, yy])
