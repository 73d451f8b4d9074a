"""The kernel that searches, clips and integrates, and its tree of one rank's triangles."""

import numpy as np

from balanced_adapt.base.arrays.kernel import Library

LIBRARIES = {
    dimension: Library(__package__, surface, "search.c", "clip.c", "integrate.c", "remap.c")
    for dimension, surface in ((2, "plane.c"), (3, "sphere.c"))
}
_FANOUT = 8


def as_triangles(boxes: np.ndarray) -> np.ndarray:
    """Boxes (the low corner, then the high one), or segments, in the form that a `Tree` takes."""
    ends = boxes.reshape(len(boxes), 2, np.prod(boxes.shape[1:]) // 2)
    return np.ascontiguousarray(ends[:, [0, 1, 1]])


class Tree:
    """Nested bounding boxes over ``corners``, shaped (triangles, 3, 2), or (triangles, 3, 3)."""

    def __init__(self, corners: np.ndarray) -> None:
        self.corners = np.ascontiguousarray(corners, float)
        count, _, dimension = corners.shape
        self.kernel = kernel = LIBRARIES[dimension]
        self._levels = [max(1, -(-count // _FANOUT))]
        while self._levels[-1] > 1:
            self._levels.append(-(-self._levels[-1] // _FANOUT))
        positions = np.empty(count, np.int64)
        kernel.call("curve_positions", count, self.corners, positions)
        node = [("boxes", float, (2 * dimension, _FANOUT)), ("children", np.int32, _FANOUT)]
        self.nodes = np.empty(sum(self._levels), node)
        order = np.argsort(positions)
        kernel.call("build_tree", count, self.corners, order, len(self.nodes), self.nodes)

    def search_arguments(self) -> tuple[np.ndarray, int, np.ndarray]:
        """The tree, its size and scratch space, as the kernel's box searches take them."""
        scratch = np.empty(len(self.nodes) + len(self.corners) + _FANOUT, np.int32)
        return self.nodes, len(self.nodes), scratch

    def cover(self, most: int) -> np.ndarray:
        """At most this many boxes, and no fewer than need be, that contain every triangle."""
        level = next(i for i, width in enumerate(self._levels) if width * _FANOUT <= most)
        start = sum(self._levels[:level])
        boxes = self.nodes["boxes"][start : start + self._levels[level]]
        boxes = boxes.transpose(0, 2, 1).reshape(-1, boxes.shape[1])
        return boxes[np.isfinite(boxes[:, 0])]

    def overlapping(self, boxes: np.ndarray) -> np.ndarray:
        """The indices of the boxes and of the triangles, in each pair whose boxes overlap."""
        boxes = np.ascontiguousarray(boxes, float)
        room = 0
        found = 2 * (len(boxes) + len(self.corners)) + 1
        while found > room:
            room = found
            pairs = np.empty((room, 2), np.int32)
            found = self.kernel.call(
                "box_pairs", *self.search_arguments(), len(boxes), boxes, room, pairs
            )
        return pairs[:found].T

    def nearest(
        self, points: np.ndarray, scouts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The triangle nearest each scout, the point's place in it, and the scout's distance."""
        count = len(points)
        results = np.empty(count, np.int32), np.zeros((count, 2)), np.empty(count)
        queries = (np.ascontiguousarray(each, float) for each in (points, scouts))
        tree = self.nodes, len(self.nodes), self.corners
        self.kernel.call("nearest", *tree, count, *queries, *results)
        return results
