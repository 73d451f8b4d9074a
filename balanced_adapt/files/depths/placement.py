"""Where a file's depths lie on the mesh's plane."""

from dataclasses import replace

import numpy as np

from balanced_adapt.base.errors import TransferError

from ..frame import Frame
from ..projection import WGS84, is_geographic, is_local, transformed, unit_of
from .grid import DepthSource
from .soundings import Soundings

NO_OVERLAP = (
    "the depths do not overlap the mesh; give them in the mesh's units and projection, or in "
    "longitude and latitude with the mesh's projection as crs="
)
_NO_FRAME = (
    "is not in longitude and latitude, and names no projection; give crs= the one that it is in"
)
_LATTICE, _ROUND_THE_EARTH = 33, 4e7


def placed(source: DepthSource, frame: Frame, window: np.ndarray) -> Soundings:
    """The depths for this window of the plane, in the plane's coordinates."""
    lattice = np.stack(
        np.meshgrid(*np.linspace(window[0], window[1], _LATTICE).T), axis=-1
    ).reshape(-1, 2)
    extent = source.extent()
    frames = [x for x in _candidates(source, frame) if source.crs or _could_hold(x, extent)]
    if not frames:
        raise TransferError(_NO_FRAME)
    theirs = max(frames, key=lambda each: _fit(each, extent, lattice))
    wanted = _box(theirs, lattice)
    if not np.isfinite(wanted).all():
        raise TransferError(NO_OVERLAP)
    found = source.within(wanted, theirs.geographic)
    if theirs.geographic:  # the far side of the world has no place on a map
        offsets = np.abs(found.points - wanted.mean(axis=0))
        offsets[:, 0] = 180 - np.abs(offsets[:, 0] % 360 - 180)
        found = found.only((offsets <= np.ptp(wanted, axis=0) / 2 + 30).all(axis=1))
    points = found.points if theirs.scale == 1 else found.points * theirs.scale
    points = transformed(points, theirs.source, theirs.crs)
    found = replace(found, points=points, remarks=source.remarks)
    # A mistyped point, far off the Earth, would swamp the others in rounding.
    reach = max(_ROUND_THE_EARTH, 1000 * np.ptp(window, axis=0).max())
    return found.only((np.abs(found.points - window[0]) < reach).all(axis=1))


def _candidates(source: DepthSource, frame: Frame) -> list[Frame]:
    """The frames that the depths may be in. Of those that fit alike, the first is taken."""
    if source.crs and frame.crs:
        return [Frame(source.crs, 1.0, frame.crs)]
    if source.crs and is_geographic(source.crs):
        raise TransferError(
            "is in longitude and latitude, but the mesh's projection is unknown; give crs="
        )
    if source.crs:
        return [Frame(scale=unit_of(source.crs))]
    # Never a plane that was made up for the mesh: no other file can know of that one.
    planes = [] if frame.crs else [Frame()]
    if frame.crs and frame.named:
        planes = [Frame(frame.named, 1 / unit_of(frame.named), frame.crs)]
    if source.in_metres:
        return planes
    own = [] if is_local(frame.source) else [frame]
    return [*own, *planes, *([Frame(WGS84, 1.0, frame.crs)] if frame.crs else [])]


def _could_hold(frame: Frame, extent: np.ndarray) -> bool:
    return not (frame.geographic and (np.abs(extent) > (361, 91)).any())


def _fit(frame: Frame, extent: np.ndarray, lattice: np.ndarray) -> tuple[float, float]:
    """Roughly the share of the lattice in the extent, then the likeness of their sizes."""
    size = extent[1] - extent[0]
    offsets = frame.from_plane(lattice) - extent[0]
    if frame.geographic:
        offsets[:, 0] %= 360
    share = ((offsets >= 0) & (offsets <= size)).all(axis=1).mean()
    likeness = -abs(np.log(np.hypot(*size) / np.hypot(*np.ptp(_box(frame, lattice), axis=0))))
    return np.digitize(share, [1e-9, 0.2]), np.round(np.nan_to_num(likeness, nan=-1e3), 1)


def _box(frame: Frame, lattice: np.ndarray) -> np.ndarray:
    """The corners of the lattice's bounding box in this frame, whole across any seam."""
    points = frame.from_plane(lattice)
    points = points[np.isfinite(points).all(axis=1)]
    if not len(points):
        return np.full((2, 2), np.nan)
    if frame.geographic:
        middle = points[len(points) // 2, 0]
        points[:, 0] = middle + (points[:, 0] - middle + 180) % 360 - 180
    box = np.array([points.min(axis=0), points.max(axis=0)])
    if frame.geographic and box[1, 0] - box[0, 0] > 270:  # around a pole
        box[:, 0] = -180, 180
        north = int(box[:, 1].sum() > 0)
        box[north, 1] = 90 if north else -90
    return box
