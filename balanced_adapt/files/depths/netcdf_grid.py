"""Grids in netCDF, as from GEBCO, ETOPO, EMODnet, GDAL and GMT, in its old layout too."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from netCDF4 import Dataset, Variable

from balanced_adapt.base.errors import TransferError

from ..glimpse import Glimpse, opened
from ..levels import BedValues, DepthChoices
from ..meshes.checkpoint import is_checkpoint
from ..meshes.fvcom import is_fvcom
from ..netcdf_labels import as_floats, attribute, axis_of, beds, is_surface, positive_way, read_crs
from ..projection import WGS84, is_geographic, unit_of
from ..units import metres_in
from .grid import DepthSource, Grid, Read, check_axes
from .soundings import Soundings

_HEIGHTS = "z", "topo", "rose", "band1", "height", "altitude", "btdata"
_CHUNK_CACHE = 2**27
_MOST_CURVILINEAR = 3 * 10**7


def is_netcdf_grid(glimpse: Glimpse) -> bool:
    if not glimpse.is_netcdf or is_fvcom(glimpse) or is_checkpoint(glimpse):
        return False
    with opened(glimpse.path) as dataset:
        return not dataset.get_variables_by_attributes(cf_role="mesh_topology")


def read_netcdf_grid(path: Path, choices: DepthChoices) -> DepthSource:
    with opened(path) as dataset:
        bed, positive = _bed(dataset)
        y, x = _axes(dataset, bed)
        if x.ndim == 2:
            return _curvilinear(x, y, bed, positive, choices)
        transposed = _role(y) in ("lon", "x") or _role(x) in ("lat", "y")
        x, y = (y, x) if transposed else (x, y)
        check_axes(x.size, y.size)
        crs, metres, scale = read_crs(dataset, bed), metres_in(attribute(x, "units")), 1.0
        if _role(x) == "lon":
            crs = crs if crs and is_geographic(crs) else WGS84
        elif metres and not (crs and unit_of(crs) != 1):
            scale = metres
        along = np.unwrap(as_floats(x), period=360) if _role(x) == "lon" else as_floats(x)
        axes = along * scale, as_floats(y) * scale
        name, units, first = bed.name, attribute(bed, "units"), (0,) * (bed.ndim - 2)

    @contextmanager
    def opening() -> Iterator[Read]:
        with opened(path) as dataset:
            bed = dataset[name]
            if dataset.data_model.startswith("NETCDF4"):
                bed.set_var_chunk_cache(_CHUNK_CACHE)
            if transposed:
                yield lambda rows, columns: as_floats(bed, (*first, columns, rows)).T
            else:
                yield lambda rows, columns: as_floats(bed, (*first, rows, columns))

    return Grid(*axes, crs, opening, positive, units, choices, in_metres=bool(metres))


def _axes(dataset: Dataset, field: Variable) -> list[Variable]:
    """The coordinates of a field's last two dimensions, in their order; or none."""
    last, variables = field.dimensions[-2:], dataset.variables.values()
    labelled = [each for each in variables if _role(each) in ("lon", "lat")]
    own = [each for each in variables if each.dimensions == (each.name,) or each in labelled]
    own.sort(key=lambda each: each not in labelled)
    axes = [next((each for each in own if each.dimensions == (name,)), None) for name in last]
    planes = {_role(each): each for each in labelled if each.dimensions == last}
    if len(planes) == 2:
        return [planes["lat"], planes["lon"]]
    found = [each for each in axes if each is not None]
    return found if len(found) == len(axes) else []


def _curvilinear(
    lon: Variable, lat: Variable, bed: Variable, positive: str, choices: DepthChoices
) -> Soundings:
    if bed.size > _MOST_CURVILINEAR:
        raise TransferError(f"has over {_MOST_CURVILINEAR:,} curvilinear points; cut out a region")
    points = np.column_stack([as_floats(lon).ravel(), as_floats(lat).ravel()])
    depths = BedValues(as_floats(bed).ravel(), positive, attribute(bed, "units")).depths(choices)
    known = np.isfinite(depths) & np.isfinite(points).all(axis=1)
    if not known.any():
        raise TransferError("has only no-data values; give other depths")
    return Soundings(points, depths, positive, WGS84).only(known)


def _role(axis: Variable) -> str:
    words = f"{attribute(axis, 'long_name')} {axis.name}".lower()
    named = match[1] if (match := re.match(r"\s*(lon|lat)(g?itude|_|\b)", words)) else ""
    fallback = attribute(axis, "axis") or axis.name
    return axis_of(axis) or named or fallback.lower()


def _bed(dataset: Dataset) -> tuple[Variable, str]:
    fields = [
        each
        for each in dataset.variables.values()
        if each.ndim >= 2
        and set(each.shape[:-2]) <= {1}
        and _axes(dataset, each)
        and not is_surface(each)
    ]
    for variable, way in beds(dataset):
        if variable in fields:
            return variable, way
    for variable in fields:
        words = f"{attribute(variable, 'standard_name')} {attribute(variable, 'long_name')}".lower()
        about_bed = any(word in words for word in ("bathym", "topog", "relief", "height", "elevat"))
        if variable.name.lower() in _HEIGHTS or (about_bed and len(fields) == 1):
            return variable, positive_way(variable, "up")
    raise TransferError(
        f"has no bed among its grids ({', '.join(each.name for each in fields) or 'none'}); "
        "name it elevation or z (positive up), or depth (positive down)"
    )


def is_gmt_classic(glimpse: Glimpse) -> bool:
    return {"x_range", "y_range", "dimension", "z"} <= set(glimpse.dimensions)


def read_gmt_classic(path: Path, choices: DepthChoices) -> Grid:
    with opened(path) as dataset:
        z, (width, height) = dataset["z"], map(int, dataset["dimension"][:])
        if z.shape != (width * height,):
            raise TransferError(
                f"has {z.size:,} heights for {width} by {height} points; export it again"
            )
        check_axes(width, height)
        in_cells = "1" in (attribute(z, "node_offset"), attribute(dataset, "node_offset"))
        x = _axis(dataset["x_range"], width, in_cells)
        y = _axis(dataset["y_range"], height, in_cells)[::-1]
        in_degrees = re.search("deg|lon", attribute(dataset["x_range"], "units").lower())
        scale = metres_in(_unit(dataset["x_range"])) or 1
        units = _unit(z) or _unit(dataset.variables.get("z_range", z))

    @contextmanager
    def opening() -> Iterator[Read]:
        with opened(path) as dataset:

            def read(rows: slice, columns: slice) -> np.ndarray:
                starts = width * np.arange(rows.start, rows.stop)
                runs = (slice(each + columns.start, each + columns.stop) for each in starts)
                return np.array([as_floats(dataset["z"], (run,)) for run in runs])

            yield read

    axes, crs = (x * scale, y * scale), WGS84 if in_degrees else None
    # Grids in degrees have been labelled "meters", so that label settles nothing.
    return Grid(*axes, crs, opening, "up", units, choices, in_metres=scale != 1)


def _axis(bounds: Variable, count: int, in_cells: bool) -> np.ndarray:
    """The range reaches to the outermost points, or with ``in_cells`` half a step beyond."""
    low, high = as_floats(bounds)
    margin = in_cells * (high - low) / (2 * count)
    return np.linspace(low + margin, high - margin, count)


def _unit(variable: Variable) -> str:
    """The length in a label such as "Elevation (m)". Many say no more than "user_z_unit"."""
    label = attribute(variable, "units")
    return next(
        (each for each in (label, *re.findall(r"[(\[](.*?)[)\]]", label)) if metres_in(each)), ""
    )
