"""The user's limits on the size of cells, as bounds on a metric's eigenvalues."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from firedrake import Function, FunctionSpace
from firedrake.mesh import MeshGeometry

from balanced_adapt.base.arguments.parameters import evaluated, lives_elsewhere, on_mesh, positive
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.boundary import tagged_regions
from balanced_adapt.base.fem.calculus import to_degree
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.extrusion import is_extruded
from balanced_adapt.base.fem.fields import mesh_of
from balanced_adapt.base.parallel import refuse_if
from balanced_adapt.transfers.supermesh.supermesh import Overlay

Size: TypeAlias = float | Mapping[int, float] | Callable[[MeshGeometry], Any] | Function | None
"""A length of edge in metres: one for the sea, one for each of some cell tags, or a field."""


def eigenvalue_bounds(
    cells: Cells, min_size: Size, max_size: Size, needed: Size = None
) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest at each vertex: 0 and infinity where no size is given.

    ``needed`` is a model's ``needed_size``, which gives way to the user's ``min_size``.
    """
    greatest = _eigenvalues(cells, "min_size", min_size, np.inf)
    least = _eigenvalues(cells, "max_size", max_size, 0.0)
    refuse_if(
        cells.comm,
        (least > greatest * (1 + 1e-9)).any(),
        "min_size is above max_size in places. Lower the one, or raise the other.",
    )
    least = np.maximum(least, _eigenvalues(cells, "needed_size", needed, 0.0))
    # Where regions meet, the finer one decides.
    vertices = cells.continuous(1).numbering
    return vertices.largest(np.minimum(least, greatest)), vertices.largest(greatest)


def _eigenvalues(cells: Cells, name: str, size: Size, missing: float) -> np.ndarray:
    """One over its square, at the corners of each cell."""
    result, mesh = np.full((3, cells.count), missing), cells.mesh()
    if isinstance(size, Mapping):
        for tag, inside in _regions(cells, name, list(size)).items():
            result[:, inside] = _eigenvalue(positive(f"{name}[{tag}]", size[tag]))
    elif (value := evaluated(size, mesh)) is not None:
        if isinstance(value, Function) and not value.ufl_shape and lives_elsewhere(value, mesh):
            result[:] = _projected(name, value, cells)
        elif isinstance(value := on_mesh(name, value, mesh), float):
            result[:] = _eigenvalue(positive(name, value))
        else:
            result[:] = _at_corners(name, value, cells)
    return result


def _eigenvalue(size: Any) -> Any:
    return np.clip(size, 1e-30, 1e30) ** -2.0  # so that determinants stay in range


def _regions(cells: Cells, name: str, tags: Sequence[Any]) -> dict[int, np.ndarray]:
    regions = tagged_regions(cells)
    known = sorted(set().union(*cells.comm.allgather(list(regions))))
    if unknown := [tag for tag in tags if tag not in known]:
        raise TransferError(
            f"{name} names the cell tag {unknown[0]!r}, and the mesh has {known or 'none'}. Tag "
            "the region's cells, or give the size as a function of the mesh."
        )
    return {tag: regions.get(tag, np.zeros(cells.count, bool)) for tag in tags}


def _at_corners(name: str, size: Any, cells: Cells) -> np.ndarray:
    field = Function(FunctionSpace(cells.mesh(), "DG", 1, variant="equispaced")).interpolate(size)
    values = cells.read(field)
    refuse_if(
        cells.comm, not (values > 0).all(), f"{name} is not positive everywhere. Give it a floor."
    )
    return _eigenvalue(values)


def _projected(name: str, size: Function, cells: Cells) -> np.ndarray:
    """Means over our cells, so that a fine patch within one of them is not missed."""
    if is_extruded(mesh_of(size)):
        raise TransferError(f"{name} lies on an extruded mesh. Give it on a 2D one.")
    source = Cells.of(mesh_of(size))
    overlay = Overlay(source, cells)
    overlay.require_overlap()
    return overlay.project([to_degree(_at_corners(name, size, source), 0)], [0])[0].clip(0)
