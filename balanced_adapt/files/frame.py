"""How a mesh file's coordinates become metres in a plane."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from balanced_adapt.base.errors import TransferError

from . import projection
from .projection import WGS84, fits_degrees, is_geographic
from .units import MESH_UNITS, length_of

DEGREES = "degrees"
_SETTLE = f'give crs="{WGS84}" for longitude and latitude, or crs="none" for planar'
_TOO_SMALL = f"has coordinates so small for its projection that they may be km; give {MESH_UNITS}"
_MOST_STRETCH = 0.004  # in length, so 0.8% in area


class Labels(NamedTuple):
    """What a file says of its coordinates."""

    units: str = ""  # `DEGREES`, a length, or nothing
    crs: str | None = None
    planar_by_custom: bool = False  # the format is meant for lengths, but does not say so


@dataclass(frozen=True)
class Frame:
    source: str | None = None  # the system of the file's coordinates, if known
    scale: float = 1.0  # from those to that system's unit, or else to metres
    crs: str | None = None  # the projection of the plane, if known
    named: str | None = None  # the projection that the user or the file named; `crs` may replace it

    @classmethod
    def of(cls, crs: str | None, scale: float = 1.0) -> Frame:
        """For a mesh that lies in this projection already."""
        return cls(crs, scale, crs, crs)

    @property
    def geographic(self) -> bool:
        return self.source is not None and is_geographic(self.source)

    def to_plane(self, points: np.ndarray) -> np.ndarray:
        points = points if self.scale == 1 else points * self.scale
        return projection.reprojected(points, self.source, self.crs)

    def from_plane(self, points: np.ndarray) -> np.ndarray:
        """Points that the source's system cannot hold are not finite."""
        return projection.transformed(points, self.crs, self.source) / self.scale


class Choices(NamedTuple):
    """What the user says of the coordinates."""

    crs: str | None = None
    units: str | None = None
    into: str | None = None  # a projection to end up in, however it stretches
    radius: float = 0.0  # of a sphere to put degrees on, in place of a plane

    @property
    def planar(self) -> bool:
        return self.crs is not None and self.crs.strip().lower() == "none"


def choose_frame(
    points: np.ndarray, depth: np.ndarray | None, labels: Labels, choices: Choices
) -> tuple[Frame, list[str]]:
    """The frame, and remarks on it."""
    remarks: list[str] = []
    if choices.radius:
        _check_for_sphere(points, labels, choices)
        return Frame(WGS84), remarks
    source: str | None
    crs = None if choices.planar else choices.crs or labels.crs
    projected = crs if crs and not is_geographic(crs) else None
    if _in_degrees(points, depth, labels, choices, remarks):
        if not fits_degrees(points):
            raise TransferError(
                "has coordinates out of range for longitude and latitude; "
                'give crs="none" if they are planar'
            )
        source, scale = (WGS84 if projected else crs or WGS84), 1.0
        target = choices.crs and projected
        remarks.append("longitude and latitude were projected to metres.")
    else:
        source = target = projected
        scale = _scale(labels, choices, source)
        if scale != 1:
            remarks.append(f"coordinates were converted from {choices.units or labels.units}.")
        elif source and not (labels.units or choices.units) and np.abs(points).max() < 2e4:
            raise TransferError(_TOO_SMALL)
    if choices.into or source is None:
        return Frame(source or choices.into, scale, choices.into, projected), remarks
    if target is None:
        return Frame(source, scale, projection.local_projection(points), projected), remarks
    sample = points[:: len(points) // 500 + 1] * scale
    stretch = projection.stretch(projection.reprojected(sample, source, target), target)
    if stretch > _MOST_STRETCH:
        degrees = projection.reprojected(points * scale, source, WGS84)
        local = projection.local_projection(degrees)
        if projection.stretch(projection.reprojected(sample, source, local), local) < stretch / 2:
            remarks.append(
                f"lengths in {projection.name_of(target)} are not true metres, being off by "
                f"{np.expm1(stretch):.1%}, so the mesh was projected afresh."
            )
            target = local
    return Frame(source, scale, target, projected), remarks


def _check_for_sphere(points: np.ndarray, labels: Labels, choices: Choices) -> None:
    crs = choices.crs or labels.crs
    is_planar = choices.planar or choices.units or (crs and not is_geographic(crs))
    if is_planar or not fits_degrees(points):
        raise TransferError(
            "is not in longitude and latitude, and so has no place on a sphere; leave radius out"
        )


def _scale(labels: Labels, choices: Choices, source: str | None) -> float:
    label = choices.units or ("" if labels.units == DEGREES else labels.units)
    metres, unit = length_of(label, MESH_UNITS), projection.unit_of(source) if source else 1.0
    # Programs write "m" unasked, so a projection in feet is the better witness.
    if metres is None or (metres == 1 and not choices.units) or abs(metres / unit - 1) < 1e-5:
        return 1.0
    return metres / unit


def _in_degrees(
    points: np.ndarray,
    depth: np.ndarray | None,
    labels: Labels,
    choices: Choices,
    remarks: list[str],
) -> bool:
    if choices.crs and not choices.planar and is_geographic(choices.crs):
        if choices.units:
            raise TransferError(f"cannot be in degrees and have {MESH_UNITS}; give one of the two")
        return True
    if choices.planar or choices.units:
        return False
    if labels.units == DEGREES:
        return not choices.crs or fits_degrees(points)
    if not fits_degrees(points):
        return False
    # Toy meshes touch the origin, and few seas do.
    low, high = points.min(axis=0), points.max(axis=0)
    off_origin = bool(((low > 0) | (high < 0)).any())
    if labels.crs and not choices.crs and is_geographic(labels.crs):
        return True
    metres = length_of(labels.units, MESH_UNITS)
    if metres is not None and metres != 1:
        return False
    if off_origin and choices.crs:  # no projection puts a sea there
        return True
    if metres or labels.planar_by_custom or (labels.crs and not choices.crs):
        if off_origin:
            raise TransferError(f"has coordinates that may be degrees, not metres; {_SETTLE}")
        remarks.append(f"coordinates that may be degrees were taken for metres; {_SETTLE}.")
        return False
    # In metres this would be a tank, and tanks are wider than deep.
    if off_origin and depth is not None and np.nanmax(depth, initial=0) > (high - low).max():
        remarks.append(f"its coordinates look like degrees; if they are not, give {MESH_UNITS}.")
        return True
    if choices.crs:
        return False
    raise TransferError(f"has coordinates that could be degrees or metres; {_SETTLE}")
