"""The CF conventions that all our netCDF files share, and writing them from several ranks."""

import re
import unicodedata
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from datetime import datetime, timedelta
from importlib.metadata import PackageNotFoundError, version
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.parallel import collect

from ..projection import is_geographic, is_known, parsed
from .atomic import replacing

FORMAT_VERSION = 4
"""A file states the oldest format that can hold it, so that earlier releases read what they can."""
_VERSION_NAME = "balanced_adapt_format"
CLASSIC = "NETCDF3_64BIT_OFFSET"
_OUR_NAMES = "time", "x", "y", "crs", "gauge", "gauge_name", "speed"
_HDF5_NAMES = "CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST"
_ATTRIBUTE = re.compile(r"(?!_[A-Z])(\w|[^\x00-\x7f])[^/\x00-\x1f\x7f]{0,255}(?<! )")

ELEVATION = {
    "standard_name": "sea_surface_height_above_geoid",
    "long_name": "elevation",
    "units": "m",
}


def velocity(axis: str, layered: bool = False) -> dict[str, str]:
    name = "upward_sea_water_velocity" if axis == "z" else f"sea_water_{axis}_velocity"
    # QGIS pairs the components by the ends of their long names.
    return {
        "standard_name": name if layered else f"barotropic_{name}",
        "long_name": f"velocity, {axis}-component",
        "units": "m s-1",
    }


def axes(in_degrees: bool) -> list[dict[str, str]]:
    """The attributes of x and y."""
    if in_degrees:
        ways = {"longitude": "degrees_east", "latitude": "degrees_north"}
        return [{"standard_name": x, "long_name": x, "units": ways[x]} for x in ways]
    return [
        {"standard_name": f"projection_{x}_coordinate", "long_name": x, "units": "m"} for x in "xy"
    ]


def velocity_on_sphere(axis: str) -> dict[str, str]:
    way = {"x": "eastward", "y": "northward"}[axis]
    return velocity(axis) | {"standard_name": f"barotropic_{way}_sea_water_velocity"}


def release(package: str = "balanced-adapt") -> str:
    """Its version, or nothing if it is not installed."""
    try:
        return version(package)
    except PackageNotFoundError:
        return ""


def time_units(start: datetime | None) -> str:
    start = start or datetime(2000, 1, 1)
    in_utc = start.replace(tzinfo=None) - (start.utcoffset() or timedelta())
    return f"seconds since {in_utc.isoformat(' ')}"


def variable_name(text: str, taken: Container[str] = (), suffix: str = "_") -> str:
    """One that CF allows, for a user's field. Its long name keeps the text as it is."""
    name = re.sub(r"^(?![A-Za-z])|[^A-Za-z0-9_]", "x_", text)
    while name in taken or name in _OUR_NAMES:
        name += suffix
    return name


def check_attribute(name: Any, value: Any) -> None:
    is_text = isinstance(name, str) and unicodedata.is_normalized("NFC", name)
    if not is_text or not _ATTRIBUTE.fullmatch(name) or name in _HDF5_NAMES:
        raise TransferError(
            f"netCDF cannot keep an attribute called {name!r}. Begin the name with a letter, end "
            f"it with no space, and use no slash, nor any of {', '.join(_HDF5_NAMES)}."
        )
    if np.asarray(value).dtype.kind not in "iufU":
        raise TransferError(f"The attribute {name} is {value!r}. Give a number or a string.")


def dataset_at(path: str | PathLike[str], mode: Any = "r", **options: Any) -> Any:
    from netCDF4 import Dataset  # only now, so that `check` can report a broken one

    return Dataset(path, mode, **options)


@contextmanager
def creating(
    path: str | PathLike[str],
    title: str,
    times: Sequence[float],
    format_version: int = 1,
    start: datetime | None = None,
    classic: bool = False,
) -> Iterator[Any]:
    """A new dataset with a time axis. It reaches ``path`` only if the block ends well."""
    source = f"balanced-adapt {release()}".strip()
    kind = CLASSIC if classic else "NETCDF4"
    with replacing(path) as partial, dataset_at(partial, "w", format=kind) as dataset:
        dataset.setncatts({"Conventions": "CF-1.11", "title": title, "source": source})
        dataset.setncattr(_VERSION_NAME, np.int32(format_version))
        dataset.createDimension("time", None)
        units = time_units(start)
        put(dataset, "time", ["time"], np.array(times, float), standard_name="time", units=units)
        dataset["time"].setncatts({"calendar": "standard", "axis": "T"})
        yield dataset


