"""Points on a sphere about the origin. Their three coordinates lie along the last axis."""

import numpy as np

ROUGHNESS = 1e-6
"""How far a vertex may lie off the sphere, over its radius. sphere.c allows for this."""


def onto(points: np.ndarray, radius: float) -> np.ndarray:
    """Moved along their rays. A radius of zero stands for the plane, where nothing moves."""
    if not radius:
        return points
    factors = radius / np.linalg.norm(points, axis=-1, keepdims=True)
    return points * np.where(abs(factors - 1) < 1e-14, 1, factors)


def is_round(points: np.ndarray) -> bool:
    """Whether they lie on one sphere, as nearly as a file may give them."""
    radii = np.linalg.norm(points, axis=-1)
    return bool(np.ptp(radii) < 1e-4 * radii.max())


def to_degrees(points: np.ndarray) -> np.ndarray:
    """Longitude and latitude."""
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=-1))


def from_degrees(places: np.ndarray, radius: float) -> np.ndarray:
    lon, lat = np.radians(np.moveaxis(places, -1, 0))
    return radius * np.stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1
    )


def east_north(points: np.ndarray) -> np.ndarray:
    """Two unit vectors at each point, shaped (3, 2, ...). A pole has those of its longitude."""
    lon, lat = np.radians(np.moveaxis(to_degrees(points), -1, 0))
    east = -np.sin(lon), np.cos(lon), 0 * lon
    north = -np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)
    return np.array([east, north]).swapaxes(0, 1)


def solid_angles(corners: np.ndarray) -> np.ndarray:
    """Of triangles shaped (cells, 3, 3)."""
    a, b, c = (corners / np.linalg.norm(corners, axis=-1, keepdims=True)).swapaxes(0, 1)
    volume = abs(np.vecdot(a, np.cross(b - a, c - a)))
    return 2 * np.arctan2(volume, 1 + np.vecdot(a, b + c) + np.vecdot(b, c))
