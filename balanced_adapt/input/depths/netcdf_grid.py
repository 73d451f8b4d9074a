"""Grids in netCDF, as from GEBCO, ETOPO, EMODnet, GMT and GDAL."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from ...errors import TransferError
from ..netcdf_labels import as_floats, attribute, axis_of, beds, is_surface, positive_way, read_crs
from ..probe import Probe, opened
from ..projection import WGS84, is_geographic, unit_of
from ..units import metres_in
from .grid import Grid, Read
from .levels import DepthChoices

if TYPE_CHECKING:
    from netCDF4 import Dataset, Variable

_HEIGHTS = "z", "topo", "rose", "band1", "height", "altitude", "btdata"
_CHUNK_CACHE = 2**27
_LONGEST_AXIS = 10**7


def is_netcdf_grid(probe: Probe) -> bool:
    """Whether some variable has two dimensions that are both axes."""
    known = probe.dimensions
    return any(
        len(each) >= 2 and all(known.get(name) == (name,) for name in each[-2:])
        for each in known.values()
    )


def read_netcdf_grid(path: Path, choices: DepthChoices) -> Grid:
    with opened(path) as dataset:
        bed, positive = _bed(dataset)
        y, x = (dataset[name] for name in bed.dimensions[-2:])
        transposed = _role(y) in ("lon", "x") or _role(x) in ("lat", "y")
        x, y = (y, x) if transposed else (x, y)
        if max(x.size, y.size) > _LONGEST_AXIS:
            raise TransferError(f"has an axis of over {_LONGEST_AXIS:,} points; cut out a region")
        crs, metres, scale = read_crs(dataset, bed), metres_in(attribute(x, "units")), 1.0
        if _role(x) == "lon":
            crs = crs if crs and is_geographic(crs) else WGS84
        elif metres and not (crs and unit_of(crs) != 1):
            scale = metres
        axes = as_floats(x) * scale, as_floats(y) * scale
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


def _role(axis: Variable) -> str:
    named = attribute(axis, "long_name").lower()[:3]
    fallback = attribute(axis, "axis") or axis.name
    return axis_of(axis) or (named if named in ("lon", "lat") else fallback.lower())


def _bed(dataset: Dataset) -> tuple[Variable, str]:
    fields = [
        each
        for each in dataset.variables.values()
        if each.ndim >= 2
        and set(each.shape[:-2]) <= {1}
        and set(each.dimensions[-2:]) <= set(dataset.variables)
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
