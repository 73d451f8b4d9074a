"""Files that grow by a record at a time: the diagnostics, the gauges and the regular grid.

They are in netCDF's classic format, where a kill in the middle of an addition harms no earlier
record. All of this works on one rank.
"""

import json
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from balanced_adapt.base.errors import TransferError

from . import netcdf
from .atomic import failure_explained, flush, replacing
from .netcdf import dataset_at

History = Sequence[Mapping[str, Any]]
"""The time and the attributes of each state."""

DIAGNOSTICS = {
    "imbalance": {"long_name": "geostrophic imbalance", "units": "1"},
    "volume": {"long_name": "volume above the level of rest", "units": "m3"},
    "energy": {"long_name": "energy over density", "units": "m5 s-2"},
    "area": {"long_name": "area of the mesh", "units": "m2"},
    "cells": {"long_name": "number of cells", "units": "1"},
}


class Header(NamedTuple):
    """Where and when a run takes place, and what it records."""

    crs: str | None
    radius: float  # of the sphere, where places are in degrees, or else zero
    start_date: datetime | None
    labels: Mapping[str, Mapping[str, str]]  # the attributes of each variable, by its name


def write_diagnostics(path: Path, rows: History, strategy: str, header: Header) -> None:
    times, title = [row["time"] for row in rows], "Diagnostics of an adaptive run"
    with netcdf.creating(path, title, times, start=header.start_date, classic=True) as dataset:
        dataset.strategy = strategy
        for name, labels in DIAGNOSTICS.items():
            netcdf.put(dataset, name, ["time"], [row[name] for row in rows], **labels)


def open_gauges(
    path: Path, names: list[str], places: np.ndarray, header: Header, history: History
) -> None:
    """Go on from the end of the history. Before 0.4.0, each state held its cycle's readings."""
    if history and "gauges" in history[-1]:
        _create_gauges(path, names, places, header)
        readings = np.concatenate([json.loads(row["gauges"])["readings"] for row in history])
        append(path, list(readings[:, 0]), {"elevation": readings[:, 1:]})
    elif history and path.exists():
        known = read_gauges(path)
        if list(known.names) != names or not np.allclose(known.places, places, 1e-9):
            raise TransferError(
                f"{path} has other gauges. Resume with those that the run began with."
            )
        cut(path, history[-1]["time"])
    else:
        _create_gauges(path, names, places, header)


def _create_gauges(path: Path, names: list[str], places: np.ndarray, header: Header) -> None:
    title = "Gauges of an adaptive run"
    with netcdf.creating(path, title, [], start=header.start_date, classic=True) as dataset:
        dataset.featureType = "timeSeries"
        netcdf.put(dataset, "gauge", ["gauge"], np.arange(len(names)) + 1, long_name="gauge")
        letters = np.array([each.encode() for each in names])
        dataset.createDimension("letter", letters.itemsize)
        named = dataset.createVariable("gauge_name", "S1", ("gauge", "letter"))
        named[:] = letters.view("S1").reshape(len(names), -1)
        named.setncatts({"long_name": "name", "cf_role": "timeseries_id", "_Encoding": "utf-8"})
        for axis, values, attributes in zip(
            "xy", places.T, netcdf.axes(header.radius > 0), strict=True
        ):
            netcdf.put(dataset, axis, ["gauge"], values, **attributes)
        _declare(dataset, ("gauge",), header, coordinates="x y gauge_name")


def create_grid(path: Path, axes: Sequence[np.ndarray], header: Header) -> None:
    title = "An adaptive run on a regular grid"
    with netcdf.creating(path, title, [], start=header.start_date, classic=True) as dataset:
        for axis, values, attributes in zip(
            "xy", axes, netcdf.axes(header.radius > 0), strict=True
        ):
            netcdf.put(dataset, axis, [axis], values, axis=axis.upper(), **attributes)
        _declare(dataset, ("y", "x"), header)


def _declare(dataset: Any, space: tuple[str, ...], header: Header, **more: str) -> None:
    shared = netcdf.put_projection(dataset, header.crs) | more
    for name, attributes in header.labels.items():
        variable = dataset.createVariable(name, "f8", ("time", *space), fill_value=np.nan)
        variable.setncatts({**attributes, **shared})


def append(path: Path, times: Sequence[float], values: Mapping[str, Any]) -> None:
    """Each of the values has a record for each time."""
    with failure_explained(path):
        with dataset_at(path, "a") as dataset:
            count = len(dataset["time"])
            for name, records in {"time": times, **values}.items():
                dataset[name][count : count + len(times)] = records
        flush(path)


def record_count(path: Path) -> int:
    with dataset_at(path) as dataset:
        return len(dataset["time"])


def cut(path: Path, time: float) -> None:
    """Drop the records after this time, which a resumed run makes again."""
    with failure_explained(path), dataset_at(path) as old:
        old.set_auto_maskandscale(False)
        old.set_auto_chartostring(False)
        times = old["time"][:]
        count = int((times <= time + 1e-12 * abs(time)).cumprod().sum())
        if count < len(times):
            with (
                replacing(path) as partial,
                dataset_at(partial, "w", format=old.file_format) as new,
            ):
                _copy(old, new, count)


def _copy(old: Any, new: Any, count: int) -> None:
    new.setncatts(vars(old))
    for name, dimension in old.dimensions.items():
        new.createDimension(name, None if dimension.isunlimited() else len(dimension))
    for name, variable in old.variables.items():
        attributes = dict(vars(variable))
        fill = attributes.pop("_FillValue", None)
        copy = new.createVariable(name, variable.dtype, variable.dimensions, fill_value=fill)
        copy.setncatts(attributes)
    new.set_auto_chartostring(False)
    for name, variable in old.variables.items():
        has_records = variable.dimensions[:1] == ("time",)
        for index in range(count) if has_records else [...]:
            new[name][index] = variable[index]
    for name, group in old.groups.items():
        _copy(group, new.createGroup(name), count)


def grid_size(path: Path) -> int:
    """The number of cells along the longer side, or 0 if there is no grid."""
    if not path.exists():
        return 0
    with netcdf.opening(path) as dataset:
        return max(len(dataset[axis]) for axis in "xy")


def growing_axes(path: Path, size: int) -> list[np.ndarray] | None:
    """Those of a grid of this size that can grow, as one from a release before 0.4.0 cannot."""
    if grid_size(path) != size:
        return None
    with netcdf.opening(path) as dataset:
        return [dataset[x][:] for x in "xy"] if dataset.file_format == netcdf.CLASSIC else None


class Gauges(NamedTuple):
    places: np.ndarray  # (gauges, 2)
    times: np.ndarray
    elevations: np.ndarray  # (gauges, times)
    names: np.ndarray


def read_gauges(path: Path) -> Gauges:
    with netcdf.opening(path) as dataset:
        places, times = np.column_stack([dataset[axis][:] for axis in "xy"]), dataset["time"][:]
        if "gauge_name" not in dataset.variables:  # before 0.4.0
            return Gauges(places, times, dataset["elevation"][:], dataset["gauge"][:].astype(str))
        has_levels = "elevation" in dataset.variables
        levels = dataset["elevation"][:].T if has_levels else np.empty((0, len(times)))
        return Gauges(places, times, levels, dataset["gauge_name"][:])
