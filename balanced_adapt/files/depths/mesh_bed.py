"""The bed that a mesh file holds."""

from pathlib import Path

import numpy as np

from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.geometry.points import PointTree
from balanced_adapt.base.geometry.polygons import split
from balanced_adapt.base.geometry.triangulation import MAX_CELLS

from ..frame import DEGREES
from ..glimpse import Glimpse, reader_for
from ..levels import BedValues, DepthChoices, check_feet
from ..meshes.fort14 import could_be_whole, read_fort14
from ..meshes.mesh_file import MESH_FORMATS, read_raw_mesh
from ..meshes.raw_mesh import check_coordinates
from ..messages import Caution
from ..projection import WGS84, height_unit, is_geographic, unit_of
from ..units import metres_in
from .soundings import Soundings


def filled_depths(
    vertices: np.ndarray, bed: BedValues, choices: DepthChoices
) -> tuple[np.ndarray, list[str]]:
    """Depths at all the vertices. A gap takes the mean of the nearest values."""
    depths = bed.depths(choices)
    gaps = np.isnan(depths)
    if not gaps.any():
        return depths, []
    finding = f"{gaps.sum():,} of its {len(gaps):,} depths are missing or no-data values"
    if gaps.all() or 1 - gaps.mean() < choices.min_cover:
        raise TransferError(f"{finding}; give other depths, or lower min_cover")
    nearest = list(range(1, min(6, (~gaps).sum()) + 1))
    distances, known = PointTree(vertices[~gaps]).nearest(vertices[gaps], nearest)
    weights = (distances + 1e-9 * np.ptp(vertices)) ** -2
    depths[gaps] = (weights * depths[~gaps][known]).sum(axis=1) / weights.sum(axis=1)
    return depths, [Caution(f"{finding}, and were filled from those nearby.")]


def is_mesh(glimpse: Glimpse) -> bool:
    reader = reader_for(glimpse, MESH_FORMATS)
    return could_be_whole(glimpse) if reader is read_fort14 else reader is not None


def read_mesh_bed(path: Path, choices: DepthChoices) -> Soundings:
    raw = read_raw_mesh(path, 10 * MAX_CELLS)
    if raw.bed is None:
        raise TransferError("is a mesh without depths; give a file that has them")
    check_coordinates(raw.vertices)
    points, (units, crs, _) = raw.vertices, raw.labels
    scale = 1.0
    if units == DEGREES:
        crs = crs if crs and is_geographic(crs) else WGS84
    elif (metres := metres_in(units)) and not (crs and unit_of(crs) != 1):
        points, scale = points * metres, metres
    bed = raw.bed._replace(units=raw.bed.units or height_unit(crs))
    check_feet(crs, scale, bed.units, choices)
    depths, remarks = filled_depths(points, bed, choices)
    triangles, in_metres = split(points, raw.cells)[0], bool(metres_in(units))
    return Soundings(points, depths, raw.bed.positive, crs, in_metres, remarks, triangles)
