"""The depth on any mesh, always projected from its source."""

from __future__ import annotations

from typing import Any

import numpy as np
from firedrake import Function, FunctionSpace
from firedrake.mesh import MeshGeometry
from pyadjoint import no_annotations

from balanced_adapt.base.arguments.parameters import Parameter, evaluated, lives_elsewhere, on_mesh
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.calculus import Geometry
from balanced_adapt.base.fem.cells import Cells, weighted_means
from balanced_adapt.base.fem.extrusion import is_extruded
from balanced_adapt.base.fem.fields import check_finite, coefficients, mesh_of, store
from balanced_adapt.base.fem.spaces import LAGRANGE, LagrangeSpace
from balanced_adapt.base.geometry import reference
from balanced_adapt.base.notices import warn

from ..supermesh.bounds import limit_to, value_range
from ..supermesh.supermesh import Overlay

_MOST_UNCOVERED = 0.1


class Bed:
    """Depths on some triangles. Called with a mesh, it gives their bounded projection there.

    So each mesh of the sea holds the same water, and no remesh wears the bed down.
    """

    _least_cover = 0.5

    def __init__(
        self,
        triangles: Geometry,
        values: np.ndarray,
        bounds: tuple[Any, Any],
        element: tuple[str, int] = ("CG", 1),
        what: str = "depths",
    ) -> None:
        self._what = what
        self._triangles, self._values, self._element = triangles, values, element
        self._bounds = np.asarray(bounds[0]), np.asarray(bounds[1])

    @classmethod
    def of(cls, source: Function, what: str = "depths") -> Bed:
        check_finite([source], "The depth" if what == "depths" else "It", "Fill its gaps.")
        cells = Cells.of(mesh_of(source))
        space = cells.space(source.function_space())
        assert isinstance(space, LagrangeSpace)
        element = "CG" if space.continuous else "DG", min(space.degree, 3)
        return cls(cells, cells.read(source), value_range(cells, source), element, what)

    @no_annotations
    def __call__(self, mesh: MeshGeometry) -> Function:
        cells, result = Cells.of(mesh), Function(FunctionSpace(mesh, *self._element), name="depth")
        # Arrays alone, so that no mesh keeps an earlier one's solvers alive.
        source = self._triangles.corners, self._element, self._values
        store(result, cells.latest(Bed, source, lambda: self._project(cells, result)))
        return result

    def _project(self, cells: Cells, result: Function) -> np.ndarray:
        overlay, space = Overlay(self._triangles, cells), cells.space(result.function_space())
        (values,) = overlay.project([self._values], [space.degree])
        self._check(overlay)
        store(result, space.project(values))
        limit_to(cells, result, *self._bounds)
        return coefficients(result).clip(*self._bounds)

    def _check(self, overlay: Overlay) -> None:
        uncovered = overlay.mismatch[0]
        if uncovered > 0.99:
            raise TransferError(
                f"The {self._what} do not overlap the mesh. Give them in the mesh's units and "
                "projection."
            )
        if uncovered > 1 - self._least_cover:
            raise TransferError(
                f"The {self._what} miss {uncovered:.0%} of the mesh. Give {self._what} for the "
                "whole sea."
            )
        if uncovered > _MOST_UNCOVERED:
            warn(
                overlay.comm,
                f"The {self._what} miss {uncovered:.0%} of the mesh, where the nearest ones stand "
                f"in. Give {self._what} for the whole sea.",
            )


def depth_on(depth: Parameter, mesh: MeshGeometry, name: str = "depth") -> Any:
    """A number if the depth is uniform, and otherwise an expression on this mesh. Collective."""
    value = evaluated(depth, mesh)
    if isinstance(value, Function) and is_extruded(mesh_of(value)) and lives_elsewhere(value, mesh):
        raise TransferError(f"The {name} lies on an extruded mesh. Give it on a 2D one.")
    if isinstance(value, Function) and not value.ufl_shape and lives_elsewhere(value, mesh):
        value = Bed.of(value, f"{name}s")(mesh)
    return on_mesh(name, value, mesh)


def depth_values(cells: Cells, depth: Parameter, degree: int, name: str = "depth") -> np.ndarray:
    """Cell values that act as the depth does, in integrals with polynomials of this degree."""
    value = depth_on(depth, cells.mesh(), name)
    if isinstance(value, float):
        return np.full((1, cells.count), value)
    if isinstance(value, Function) and value.ufl_element().family() in LAGRANGE:
        return cells.read(value)
    return reference.inverse_mass(degree) @ weighted_means(cells, value, degree)


def is_dry(depth: np.ndarray, flow_degree: int) -> bool:
    """Whether some flow in one of this rank's cells would have no energy, or less."""
    if not np.isfinite(depth).all():
        return True
    doubtful = depth[:, depth.min(axis=0) <= 0.5 * depth.max(axis=0)]
    masses = reference.weighted_mass(flow_degree, reference.degree_of(len(depth)))
    return bool((np.linalg.eigvalsh(np.tensordot(doubtful.T, masses, 1)) <= 0).any())
