"""A mesh of the sphere, as triangles on a map of longitude and latitude."""

import numpy as np

_POLE = 89.999999


def on_map(places: np.ndarray, triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The corners of the map's triangles, the node at each corner, and the cell of each triangle.

    A cell on the date line appears on both sides. One on a pole is drawn as the three strips
    between its sides and the edge of the map.
    """
    corners = places[triangles]
    turns = _turn(corners, np.roll(corners, -1, axis=1))
    is_polar = (abs(turns.sum(axis=1)) > 1) | (abs(turns).max(axis=1) > 179.999)
    is_polar |= (abs(corners[..., 1]) > _POLE).any(axis=1)

    polar = np.flatnonzero(is_polar)
    strips = triangles[polar][:, [0, 1, 1, 0, 1, 0, 1, 2, 2, 1, 2, 1, 2, 0, 0, 2, 0, 2]]
    nodes = np.vstack([triangles[~is_polar], strips.reshape(-1, 3)])
    cells = np.append(np.flatnonzero(~is_polar), polar.repeat(6))
    corners = places[nodes]
    tops = corners[len(nodes) - 6 * len(polar) :].reshape(-1, 6, 2)
    has_no_width = (abs(tops[..., 1]) > _POLE).any(axis=1)
    tops[has_no_width, :, 0] = 0
    tops[:, [2, 4, 5], 1] = 90 * np.sign(tops[..., 1].sum(axis=1, keepdims=True))
    corners[..., 0] = corners[:, :1, 0] + _turn(corners[:, :1], corners)

    beyond = np.flatnonzero(abs(corners[..., 0]).max(axis=1) > 180)
    copies = corners[beyond] - 360 * np.sign(corners[beyond, :1, :1]) * [1, 0]
    both = np.append(np.arange(len(cells)), beyond)
    return np.vstack([corners, copies]), nodes[both], cells[both]


def _turn(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The change of longitude, the short way round."""
    return (end[..., 0] - start[..., 0] + 180) % 360 - 180
