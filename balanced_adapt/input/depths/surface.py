"""From a file's depths to a surface over one sea, with checks that they are of that sea."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay, QhullError

from ...errors import TransferError
from ...geometry.points import PointTree
from ...geometry.polygons import cross
from ..frame import Frame
from ..remarks import Caution
from . import facets
from .levels import DepthChoices, check_wet
from .placement import NO_OVERLAP, placed
from .soundings import DepthSource
from .thinning import thinned

_SAMPLES = 20_000
_WELL_COVERED = 0.9


class Surface(NamedTuple):
    facets: np.ndarray  # never below the floor
    lowest: float  # the least depth on the mesh before that floor
    land: float  # the share of the mesh that is dry without it
    remarks: list[str]


def surface_for(
    source: DepthSource,
    frame: Frame,
    corners: np.ndarray,
    window: np.ndarray,
    choices: DepthChoices,
) -> Surface:
    """:param corners: those of every cell of the mesh."""
    found = placed(source, frame, window)
    points, depths, centres = found.points, found.depths, corners.mean(axis=1)
    if not len(points):
        raise TransferError(NO_OVERLAP)
    if found.triangles is None:
        points, depths = thinned(points, depths, centres, window, choices.highest_land)
    origin = points.mean(axis=0)
    try:
        triangulation = Delaunay(points - origin)
    except (QhullError, ValueError):
        raise TransferError("the points span no area; give three that are not in a line") from None

    samples = _spread_over(corners) - origin
    values = LinearNDInterpolator(triangulation, depths)(samples)
    covered, nearest = _covered(triangulation.points, samples, np.isfinite(values), window)
    values = np.where(np.isfinite(values), values, depths[nearest])
    remarks = [*found.remarks, *check_cover(covered.mean(), choices.min_cover)]
    check_wet(land := (values <= 0).mean(), values.max(), source.positive, choices)
    table = np.column_stack([points, depths])
    if found.triangles is None:
        reach = np.hypot(*np.ptp(np.vstack([points, window]), axis=0))
        surface = facets.through(table, triangulation, reach)
    else:
        surface = table[found.triangles]
    return Surface(facets.floored(surface, choices.floor), values.min(), land, remarks)


def _spread_over(corners: np.ndarray) -> np.ndarray:
    """Points that each stand for the same area, whatever the order of the cells."""
    corners = np.take_along_axis(corners, np.lexsort(corners.T, axis=0).T[..., None], axis=1)
    corners = corners[np.lexsort(corners.mean(axis=1).T)]
    a, b, c = corners.transpose(1, 0, 2)
    areas = np.cumsum(np.abs(cross(b - a, c - a)))
    count = np.arange(_SAMPLES) + 0.5
    cells = np.searchsorted(areas, count / _SAMPLES * areas[-1])
    s, t = (count[:, None] * step % 1 for step in (0.7548776662, 0.5698402910))
    return a[cells] + np.sqrt(s) * ((1 - t) * (b - a)[cells] + t * (c - a)[cells])


def _covered(
    points: np.ndarray, samples: np.ndarray, among: np.ndarray, window: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which samples are not far beyond the points, nor in a wide gap; and each one's nearest."""
    tree = PointTree(points, balanced_tree=False)
    gaps, nearest = tree.nearest(samples)
    spacing = tree.nearest(points[nearest], [min(5, len(points))])[0][:, 0]
    width = np.sqrt(np.ptp(window, axis=0).prod())
    allowed = np.where(
        among, np.maximum(5 * spacing, width / 10), np.minimum(spacing, width / 10) / 2
    )
    return gaps <= allowed, nearest


def check_cover(share: float, least: float) -> list[str]:
    if share == 0:
        raise TransferError(NO_OVERLAP)
    finding = f"covers only {max(share, 0.01):.0%} of the mesh"
    if share < least:
        raise TransferError(
            f"{finding}; give depths for the whole sea, or min_cover=0 to use the nearest"
        )
    return [Caution(f"{finding}. The nearest depths stand in.")] if share < _WELL_COVERED else []
