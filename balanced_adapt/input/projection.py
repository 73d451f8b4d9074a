"""Between longitude/latitude and the plane."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..errors import TransferError

if TYPE_CHECKING:
    from pyproj import CRS

EARTH_ROTATION_RATE = 7.292115e-5  # rad/s
WGS84 = "EPSG:4326"


def coriolis_parameter(crs: str, points: np.ndarray) -> np.ndarray:
    """2 Ω sin(latitude), in 1/s, at planar points of shape (n, 2) in the projection `crs`."""
    _, latitude = _transform(points, crs, WGS84).T
    return 2 * EARTH_ROTATION_RATE * np.sin(np.radians(latitude))


def reprojected(points: np.ndarray, source: str, target: str) -> np.ndarray:
    """Planar points in another projection. They are untouched if it is the same one."""
    return points if _parse(source) == _parse(target) else _transform(points, source, target)


def is_geographic(crs: str) -> bool:
    return _parse(crs).is_geographic


def fits_degrees(points: np.ndarray) -> bool:
    return bool((np.abs(points) <= (360, 90)).all())


def project(degrees: np.ndarray, source: str, target: str | None) -> tuple[np.ndarray, str]:
    """Planar points and their projection: `target`, or else a stereographic one centred on them."""
    if not fits_degrees(degrees):
        raise TransferError("has longitudes beyond 360 or latitudes beyond 90; check the columns")
    target = target or _local_projection(degrees)
    return _transform(degrees, source, target), target


def _local_projection(degrees: np.ndarray) -> str:
    # Directions in space have no seam at the date line and no singularity at the poles.
    lon, lat = np.radians(degrees).T
    directions = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], 1)
    x, y, z = centre = directions.min(axis=0) + directions.max(axis=0)
    if (directions @ centre).min() <= 1e-9:
        raise TransferError("covers too much of the sphere for one plane; cut out a region")
    lon_0, lat_0 = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    return f"+proj=stere +lat_0={lat_0:.2f} +lon_0={lon_0:.2f} +datum=WGS84 +units=m +type=crs"


def _transform(points: np.ndarray, source: str, target: str) -> np.ndarray:
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    try:
        transformer = Transformer.from_crs(_parse(source), _parse(target), always_xy=True)
    except ProjError as error:
        raise TransferError("the projection is not one of the Earth; check --crs") from error
    result = np.column_stack(transformer.transform(*np.asarray(points, dtype=float).T))
    if not np.isfinite(result).all():
        raise TransferError("some points lie outside the range of the projection; check --crs")
    return result


def _parse(crs: str) -> CRS:
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        parsed = CRS(crs)
    except CRSError:
        parsed = None
    if parsed is None or not (parsed.is_geographic or parsed.is_projected):
        raise TransferError(
            f"{crs!r:.60} is neither a map projection nor longitude/latitude; "
            "give --crs a code such as EPSG:32630, or none"
        )
    return parsed
