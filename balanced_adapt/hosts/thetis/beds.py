"""The bed of each mesh, from one source."""

from typing import Any

import numpy as np
from firedrake import Function, FunctionSpace, TestFunction, assemble, dx
from firedrake.mesh import MeshGeometry
from pyadjoint import no_annotations

from balanced_adapt.base.arguments.parameters import Parameter, depends_on_mesh
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.fields import is_real
from balanced_adapt.base.geometry import reference
from balanced_adapt.files.depths.survey import Survey
from balanced_adapt.transfers.supermesh.bounds import limit_to, spread, value_range
from balanced_adapt.transfers.supermesh.supermesh import SAME_OUTLINE
from balanced_adapt.transfers.water.bed import depth_on

_QUADRATURE = 12  # the degree, for a formula whose features may be as small as a cell


class Beds:
    """Called with a mesh, it gives a new Function there. Collective.

    If it ``keeps_water``, each holds as much as the first. ``first`` is that one's area and volume.
    """

    def __init__(self, source: Parameter, keeps_water: bool, first: Any = None) -> None:
        self.keeps_water, self.first = keeps_water, first
        self._survey = source if isinstance(source, Survey) and not source.is_floor_chosen else None
        self._source = self._survey.for_model(wets=False) if self._survey else source

    def lay_land_bare(self) -> bool:
        """For a model that wets and dries. Returns whether that changes the source."""
        survey, self._survey = self._survey, None
        if survey:
            self._source, self.first = survey.for_model(wets=True), None
        return survey is not None

    def __call__(self, mesh: MeshGeometry) -> Function:
        given = depth_on(self._source, mesh)
        if isinstance(given, Function) and not is_real(given):
            bed = given.copy(deepcopy=True)
        elif self.keeps_water and not isinstance(given, float):
            bed = _projected(given, mesh)
        else:
            bed = Function(FunctionSpace(mesh, "CG", 1)).interpolate(given)
        if self.keeps_water and depends_on_mesh(self._source):
            self._hold_the_same_water(Cells.of(mesh), bed)
        return bed

    @no_annotations
    def _hold_the_same_water(self, cells: Cells, bed: Function) -> None:
        """Makes up what quadrature, or the user's own sampling, has missed."""
        values, area = cells.read(bed), cells.total(cells.area)
        volume = cells.integral(values)
        if self.first is None or abs(area / self.first[0] - 1) > SAME_OUTLINE:
            self.first = [area, volume]
        elif abs(volume - self.first[1]) > 1e-13 * cells.integral(abs(values)):
            one_body, wanted = np.zeros(cells.count, int), np.array(self.first[1:])

            def totals(depths: np.ndarray) -> np.ndarray:
                return np.array([cells.integral(depths)])

            cells.write(bed, spread(values, wanted, totals, one_body, *value_range(cells, bed)))


@no_annotations
def _projected(formula: Any, mesh: MeshGeometry) -> Function:
    """Its best fit in P1, within its range."""
    cells, linear = Cells.of(mesh), FunctionSpace(mesh, "DG", 1, variant="equispaced")
    loads = assemble(formula * TestFunction(linear) * dx(mesh, degree=_QUADRATURE))
    values = reference.inverse_mass(1) @ cells.read(loads, linear)
    values /= reference.inverse_mass(1) @ cells.weights(1)
    bed = Function(FunctionSpace(mesh, "CG", 1))
    space = cells.space(bed.function_space())
    cells.write(bed, space.read(space.project(values)))
    samples = Function(FunctionSpace(mesh, "DG", 3, variant="equispaced")).interpolate(formula)
    limit_to(cells, bed, *value_range(cells, samples))
    return bed
