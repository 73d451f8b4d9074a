"""What the variables of a UGRID file mean: its axes, its projection and its depth."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np

from ..fem.triangulation import Triangulation

if TYPE_CHECKING:
    from netCDF4 import Dataset, Variable

# For each axis, patterns for the standard name or units, and for the name of an unlabelled one.
_AXES = {
    "x": (r"projection_x_coordinate", None),
    "y": (r"projection_y_coordinate", None),
    "lon": (r"longitude|degrees?_?e(ast)?", r"(.*_)?lon(gitude)?"),
    "lat": (r"latitude|degrees?_?n(orth)?", r"(.*_)?lat(itude)?"),
}
# In order of trust: the attribute to look at, its pattern, and the factor that gives a depth.
_DEPTHS = (
    ("standard_name", r"sea_floor_depth.*", 1),
    ("standard_name", r"(bedrock_|surface_)?altitude|sea_floor_elevation", -1),
    ("name", r"(mesh\w*_)?(node_|face_)?(depth|bathymetry)", 1),
    ("name", r"(mesh\w*_)?(node_z|flowelem_bl|bed_?level|(bed_|bottom_)?elevation)", -1),
)


def attribute(variable: Variable, name: str) -> str:
    return str(getattr(variable, name, "")).strip()


def as_floats(variable: Variable, index: tuple = (...,)) -> np.ndarray:
    """The values in double precision, with NaN for those that are missing."""
    return np.ma.filled(variable[index].astype(float), np.nan)


def axis_of(variable: Variable) -> str | None:
    labels = [attribute(variable, name).lower() for name in ("standard_name", "units")]
    for axis, (label_pattern, name_pattern) in _AXES.items():
        if any(re.fullmatch(label_pattern, label) for label in labels):
            return axis
        unlabelled = not labels[0] and labels[1][:3] in ("", "deg", "rad")
        if unlabelled and name_pattern and re.fullmatch(name_pattern, variable.name.lower()):
            return axis
    return None


def read_crs(dataset: Dataset, x: Variable) -> str | None:
    linked = dataset.variables.get(attribute(x, "grid_mapping"))
    for variable in dataset.variables.values() if linked is None else [linked]:
        if wkt := attribute(variable, "crs_wkt"):
            return wkt
        if re.fullmatch(r"[1-9]\d+", code := attribute(variable, "epsg")):
            return f"EPSG:{code}"
    return None


def read_depth(dataset: Dataset, mesh: Triangulation, nodes: str, faces: str) -> np.ndarray | None:
    """The first complete depth at the vertices; else one with gaps, for the caller to refuse."""
    with_gaps = None
    for key, pattern, sign in _DEPTHS:
        for dimension in (nodes, faces):
            for variable in dataset.variables.values():
                # Under any looser name, a depth that changes in time is that of the water column.
                leading = variable.dimensions[:-1]
                if (
                    variable.dimensions[-1:] != (dimension,)
                    or not re.fullmatch(pattern, attribute(variable, key).lower())
                    or (leading and (pattern != _DEPTHS[0][1] or not variable.size))
                ):
                    continue
                values = as_floats(variable, (0,) * len(leading) + (...,))
                values *= {"down": 1, "up": -1}.get(attribute(variable, "positive").lower(), sign)
                depth = values if dimension == nodes else _mean_around_vertices(mesh, values)
                known = np.isfinite(depth[mesh.triangles])
                if known.all():
                    return depth
                if known.any():
                    with_gaps = depth
    return with_gaps


def _mean_around_vertices(mesh: Triangulation, face_values: np.ndarray) -> np.ndarray:
    corners, size = mesh.triangles.ravel(), len(mesh.vertices)
    total = np.bincount(corners, np.repeat(face_values, 3), size)
    return total / np.maximum(np.bincount(corners, minlength=size), 1)
