"""The output folder of a run: its state files, and the time series of diagnostics and gauges."""

import json
import re
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from balanced_adapt.base.errors import TransferError

from . import netcdf, ugrid
from .atomic import PARTIAL, remove

DIAGNOSTICS = {
    "imbalance": ("geostrophic imbalance", "1"),
    "volume": ("volume above the level of rest", "m3"),
    "energy": ("energy over density", "m5 s-2"),
    "area": ("area of the mesh", "m2"),
    "cells": ("number of cells", "1"),
}


class RunFolder:
    """Works on one rank."""

    def __init__(self, path: str | PathLike[str]) -> None:
        self.path = Path(path)
        self.diagnostics, self.grid = self.path / "diagnostics.nc", self.path / "grid.nc"
        self.gauges = self.path / "gauges.nc"
        self.staged = self.path / ".staged.0.partial.nc"

    def state(self, index: int) -> Path:
        return self.path / f"state_{index:04d}.nc"

    def states(self) -> list[Path]:
        """The state files, in order."""
        matches = (re.fullmatch(r"state_(\d{4,})\.nc", each.name) for each in self.path.glob("*"))
        return [self.path / m[0] for m in sorted(filter(None, matches), key=lambda m: int(m[1]))]

    def require_unused(self) -> None:
        if self.path.is_dir() and set(self.path.iterdir()) - set(self.path.glob(PARTIAL)):
            raise TransferError(
                f"{self.path} is not empty. Add --resume to continue its run or --overwrite to "
                "replace it, or choose another folder."
            )

    def create(self) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise TransferError(
                f"Cannot use {self.path} as a folder: {error.strerror}. Choose another."
            ) from error

    def require_spared(self, inputs: Mapping[str, str]) -> None:
        """Refuse to replace a run if that would remove a file that one of these flags names."""
        for flag, name in inputs.items():
            named = {Path(name).resolve(), Path(name).parent.resolve() / Path(name).name}
            if any(self.path.resolve() / each.name in named for each in self._run_files()):
                raise TransferError(
                    f"--overwrite would remove {name}, which --{flag} names. Copy it out of "
                    f"{self.path} first, or choose another folder."
                )

    def holds_a_run(self) -> bool:
        return any(each.exists() for each in self._run_files())

    def _run_files(self) -> list[Path]:
        # The newest state goes first, so that what remains after a crash is still a run.
        return [self.grid, self.gauges, self.diagnostics, *reversed(self.states())]

    def prepare(self) -> None:
        """Ready the folder for writing, and clear away what a killed run left."""
        self.create()
        remove(self.path.glob(PARTIAL))

    def replace_run(self) -> None:
        """Remove the earlier run's data and nothing else. The `staged` state becomes the first."""
        remove(self._run_files())
        self.staged.replace(self.state(0))

    def history(self) -> list[dict[str, Any]]:
        """The time and attributes of each state. They are the record from which a run resumes."""
        rows = []
        for path in self.states():
            with netcdf.opening(path) as dataset:
                rows.append({"time": float(dataset["time"][0]), **ugrid.get_attributes(dataset)})
        return rows

    def write_series(self, rows: Sequence[Mapping[str, Any]], strategy: str) -> None:
        times = [row["time"] for row in rows]
        with netcdf.creating(self.diagnostics, "Diagnostics of an adaptive run", times) as dataset:
            dataset.strategy = strategy
            for name, (long_name, units) in DIAGNOSTICS.items():
                values = [row[name] for row in rows]
                netcdf.put(dataset, name, ["time"], values, long_name=long_name, units=units)

    def read_series(self) -> tuple[str, dict[str, np.ndarray]]:
        """The strategy, and each series with the times."""
        with netcdf.opening(self.diagnostics) as dataset:
            return dataset.strategy, {name: dataset[name][:] for name in ("time", *DIAGNOSTICS)}

    def saved_states(self) -> tuple[list[Path], dict[str, np.ndarray]]:
        """For a folder that `run` did not write: the states of any name in order, and series."""
        rows = []
        for path in sorted(set(self.path.glob("*.nc")) - set(self.path.glob(PARTIAL))):
            if netcdf.is_foreign(path):
                continue
            with netcdf.opening(path) as dataset:
                if "restart" in dataset.groups:
                    areas = ugrid.get_mesh(dataset).signed_areas()
                    volume = areas @ dataset["elevation_face"][0]
                    rows.append((float(dataset["time"][0]), volume, len(areas), path))
        if not rows:
            raise TransferError(
                f"{self.path} holds no run. Give the --output folder of one, or a folder of "
                "states from write_state or ThetisModel.save."
            )
        *columns, paths = zip(*sorted(rows, key=lambda row: row[0]), strict=True)
        return list(paths), dict(
            zip(("time", "volume", "cells"), map(np.array, columns), strict=True)
        )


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
