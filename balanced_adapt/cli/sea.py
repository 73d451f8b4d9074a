"""The water that a built-in case is put in: the built-in mesh, and any mesh's shores."""

from typing import Any, NamedTuple

import numpy as np
from firedrake.mesh import MeshGeometry
from scipy.spatial import Delaunay

from balanced_adapt.base.arguments.parameters import Parameter
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.boundary import Boundary
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.geometry.triangulation import UNTAGGED, Triangulation
from balanced_adapt.transfers.supermesh.shapes import Shapes
from balanced_adapt.transfers.supermesh.tree import as_triangles

COAST, ISLAND, STRAIT = 1, 2, 3
_RADIUS, _SPACING = 500e3, 25e3
_ISLAND_CENTRE, _ISLAND_RADIUS = np.array([300e3, 130e3]), 60e3


def _coast(angle: np.ndarray) -> np.ndarray:
    return _RADIUS * (1 + 0.08 * np.cos(3 * angle - 1) + 0.04 * np.sin(5 * angle))


def _ring(radius: np.ndarray | float, angles: np.ndarray) -> np.ndarray:
    return (radius * np.array([np.cos(angles), np.sin(angles)])).T


def _clearance(points: np.ndarray) -> np.ndarray:
    """Roughly the distance to land; negative on it."""
    to_coast = _coast(np.arctan2(points[:, 1], points[:, 0])) - np.hypot(*points.T)
    return np.minimum(to_coast, np.hypot(*(points - _ISLAND_CENTRE).T) - _ISLAND_RADIUS)


def basin() -> Triangulation:
    outer, inner = (np.linspace(0, 2 * np.pi, count, endpoint=False) for count in (120, 16))
    shores = _ring(_coast(outer), outer), _ISLAND_CENTRE + _ring(_ISLAND_RADIUS, inner)
    i, j = np.mgrid[-40:41, -30:31].reshape(2, -1)
    water = _SPACING * np.column_stack([i + j % 2 / 2, j * np.sqrt(0.75)])
    vertices = np.concatenate([*shores, water[_clearance(water) > 0.6 * _SPACING]])
    triangles = Delaunay(vertices).simplices
    triangles = triangles[_clearance(vertices[triangles].mean(axis=1)) > 0.1 * _SPACING]
    rings = np.arange(len(outer)), len(outer) + np.arange(len(inner))
    edges = np.concatenate([np.column_stack([ring, np.roll(ring, -1)]) for ring in rings])
    tags = np.where(abs(outer - np.pi) < 0.4, STRAIT, COAST), np.full(len(inner), ISLAND)
    untagged = np.full(len(triangles), UNTAGGED)
    return Triangulation(vertices, triangles, untagged, edges, np.concatenate(tags))


class OpenWater(NamedTuple):
    """The largest circle that fits in the water."""

    centre: np.ndarray
    radius: float


class Source(NamedTuple):
    """Where a wave starts."""

    centre: np.ndarray
    radius: float
    shore: np.ndarray  # the nearest point of a wall
    depth: float | None  # at the centre


class Site(NamedTuple):
    """What a case takes from the sea, whatever its mesh."""

    water: OpenWater
    f: Parameter
    f_centre: float  # in the open water
    depth: Parameter | None
    open_boundaries: tuple[int, ...]
    source: Source | None
    radiating: tuple[int, ...]  # those of the open boundaries that only let waves out

    def physics(self, depth: Parameter) -> dict[str, Any]:
        """The case's depth serves if the sea has none."""
        own = {key: getattr(self, key) for key in ("f", "open_boundaries", "radiating")}
        return own | {"depth": depth if self.depth is None else self.depth}


def open_water(mesh: MeshGeometry) -> OpenWater:
    cells = Cells.of(mesh)
    points = np.concatenate([cells.corners.reshape(-1, 2), _middles(cells)])
    radius, centre = _best(cells, to_shore(cells, points), points)
    return OpenWater(centre, radius)


def to_shore(cells: Cells, points: np.ndarray, open_tags: tuple[int, ...] = ()) -> np.ndarray:
    """The distance of each point from the boundary, but for its open parts."""
    boundary = Boundary.of(cells)
    shore = Shapes(cells.comm, as_triangles(boundary.ends[~boundary.tagged(*open_tags)]))
    if shore.box.empty:
        raise TransferError(
            "The built-in cases need a shore, and this mesh is periodic or open all round. Give "
            "one with walls, or use adaptive_loop from Python."
        )
    return shore.locate(points, points).distances


def shore_near(cells: Cells, point: np.ndarray, open_tags: tuple[int, ...]) -> np.ndarray:
    """The middle of the nearest edge of a wall."""
    boundary = Boundary.of(cells)
    middles = boundary.ends[~boundary.tagged(*open_tags)].mean(axis=1)
    return _best(cells, -np.hypot(*(middles - point).T), middles)[1]


def shore_gauges(cells: Cells, centre: np.ndarray) -> np.ndarray:
    """The middles of the cells on the boundary that lie east, north, west and south of a point."""
    middles = _middles(cells)[Boundary.of(cells).cells]
    ways = (middles - centre) / np.hypot(*(middles - centre).T)[:, None].clip(1e-300)
    return np.array([_best(cells, x, middles)[1] for x in (*ways.T, *-ways.T)])


def _middles(cells: Cells) -> np.ndarray:
    return np.sort(cells.corners, axis=1).mean(axis=1)  # sorted, to round alike on any rank


def _best(cells: Cells, scores: np.ndarray, points: np.ndarray) -> tuple[float, np.ndarray]:
    """The highest score and its point, the same on any number of ranks."""
    scores = scores.astype(np.float32)
    best = np.lexsort((*points.T[::-1], scores))[-1:]
    candidates = cells.comm.allgather([(float(scores[i]), *points[i]) for i in best])
    score, *point = max((each for found in candidates for each in found), default=(0.0, 0.0, 0.0))
    return score, np.array(point)
