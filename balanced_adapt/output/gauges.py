"""The elevation at a run's gauges, as a CF time series."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from . import netcdf


class Gauges(NamedTuple):
    places: np.ndarray  # (gauges, 2)
    times: np.ndarray
    elevations: np.ndarray  # (gauges, times)


def write_gauges(path: Path, history: Sequence[Mapping[str, Any]], crs: str | None) -> None:
    """From the attributes of a run's states, each of which holds the readings of its cycle."""
    records = [json.loads(row["gauges"]) for row in history]
    times, *elevations = np.concatenate([each["readings"] for each in records]).T
    with netcdf.creating(path, "Gauges of an adaptive run", times) as dataset:
        dataset.featureType = "timeSeries"
        numbers = np.arange(len(elevations)) + 1
        netcdf.put(dataset, "gauge", ["gauge"], numbers, cf_role="timeseries_id", long_name="gauge")
        for axis, values in zip("xy", np.transpose(records[0]["places"]), strict=True):
            netcdf.put(dataset, axis, ["gauge"], values, **netcdf.coordinate(axis))
        labels = {**netcdf.ELEVATION, **netcdf.put_projection(dataset, crs), "coordinates": "x y"}
        netcdf.put(dataset, "elevation", ["gauge", "time"], elevations, **labels)


def read_gauges(path: Path) -> Gauges:
    with netcdf.opening(path) as dataset:
        places = np.column_stack([dataset[axis][:] for axis in "xy"])
        return Gauges(places, dataset["time"][:], dataset["elevation"][:])