@contextmanager
def opening(path: str | PathLike[str]) -> Iterator[Any]:
    """Open a file that this package wrote. Whatever is wrong with it becomes a `TransferError`."""
    try:
        with dataset_at(path) as dataset:
            dataset.set_auto_mask(False)
            found = format_of(dataset)
            if found is None:
                raise TransferError(f"{path} was not written by balanced-adapt. Give one that was.")
            if found > FORMAT_VERSION:
                raise TransferError(
                    f"{path} is in format {found}, and this release reads up to {FORMAT_VERSION}. "
                    "Upgrade balanced-adapt."
                )
            yield dataset
    except FileNotFoundError:
        raise TransferError(f"{path} does not exist. Check the path.") from None
    except TransferError:
        raise
    except (OSError, RuntimeError, LookupError, AttributeError, TypeError, ValueError) as error:
        raise TransferError(
            f"{path} is damaged, or is not the kind of file needed here "
            f"({getattr(error, 'strerror', None) or error}). Give an intact one."
        ) from error


def is_foreign(path: str | PathLike[str]) -> bool:
    """Whether it is a sound netCDF file of another program's."""
    try:
        with dataset_at(path) as dataset:
            return format_of(dataset) is None
    except OSError:
        return False


def format_of(dataset: Any) -> int | None:
    return getattr(dataset, _VERSION_NAME, None)


def put(group: Any, name: str, dimensions: Sequence[str], values: Any, **attributes: Any) -> Any:
    """Add a variable with its values."""
    values = np.asarray(values)
    lengths = dict(zip(dimensions, values.shape, strict=True))
    variable = declare(group, name, lengths, values.dtype, attributes)
    if values.size:
        variable[...] = values
    return variable


def declare(
    group: Any, name: str, lengths: dict[str, int], dtype: np.dtype, attributes: dict[str, Any]
) -> Any:
    """Add a variable, and any dimensions that are new."""
    inherited = group.parent.dimensions if group.parent else ()
    for dimension, length in lengths.items():
        if dimension not in group.dimensions and dimension not in inherited:
            group.createDimension(dimension, length)
    kind = np.int32 if dtype.kind in "iu" else np.float64
    attributes = dict(attributes)
    fill = attributes.pop("_FillValue", False)
    variable = group.createVariable(name, kind, tuple(lengths), fill_value=fill)
    variable.setncatts(attributes)
    return variable


def check_projection(crs: str | None) -> None:
    if crs is not None and not is_known(crs):
        raise TransferError(f"Unknown projection {crs!r}. Give one such as EPSG:32630.")
    if crs is not None and is_geographic(crs):
        raise TransferError(f"{crs} is not a projection. Give that of the mesh's coordinates.")


def put_projection(dataset: Any, crs: str | None) -> dict[str, str]:
    """Add the grid mapping. Returns the attribute by which variables refer to it."""
    if crs is None:
        return {}
    check_projection(crs)
    variable = put(dataset, "crs", [], 0, **parsed(crs).to_cf())
    if code := parsed(crs).to_epsg(100):
        variable.setncatts({"epsg": np.int32(code), "EPSG_code": f"EPSG:{code}"})
    return {"grid_mapping": "crs"}


class Variable(NamedTuple):
    path: str  # its name, after that of any group
    dimensions: Sequence[str]
    values: Any
    attributes: dict[str, Any]


def variable(path: str, dimensions: Sequence[str], values: Any, **attributes: Any) -> Variable:
    return Variable(path, dimensions, np.asarray(values), attributes)


def write_in_pieces(
    comm: MPI.Comm,
    create: Callable[[], AbstractContextManager[Any]],
    variables: Sequence[Variable],
    shares: dict[str, int],
) -> None:
    """Collective. ``shares`` has this rank's length along each dimension that is spread."""
    totals = {name: comm.allreduce(length) for name, length in shares.items()}

    def write(from_each: Callable[[int], Iterator[np.ndarray]]) -> None:
        with create() as dataset:
            for index, (path, dimensions, own, attributes) in enumerate(variables):
                folder, _, name = path.rpartition("/")
                group = dataset[folder] if folder else dataset
                if not (spread := [i for i, each in enumerate(dimensions) if each in totals]):
                    put(group, name, dimensions, own, **attributes)
                    continue
                lengths = {x: totals.get(x, n) for x, n in zip(dimensions, own.shape, strict=True)}
                target, start = declare(group, name, lengths, own.dtype, attributes), 0
                for values in from_each(index):
                    places = [slice(length) for length in values.shape]
                    places[spread[0]] = slice(start, start := start + values.shape[spread[0]])
                    if values.size:
                        target[*places] = values

    collect(comm, [each.values for each in variables], write)
