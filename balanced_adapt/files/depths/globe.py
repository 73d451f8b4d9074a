"""From depths in longitude and latitude to a surface over a sea on the sphere."""

import numpy as np
from scipy.spatial import ConvexHull, Delaunay, QhullError

from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.geometry import sphere
from balanced_adapt.base.geometry.points import PointTree
from balanced_adapt.base.geometry.triangulation import signed_areas

from ..levels import DepthChoices, check_wet
from ..projection import fits_degrees, is_geographic
from .grid import DepthSource
from .placement import NO_OVERLAP
from .soundings import bin_means, bin_sums
from .surface import Surface, check_cover

_BINS = 300_000  # over the sea. On the whole Earth each is 41 km wide


def surface_on_sphere(
    source: DepthSource,
    radius: float,
    corners: np.ndarray,
    window: np.ndarray,
    choices: DepthChoices,
) -> Surface:
    """:param corners: those of every cell of the mesh."""
    may_be_degrees = not source.in_metres and fits_degrees(source.extent())
    if not (is_geographic(source.crs) if source.crs else may_be_degrees):
        raise TransferError(
            "is not in longitude and latitude, as depths for a sphere must be; convert it"
        )
    areas, centres = abs(signed_areas(corners)), sphere.onto(corners.mean(axis=1), radius)
    found = source.within(window, True)
    if not len(found.points):
        raise TransferError(NO_OVERLAP)
    width = np.sqrt(areas.sum())
    places = sphere.from_degrees(found.points, radius)
    points, depths = _binned(
        places, found.depths.clip(choices.highest_land), width / np.sqrt(_BINS)
    )
    points = sphere.onto(points, radius)

    tree = PointTree(points, balanced_tree=False)
    gaps, nearest = tree.nearest(centres)
    spacing = tree.nearest(points[nearest], [min(5, len(points))])[0][:, 0]
    values, covered = depths[nearest], gaps <= np.maximum(2 * spacing, width / 30)
    remarks = [
        *source.remarks,
        *check_cover(np.average(covered, weights=areas), choices.min_cover),
    ]
    land = np.average(values <= 0, weights=areas)
    check_wet(land, values.max(), source.positive, choices)
    table = np.column_stack([points, np.maximum(depths, choices.floor)])
    return Surface(table[_triangles(points / radius)], values.min(), land, remarks)


def window_in_degrees(corners: np.ndarray, radius: float) -> np.ndarray:
    """The least and the greatest longitude and latitude of the sea, with a margin of one cell."""
    margin = np.degrees(np.linalg.norm(corners - np.roll(corners, 1, 1), axis=2).max() / radius)
    lon, lat = sphere.to_degrees(corners).reshape(-1, 2).T
    south, north, lon = lat.min() - margin, lat.max() + margin, np.sort(lon)
    gaps = np.diff(lon, append=lon[0] + 360)
    reach = margin / np.cos(np.radians(min(max(-south, north), 90)))
    west = lon[gaps.argmax()] + gaps.max() - reach
    span = 360 - gaps.max() + 2 * reach
    west, span = (west, span) if span < 360 else (-180, 360)
    return np.array([[west, south], [west + span, north]])


def lie_within(corners: np.ndarray, window: np.ndarray) -> bool:
    (west, south), (east, north) = window
    lon, lat = sphere.to_degrees(corners.reshape(-1, 3)).T
    return bool((((lon - west) % 360 <= east - west) & (south <= lat) & (lat <= north)).all())


def _binned(points: np.ndarray, depths: np.ndarray, side: float) -> tuple[np.ndarray, np.ndarray]:
    """Means over cubes in space, so that neither a pole nor the date line is special."""
    cubes = np.floor(points / side + 0.37).astype(int)  # no face on the equator or a pole
    _, bins = np.unique(cubes @ [1 << 42, 1 << 21, 1], return_inverse=True)
    return bin_means(bin_sums(bins, points, depths, 0))


def _triangles(points: np.ndarray) -> np.ndarray:
    """Delaunay's on the unit sphere, less those whose circle has a radius of over 60°."""
    middle = sphere.onto(points.mean(axis=0) + 1e-9, 1.0)
    heights = points @ middle
    try:
        if heights.min() < -0.5:  # no map holds them all, so they are the faces of the hull
            hull = ConvexHull(points, qhull_options="QJ")  # a grid's squares lie on circles
            return hull.simplices[hull.equations[:, 3] < -0.5]
        # A stereographic map keeps circles. A hull would lose the bulge between close points.
        triangles = Delaunay(points @ sphere.east_north(middle) / (1 + heights[:, None])).simplices
    except (QhullError, ValueError):
        raise TransferError("the points span no area; give three that are not in a line") from None
    a, b, c = points[triangles.T]
    normals = np.cross(b - a, c - a)
    return triangles[abs(np.vecdot(normals, a)) > 0.5 * np.linalg.norm(normals, axis=1)]
