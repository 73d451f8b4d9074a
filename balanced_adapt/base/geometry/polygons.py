"""Polygons as rows of vertex indices, padded with `NO_CORNER`, and their split into triangles."""

import numpy as np

from .sphere import east_north

NO_CORNER = -1
_STRAIGHT = 1e-3  # the sine of a turn too slight to cut off, as at a hanging node


def padded(blocks: list[np.ndarray]) -> np.ndarray:
    """One table from several of different widths."""
    width = max(block.shape[1] for block in blocks)
    return np.vstack(
        [np.pad(x, ((0, 0), (0, width - x.shape[1])), constant_values=NO_CORNER) for x in blocks]
    )


def sides_of(polygons: np.ndarray) -> np.ndarray:
    """Every side of each polygon, in its own direction."""
    following = np.roll(polygons, -1, axis=1)
    following = np.where(following == NO_CORNER, polygons[:, :1], following)
    real = (polygons != NO_CORNER) & (polygons != following)
    return np.column_stack([polygons[real], following[real]])


def split(vertices: np.ndarray, polygons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Triangles, and the polygon that each is from. Each cut is the shortest valid diagonal."""
    if polygons.shape[1] == 3:
        return polygons, np.arange(len(polygons))
    real = polygons != NO_CORNER
    # Some formats pad a triangle by repeating a corner.
    real[:, 3:] &= (polygons[:, 3:] != polygons[:, 2:-1]) & (polygons[:, 3:] != polygons[:, :1])
    counts, triangles, parents = real.sum(axis=1), [], []
    for count in np.unique(counts):
        rows = np.flatnonzero(counts == count)
        rings = polygons[rows][real[rows]].reshape(-1, count)
        while rings.shape[1] > 3:
            ear = _best_ears(_flat(vertices[rings]))
            order = (ear[:, None] - 1 + np.arange(rings.shape[1])) % rings.shape[1]
            rings = np.take_along_axis(rings, order, axis=1)
            triangles.append(rings[:, :3])
            rings = np.delete(rings, 1, axis=1)
        triangles.append(rings)
        parents += [rows] * (count - 2)
    return np.vstack(triangles), np.concatenate(parents)


def _flat(rings: np.ndarray) -> np.ndarray:
    """Each as seen from above its first corner."""
    offsets = rings - rings[:, :1]
    return offsets if rings.shape[2] == 2 else offsets @ np.moveaxis(east_north(rings[:, 0]), 2, 0)


def cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def _best_ears(b: np.ndarray) -> np.ndarray:
    """The corner to cut off each ring. A ring that crosses itself may have no valid one."""
    a, c = np.roll(b, 1, axis=1), np.roll(b, -1, axis=1)
    sense = np.sign(cross(b, c).sum(axis=1, keepdims=True))
    turn, squares = sense * cross(b - a, c - b), ((c - a) ** 2).sum(axis=2)
    slight = _STRAIGHT * np.sqrt(((b - a) ** 2).sum(axis=2) * ((c - b) ** 2).sum(axis=2))
    invalid, poor = turn <= 0, turn <= slight
    for step in range(2, b.shape[1] - 1):
        other = np.roll(b, -step, axis=1)
        between = (sense * cross(b - a, other - a) >= 0) & (sense * cross(c - b, other - b) >= 0)
        inwards = sense * cross(a - c, other - c)
        invalid |= between & (inwards >= 0)
        poor |= between & (inwards >= -_STRAIGHT / 4 * squares)
    return np.lexsort((squares, poor, invalid), axis=1)[:, 0]
