"""Keeps tidal farms resolved. The flow need not show them: it may be at rest, or smooth."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from firedrake import Function, FunctionSpace, TestFunction, assemble
from pyadjoint import no_annotations

from balanced_adapt.adapt.metrics.metric import UNIT_AREA
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.geometry.points import PointTree
from balanced_adapt.base.notices import warn
from balanced_adapt.base.parallel import extremes

from .solver import ThetisSolver

_ACROSS = 3  # cells across a discrete turbine, at least
_GROWTH = 0.4  # of the size with the distance from one, as Mmg would grade it
_FAINT, _RECOUNTED = 0.01, 0.05


def _farms(solver: ThetisSolver) -> list[Any]:
    return getattr(solver.thetis, "tidal_farms", None) or []


def positions(solver: ThetisSolver) -> list[tuple[float, float]]:
    return [place for _, places in _discrete(solver).values() for place in places]


def _discrete(solver: ThetisSolver) -> dict[int, tuple[float, list[tuple[float, float]]]]:
    """The diameter and the turbines of each discrete farm, by its index. Thetis lists them last."""
    given = getattr(solver.options, "discrete_tidal_turbine_farms", {})
    options, farms = [each for region in given.values() for each in region], _farms(solver)
    return {
        index: (
            float(farms[index].turbine.projected_diameter),
            [(float(x), float(y)) for x, y in each.turbine_coordinates],
        )
        for index, each in enumerate(options, len(farms) - len(options))
    }


def _turbines_in(farm: Any, cells: Cells) -> np.ndarray:
    """How many Thetis counts in each cell."""
    space = FunctionSpace(cells.mesh(), "DG", 0)
    if isinstance(farm.turbine_density, int):  # a discrete farm with no turbine
        return np.zeros(cells.count)
    counts = assemble(farm.turbine_density * TestFunction(space) * farm.dx)
    return cells.read(counts, space)[0]


def _cells_of(farm: Any, cells: Cells) -> np.ndarray:
    densities = _turbines_in(farm, cells) / cells.area
    return densities > _FAINT * extremes(cells.comm, densities)[1]


@no_annotations
def sizes_in_farms(solver: ThetisSolver) -> list[float | None]:
    """The mean size of the cells in each. None for one that is empty, or fills the sea."""
    sizes = []
    for farm in _farms(solver):
        inside = _cells_of(farm, cells := Cells.of(solver.mesh2d))
        count, area = cells.total(inside), cells.total(cells.area[inside])
        is_patch = count and cells.total(~inside)
        sizes.append(float(np.float32(np.sqrt(area / count / UNIT_AREA))) if is_patch else None)
    return sizes


@no_annotations
def size_field(solver: ThetisSolver, sizes: Sequence[float | None]) -> Function | None:
    """The ``max_size`` that holds each farm at its size."""
    if not _farms(solver):
        return None
    cells, discrete = Cells.of(solver.mesh2d), _discrete(solver)
    limits = np.full((3, cells.count), 1e30)
    for index, (farm, size) in enumerate(zip(_farms(solver), sizes, strict=False)):
        diameter, places = discrete.get(index, (0.0, []))
        if places:
            gaps = PointTree(np.array(places)).nearest(cells.corners)[0].T - diameter / 2**0.5
            size = min(size or np.inf, diameter / _ACROSS)
            limits = np.minimum(limits, size + _GROWTH * gaps.clip(0))
        elif size:
            limits = np.where(_cells_of(farm, cells), np.minimum(limits, size), limits)
    field = Function(FunctionSpace(solver.mesh2d, "DG", 1, variant="equispaced"))
    cells.write(field, limits)
    return field


@no_annotations
def warn_if_recounted(old: ThetisSolver, new: ThetisSolver) -> None:
    discrete = _discrete(new)
    for index, farms in enumerate(zip(_farms(old), _farms(new), strict=False)):
        pairs = zip(farms, [Cells.of(each.mesh2d) for each in (old, new)], strict=True)
        before, after = (cells.total(_turbines_in(farm, cells)) for farm, cells in pairs)
        before = len(discrete[index][1]) if index in discrete else before
        if abs(after - before) > _RECOUNTED * max(before, after):
            warn(
                new.comm,
                f"A farm of {before:.3g} turbines counts as {after:.3g} on the new mesh, so a mesh "
                "does not resolve it. Start from one that does, and give a metric of your own "
                "max_size=model.needed_size.",
            )
