"""Simplifies a coast by removing its vertices one at a time, each only if the mesh stays sound."""

import heapq
from collections import defaultdict
from dataclasses import replace

import numpy as np

from balanced_adapt.base.geometry.points import PointTree
from balanced_adapt.base.geometry.polygons import cross, split
from balanced_adapt.base.parallel import Delivery, send
from balanced_adapt.base.pieces.piece import Piece

from .fans import Fans
from .outline import OPEN, Outline, without_roles
from .parts import each_changed, equal_parts, part_count
from .patch import Changed, Patch

_CLEARANCE = 0.01  # that a new edge of the coast keeps from other vertices, over its length
_FLAT, _WIDE = 1e-6, 8


def simplified(piece: Piece, tolerance: float, gauges: np.ndarray) -> Piece:
    """The cells of a mesh whose coast is within the tolerance of the old. Collective.

    The coast never crosses itself, no island vanishes, and changes of tag stay where they are, as
    do the ends of the cuts between parts. No gauge comes to lie on land.
    """
    outline, count = Outline(piece), part_count(piece.total(), piece.comm.size)
    is_junction = outline.is_junction[outline.vertices.index]
    piece = replace(outline.piece, values=np.dstack([piece.values, is_junction]))
    parts = equal_parts(piece, np.ones(len(piece)), count)
    # A rank takes neighbouring parts, so that little of the other ranks' coast is near.
    delivery = Delivery(piece.comm, parts * piece.comm.size // count)
    piece, parts = piece.mapped(delivery), delivery(parts)
    names, places = _lined_vertices_near(piece)

    def change(part: Piece) -> Piece:
        patch = Patch(part)
        chart, (flat, index) = patch.chart, patch.chart.shown(places)
        is_own = np.isin(flat @ [1, 1j], patch.mesh.vertices @ [1, 1j])
        foreign = flat[~(is_own & np.isin(names[index], patch.names))]
        coast = _Coast(patch, patch.values[:, -1] > 0, foreign, chart.shown(gauges)[0])
        queue = [(coast.cost(vertex), vertex) for vertex in coast.removable]
        heapq.heapify(queue)
        while queue and queue[0][0][0] <= tolerance / chart.scale:
            cost, vertex = heapq.heappop(queue)
            if vertex in coast.removable and cost == coast.cost(vertex):
                for neighbour in coast.removable.intersection(coast.remove(vertex)):
                    heapq.heappush(queue, (coast.cost(neighbour), neighbour))
        return patch.lifted(coast.result())

    piece = without_roles(each_changed(piece, parts, change, 0)[0])
    return replace(piece, values=piece.values[..., :-1])


def _lined_vertices_near(piece: Piece) -> tuple[np.ndarray, np.ndarray]:
    """The names and places of all vertices on lines that could be in this rank's way."""
    is_line = piece.labels[..., -1] != OPEN
    is_lined = is_line[:, [1, 2, 0]] | is_line[:, [2, 0, 1]]
    names, places = piece.names[is_lined], piece.corners[is_lined]
    low, high = places.min(axis=0, initial=np.inf), places.max(axis=0, initial=-np.inf)
    width = (high - low).max(initial=0)
    margin = width * (2 * _CLEARANCE + width / (piece.radius or np.inf))  # arcs bulge
    boxes = piece.comm.allgather((low - margin, high + margin))
    near = [np.flatnonzero(((places >= a) & (places <= b)).all(axis=1)) for a, b in boxes]
    ranks, rows = np.repeat(np.arange(len(near)), list(map(len, near))), np.concatenate(near)
    _, names, places = send(piece.comm, ranks, names[rows], places[rows])
    return names, places


class _Coast:
    """Cells are anticlockwise, so the sea is on the left from `before` to `after`."""

    def __init__(
        self, patch: Patch, is_junction: np.ndarray, foreign: np.ndarray, gauges: np.ndarray
    ) -> None:
        """``foreign`` are the vertices on the lines of other parts and sheets."""
        whole, self._gauges, self._is_on_cut = patch.mesh, gauges, patch.is_on_cut
        self._points = np.vstack([whole.vertices, foreign])
        self._rounding = 1e-12 * abs(self._points).max()
        self._widest = patch.chart.periods / 3  # or an edge could meet its own image
        self._fans = Fans(whole)
        boundary = whole.boundary().tolist()
        self._after, self._before = dict(boundary), {b: a for a, b in boundary}
        self._lined = np.append(
            np.unique(whole.edges), np.arange(len(whole.vertices), len(self._points))
        )
        self._on_lines = set(self._lined.tolist())
        self.removable = set(self._after) - set(
            np.flatnonzero(is_junction | patch.is_on_cut).tolist()
        )
        self._tree = PointTree(self._points[self._lined])
        self._skipped: defaultdict[tuple[int, int], list[int]] = defaultdict(list)

    def cost(self, b: int) -> tuple[float, int]:
        """How far the first coast would be from the edge that passes this vertex by.

        On a straight coast that ties, and short edges come first, so that no fan grows wide.
        """
        a, c = self._before[b], self._after[b]
        old = self._points[[b, *self._skipped[a, b], *self._skipped[b, c]]]
        error = float(_distances(old, self._points[a], self._points[c]).max())
        return error * (error > self._rounding), len(old)

    def remove(self, b: int) -> tuple[int, ...]:
        """Returns the two neighbours, or nothing if the vertex must stay."""
        a, c = self._before[b], self._after[b]
        near = self._tree.within(
            self._points[b],
            1.1 * np.hypot(*(self._points[[a, c]] - self._points[b]).T).max(),
        )
        others = list(self._on_lines.intersection(self._lined[near].tolist()) - {a, b, c})
        # Another part may hold an edge between two vertices of the cut.
        is_last = self._after.get(c) == a or self._is_on_cut[[a, c]].all()
        if is_last or self._in_the_way(others, a, b, c):
            return ()
        # A gauge on the shore is rounded to either side of it.
        if _blocking(self._gauges, self._points[[a, b, c]], [(0, 1), (1, 2), (0, 2)]).any():
            return ()
        while inner := self._in_the_way(self._fans.ring(b, c)[1:-1], a, b, c):
            if inner[0] in self._on_lines or not self._refill(
                inner[0], self._fans.ring(inner[0], b)
            ):
                return ()
        ring = self._fans.ring(b, c)
        # The edge from a to c may exist already. It must then lie between two cells.
        if len(self._fans[a] & self._fans[c]) != 2 * (len(ring) == 2) or not self._refill(b, ring):
            return ()
        self._after[a], self._before[c] = c, a
        self._skipped[a, c] = [b, *self._skipped.pop((a, b), []), *self._skipped.pop((b, c), [])]
        self._fans.bypass(a, b, c)
        self._on_lines.remove(b)
        self.removable.remove(b)
        return a, c

    def _in_the_way(self, vertices: list[int], a: int, b: int, c: int) -> list[int]:
        blocking = _blocking(self._points[vertices], self._points[[a, b, c]], [(0, 2)])
        return np.compress(blocking, vertices).tolist()

    def _refill(self, vertex: int, ring: list[int]) -> bool:
        """Replace the cells around a vertex by cells without it, if all of those are sound."""
        cells = _filling(self._points, vertex, ring)
        if cells is None or (_plumpness(*self._points[cells.T]) <= _FLAT).any():
            return False
        if (np.ptp(self._points[cells], axis=1) > self._widest).any():
            return False
        region = self._fans.regions[min(self._fans[vertex])]
        self._fans.replace(self._fans[vertex], cells.tolist(), [region] * len(cells))
        return True

    def result(self) -> Changed:
        return self._fans.result(self._points)


def _filling(points: np.ndarray, vertex: int, ring: list[int]) -> np.ndarray | None:
    """Cells for the polygon round a vertex. `split` is slow for a wide one, so that is narrowed."""
    ears, rest = [], np.array(ring)
    while len(rest) > _WIDE:
        a, b, c = points[rest[:-2]], points[rest[1:-1]], points[rest[2:]]
        # No corner is in an ear that lies between two spokes from the vertex.
        scores = _plumpness(a, b, c) * (_plumpness(points[vertex], a, c) > 0)
        best = scores.argmax()
        if scores[best] <= _FLAT:
            return None
        ears.append(rest[best : best + 3])
        rest = np.delete(rest, best + 1)
    last = split(points, rest[None])[0] if len(rest) > 2 else np.empty((0, 3), int)
    return np.vstack([*ears, last])


def _plumpness(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """Positive for an anticlockwise triangle, and zero for a flat one."""
    return cross(b - a, c - a) / ((b - a) ** 2 + (c - a) ** 2).sum(axis=-1)


def _blocking(points: np.ndarray, corners: np.ndarray, sides: list[tuple[int, int]]) -> np.ndarray:
    """Which points lie in a triangle, or close to one of these sides of it."""
    turns = cross(np.roll(corners, -1, axis=0) - corners, points[:, None] - corners)
    inside = (turns >= 0).all(axis=1) | (turns <= 0).all(axis=1)
    gaps = np.min([_distances(points, corners[i], corners[j]) for i, j in sides], axis=0)
    # Near either end a point is no closer to the new edge than it was to the old.
    to_ends = np.linalg.norm(points[:, None] - corners[::2], axis=2).min(axis=1)
    return (inside & turns.any(axis=1)) | (gaps <= _CLEARANCE * to_ends)


def _distances(points: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    along = end - start
    share = ((points - start) @ along / (along @ along or 1)).clip(0, 1)
    return np.hypot(*(points - start - share[:, None] * along).T)
