"""Files that grow by a record at a time: the diagnostics, the gauges and the regular grid.

They are in netCDF's classic format, where a kill in the middle of an addition harms no earlier
record. All of this works on one rank.
"""

import json
import os
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from . import netcdf
from .atomic import failure_explained, replacing

Labels = Mapping[str, Mapping[str, str]]
"""The attributes of each variable, by its name."""

DIAGNOSTICS: Labels = {
    "imbalance": {"long_name": "geostrophic imbalance", "units": "1"},
    "volume": {"long_name": "volume above the level of rest", "units": "m3"},
    "energy": {"long_name": "energy over density", "units": "m5 s-2"},
    "area": {"long_name": "area of the mesh", "units": "m2"},
    "cells": {"long_name": "number of cells", "units": "1"},
}


class Setting(NamedTuple):
    """Where and when a run takes place."""

    crs: str | None
    radius: float  # of the sphere, where places are in degrees, or else zero
    start_date: datetime | None

    def axes(self) -> list[dict[str, str]]:
        planar = [netcdf.coordinate(axis) for axis in "xy"]
        return [netcdf.LONGITUDE, netcdf.LATITUDE] if self.radius else planar


def write_diagnostics(
    path: Path, rows: Sequence[Mapping[str, Any]], strategy: str, setting: Setting
) -> None:
    times, title = [row["time"] for row in rows], "Diagnostics of an adaptive run"
    with netcdf.creating(path, title, times, start=setting.start_date, classic=True) as dataset:
        dataset.strategy = strategy
        for name, labels in DIAGNOSTICS.items():
            netcdf.put(dataset, name, ["time"], [row[name] for row in rows], **labels)


def create_gauges(
    path: Path, names: Sequence[str], places: np.ndarray, labels: Labels, setting: Setting
) -> None:
    title = "Gauges of an adaptive run"
    with netcdf.creating(path, title, [], start=setting.start_date, classic=True) as dataset:
        dataset.featureType = "timeSeries"
        netcdf.put(dataset, "gauge", ["gauge"], np.arange(len(names)) + 1, long_name="gauge")
        letters = np.array([each.encode() for each in names])
        dataset.createDimension("letter", letters.itemsize)
        named = dataset.createVariable("gauge_name", "S1", ("gauge", "letter"))
        named[:] = letters.view("S1").reshape(len(names), -1)
        named.setncatts({"long_name": "name", "cf_role": "timeseries_id", "_Encoding": "utf-8"})
        for axis, values, attributes in zip("xy", places.T, setting.axes(), strict=True):
            netcdf.put(dataset, axis, ["gauge"], values, **attributes)
        shared = netcdf.put_projection(dataset, setting.crs) | {"coordinates": "x y gauge_name"}
        _declare(dataset, ("gauge",), labels, shared)


def create_grid(path: Path, axes: Sequence[np.ndarray], labels: Labels, setting: Setting) -> None:
    title = "An adaptive run on a regular grid"
    with netcdf.creating(path, title, [], start=setting.start_date, classic=True) as dataset:
        for axis, values, attributes in zip("xy", axes, setting.axes(), strict=True):
            netcdf.put(dataset, axis, [axis], values, axis=axis.upper(), **attributes)
        _declare(dataset, ("y", "x"), labels, netcdf.put_projection(dataset, setting.crs))


def _declare(dataset: Any, space: tuple[str, ...], labels: Labels, shared: dict[str, str]) -> None:
    for name, attributes in labels.items():
        variable = dataset.createVariable(name, "f8", ("time", *space), fill_value=np.nan)
        variable.setncatts({**attributes, **shared})


def append(path: Path, times: Sequence[float], values: Mapping[str, Any]) -> None:
    """Each of the values has a record for each time."""
    from netCDF4 import Dataset

    with failure_explained(path):
        with Dataset(path, "a") as dataset:
            count = len(dataset["time"])
            for name, records in {"time": times, **values}.items():
                dataset[name][count : count + len(times)] = records
        with path.open("rb") as written:
            os.fsync(written.fileno())


def record_count(path: Path) -> int:
    from netCDF4 import Dataset

    with Dataset(path) as dataset:
        return len(dataset["time"])


def cut(path: Path, time: float) -> None:
    """Drop the records after this time, which a resumed run makes again."""
    from netCDF4 import Dataset

    with failure_explained(path), Dataset(path) as old:
        old.set_auto_maskandscale(False)
        old.set_auto_chartostring(False)
        times = old["time"][:]
        count = int((times <= time + 1e-12 * abs(time)).cumprod().sum())
        if count < len(times):
            with replacing(path) as partial, Dataset(partial, "w", format=old.file_format) as new:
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


def grid_axes(path: Path, must_grow: bool = False) -> list[np.ndarray] | None:
    """Those of the grid in this file, if any. One from a release before 0.4.0 cannot grow."""
    if not path.exists():
        return None
    with netcdf.opening(path) as dataset:
        is_of_use = dataset.file_format == netcdf.CLASSIC or not must_grow
        return [dataset[axis][:] for axis in "xy"] if is_of_use else None


def grid_size(axes: Sequence[np.ndarray] | None) -> int:
    """The number of cells along the longer side, or 0 if there is no grid."""
    return max(map(len, axes)) if axes else 0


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


def readings_in(history: Sequence[Mapping[str, Any]]) -> np.ndarray:
    """Rows of a time and the elevations. Before 0.4.0, each state held those of its cycle."""
    return np.concatenate([json.loads(row["gauges"])["readings"] for row in history])
