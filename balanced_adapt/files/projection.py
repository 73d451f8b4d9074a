"""Between longitude/latitude and the plane."""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.geometry import sphere

if TYPE_CHECKING:
    from pyproj import CRS, Transformer

EARTH_ROTATION_RATE = 7.292115e-5  # rad/s
WGS84 = "EPSG:4326"
_ROUNDING = 1e-4  # degrees, which single precision can tell apart


def coriolis_parameter(crs: str, points: np.ndarray) -> np.ndarray:
    """2 Ω sin(latitude), in 1/s, at planar points of shape (n, 2) in the projection `crs`."""
    _, latitude = reprojected(points, crs, WGS84).T
    return 2 * EARTH_ROTATION_RATE * np.sin(np.radians(latitude))


def reprojected(points: np.ndarray, source: str | None, target: str | None) -> np.ndarray:
    """Points in another system. They are untouched if it is the same, or either is unknown."""
    result = transformed(points, source, target)
    if result is not points and not np.isfinite(result).all():
        raise TransferError("some points lie outside the range of the projection; check crs=")
    return result


def transformed(points: np.ndarray, source: str | None, target: str | None) -> np.ndarray:
    """Like `reprojected`, but points out of range become infinite."""
    if source is None or target is None or same_system(source, target):
        return points
    return np.column_stack(_transformer(source, target).transform(*np.asarray(points, float).T))


def same_system(first: str | None, second: str | None) -> bool:
    return first == second if first is None or second is None else parsed(first) == parsed(second)


def is_geographic(crs: str) -> bool:
    return parsed(crs).is_geographic


def is_known(crs: str) -> bool:
    try:
        parsed(crs)
    except TransferError:
        return False
    return True


def height_unit(crs: str | None) -> str:
    """The unit of a system's third axis, if it has one."""
    axes = parsed(crs).axis_info if crs and is_known(crs) else []
    return axes[2].unit_name if len(axes) > 2 else ""


def utm_between(degrees: np.ndarray, planar: np.ndarray) -> str | None:
    """The UTM projection that takes the first points to the second, if there is one."""
    step, width = len(degrees) // 50 + 1, np.ptp(planar, axis=0).max()
    zone = int((degrees[0, 0] + 180) // 6)
    for code in (x + (zone + shift) % 60 for shift in (0, -1, 1, -2, 2) for x in (32601, 32701)):
        misses = transformed(degrees[::step], WGS84, f"EPSG:{code}") - planar[::step]
        if np.abs(misses).max() < max(width / 1000, 10):
            return f"EPSG:{code}"
    return None


def fits_degrees(points: np.ndarray) -> bool:
    return bool((np.abs(points) - _ROUNDING <= (360, 90)).all())


def unit_of(crs: str) -> float:
    """The length of a projection's unit, in metres."""
    return parsed(crs).axis_info[0].unit_conversion_factor


def name_of(crs: str) -> str:
    if is_local(crs):
        return "a stereographic projection about latitude {:g}, longitude {:g}".format(
            *_centre(crs)
        )
    return crs[:80] if parsed(crs).name == "unknown" else parsed(crs).name


def is_local(crs: str | None) -> bool:
    """Whether it is one that `local_projection` makes up."""
    centre = _centre(crs) if crs else []
    return len(centre) == 2 and abs(centre[0]) <= 90 and same_system(crs, _stereographic(*centre))


def _centre(crs: str) -> list[float]:
    return [each.value for each in getattr(parsed(crs).coordinate_operation, "params", [])[:2]]


def _stereographic(north: float, east: float) -> str:
    return f"+proj=stere +lat_0={north:.2f} +lon_0={east:.2f} +datum=WGS84 +units=m +type=crs"


def stretch(points: np.ndarray, crs: str) -> float:
    """The mean, over planar points, of the worst |log(length on the map / length in metres)|."""
    from pyproj import Geod

    here, logs = reprojected(points, crs, WGS84), []
    for angle in np.arange(4) * np.pi / 4:
        there = transformed(points + 10 * np.array([np.cos(angle), np.sin(angle)]), crs, WGS84)
        logs.append(np.log(Geod(ellps="WGS84").inv(*here.T, *there.T)[2] / 10))
    return float(np.nanmean(np.abs(logs).max(axis=0)))


def local_projection(degrees: np.ndarray) -> str:
    """A stereographic projection centred on these points."""
    # Directions in space have no seam at the date line and no singularity at the poles.
    directions = sphere.from_degrees(degrees, 1.0)
    centre = directions.min(axis=0) + directions.max(axis=0)
    if (directions @ centre).min() <= 1e-9:
        raise TransferError(
            "covers too much of the sphere for one plane; read it with read_mesh(..., radius=...), "
            "or cut out a region"
        )
    lon_0, lat_0 = sphere.to_degrees(centre)
    return _stereographic(lat_0, lon_0)


@lru_cache(16)
def _transformer(source: str, target: str) -> Transformer:
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    try:
        return Transformer.from_crs(parsed(source), parsed(target), always_xy=True)
    except ProjError as error:
        raise TransferError("the projection is not one of the Earth; check crs=") from error


@lru_cache(16)
def parsed(crs: str) -> CRS:
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        system = CRS(crs)
    except CRSError:
        system = None
    if system is None or not (system.is_geographic or system.is_projected):
        raise TransferError(
            f"{crs!r:.60} is neither a map projection nor longitude/latitude; "
            "give crs= a code such as EPSG:32630, or none"
        )
    return system
