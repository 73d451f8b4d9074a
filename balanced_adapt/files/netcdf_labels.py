"""What the variables of a netCDF file mean: its axes, its projection and its bed."""

import re
from collections.abc import Iterator

import numpy as np
from netCDF4 import Dataset, Variable
from pyproj import CRS
from pyproj.exceptions import CRSError

from .projection import is_known

# For each axis, patterns for the standard name or units, and for the name of an unlabelled one.
_AXES = {
    "lon": (r"longitude|degrees?[_ ]?e(ast)?", r"(.*_)?lon(gitude)?"),
    "lat": (r"latitude|degrees?[_ ]?n(orth)?", r"(.*_)?lat(itude)?"),
    "x": (r"projection_x_coordinate", None),
    "y": (r"projection_y_coordinate", None),
}
# In order of trust: the attribute to look at, its pattern, and the way that is positive.
_BEDS = (
    ("standard_name", r"sea_floor_depth.*", "down"),
    ("standard_name", r"(bedrock_|surface_)?altitude|sea_floor_elevation", "up"),
    ("name", r"(mesh\w*_)?(node_|face_)?(depth|bathymetry|bathy|h)", "down"),
    ("name", r"(mesh\w*_)?(node_z|flowelem_bl|bed_?level|(bed_|bottom_)?elevation)", "up"),
)
_SEA_SURFACE = re.compile(
    r"(sea|water|free)[ _-]?(surface|level)|surface[ _]elev|\bssh\b|\btid[ea]"
)
_SEA_BED = re.compile(r"bed|bottom|floor|bathy|topo|depth|below|(above|relative to)[ _]+(mean|sea)")


def attribute(variable: Variable | Dataset, name: str) -> str:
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


def read_crs(dataset: Dataset, placed: Variable) -> str | None:
    """The system that a variable's grid mapping gives, or failing that any in the file."""
    linked = dataset.variables.get(attribute(placed, "grid_mapping"))
    holders: list[Variable | Dataset] = [*dataset.variables.values(), dataset]
    for holder in holders if linked is None else [linked]:
        labels = {name.lower(): attribute(holder, name) for name in holder.ncattrs()}
        if wkt := labels.get("crs_wkt"):
            return wkt
        for name in ("epsg", "epsg_code"):
            if code := re.fullmatch(r"(?:epsg:+)?\s*([1-9]\d+)", labels.get(name, "").lower()):
                return f"EPSG:{code[1]}"
        for name in ("spatial_ref", "wkt", "esri_pe_string", "proj4_params", "proj4", "proj4text"):
            if labels.get(name) and is_known(labels[name]):
                return labels[name]
        if crs := _from_parameters(holder):
            return crs
    return None


def _from_parameters(holder: Variable | Dataset) -> str | None:
    if not attribute(holder, "grid_mapping_name"):
        return None
    try:
        return CRS.from_cf(holder.__dict__).to_wkt()
    except (CRSError, KeyError):  # such as Delft3D's "Unknown projected"
        return None


def beds(dataset: Dataset, nodes: str = "") -> Iterator[tuple[Variable, str]]:
    """The variables that may be the bed, most trusted first, and which way each is positive.

    Of those that are named alike, the ones on the dimension `nodes` come first.
    """
    variables = sorted(dataset.variables.values(), key=lambda each: nodes not in each.dimensions)
    for key, pattern, way in _BEDS:
        for variable in variables:
            named = re.fullmatch(pattern, attribute(variable, key).lower())
            if named and not is_surface(variable) and not attribute(variable, "flag_values"):
                yield variable, positive_way(variable, way)


def positive_way(variable: Variable, otherwise: str) -> str:
    way = attribute(variable, "positive").lower()
    return way if way in ("up", "down") else otherwise


def is_surface(variable: Variable) -> bool:
    standard, long = (attribute(variable, key).lower() for key in ("standard_name", "long_name"))
    if standard.startswith(("sea_surface", "water_surface", "tidal_")):
        return True
    return bool(_SEA_SURFACE.search(long) and not _SEA_BED.search(f"{standard} {long}"))
