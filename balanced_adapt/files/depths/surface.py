"""From a file's depths to a surface over one sea, with checks that they are of that sea."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay, QhullError

from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.geometry.points import PointTree
from balanced_adapt.base.geometry.polygons import cross
from balanced_adapt.base.geometry.triangulation import signed_areas

from ..frame import Frame
from ..levels import DepthChoices, check_wet
from ..messages import Caution
from .grid import DepthSource
from .placement import NO_OVERLAP, placed
from .soundings import thinned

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
        surface = through(table, triangulation, reach)
    else:
        surface = table[found.triangles]
    return Surface(floored(surface, choices.floor), values.min(), land, remarks)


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


def through(table: np.ndarray, triangulation: Delaunay, reach: float) -> np.ndarray:
    """Linear between the rows of x, y and value. For `reach` beyond them, the nearest holds."""
    points = table[:, :2]
    centre = points.mean(axis=0)
    rim = triangulation.convex_hull
    backwards = cross(*(points[rim.T] - centre)) < 0
    rim[backwards] = rim[backwards, ::-1]
    rim = rim[np.argsort(np.arctan2(*(points[rim[:, 0]] - centre).T[::-1]))]
    start, end = table[rim.T]
    normals = _unit((end - start)[:, 1::-1] * [1, -1])

    def outwards(corners: np.ndarray, directions: np.ndarray) -> np.ndarray:
        return corners + reach * np.pad(directions, ((0, 0), (0, 1)))

    # A strip stands on each edge of the rim, and a fan fills the gap to the next strip.
    following = np.roll(normals, -1, axis=0)
    # The first term vanishes at a sharp corner, and the second at a straight one.
    bisectors = _unit(normals + following + (normals - following)[:, ::-1] * [-1, 1])
    far_start = outwards(start, normals)
    fan = [outwards(end, each) for each in (normals, bisectors, following)]
    beyond = [(start, end, far_start), (end, fan[0], far_start), (end, *fan[:2]), (end, *fan[1:])]
    return np.vstack([table[triangulation.simplices], *(np.stack(x, axis=1) for x in beyond)])


def floored(facets: np.ndarray, floor: float) -> np.ndarray:
    """The greater of the surface and the floor, exactly: facets are cut where the two meet."""
    below = facets[..., 2] < floor
    crossed = below.any(axis=1) & ~below.all(axis=1)
    alone = (below[crossed] ^ (below[crossed].sum(axis=1, keepdims=True) == 2)).argmax(axis=1)
    a, b, c = (facets[crossed][np.arange(len(alone)), (alone + i) % 3] for i in range(3))
    ab, ac = (a + (x - a) * (floor - a[:, 2:]) / (x - a)[:, 2:] for x in (b, c))
    pieces = (np.stack(x, axis=1) for x in ((a, ab, ac), (ab, b, c), (ab, c, ac)))
    facets = np.vstack([facets[~crossed], *pieces])
    facets[..., 2] = np.maximum(facets[..., 2], floor)
    return facets


def without_flat_ones(facets: np.ndarray) -> np.ndarray:
    sides = facets[:, 1:, :-1] - facets[:, :1, :-1]
    return facets[2 * abs(signed_areas(facets[..., :-1])) > 1e-12 * (sides**2).sum(axis=(1, 2))]


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.hypot(*vectors.T)[:, None]
