"""The water that a built-in case is put in: where it is open, and where its shores are."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from firedrake.mesh import MeshGeometry

from ..arguments.parameters import Parameter
from ..errors import TransferError
from ..fem.boundary import Boundary
from ..fem.cells import Cells
from ..supermesh.shapes import Shapes
from ..supermesh.tree import as_triangles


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


class Sea(NamedTuple):
    water: OpenWater
    f: Parameter
    f_centre: float  # in the open water
    depth: Parameter | None
    open_boundaries: tuple[int, ...]
    source: Source | None = None
    radiating: tuple[int, ...] = ()  # those of the open boundaries that only let waves out

    def physics(self, depth: Parameter) -> dict[str, Any]:
        return {"f": self.f, "depth": depth, "open_boundaries": self.open_boundaries}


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
