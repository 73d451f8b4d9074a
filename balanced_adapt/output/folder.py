"""The output folder of a run: its state files and their time series."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import TransferError
from . import netcdf, ugrid
from .atomic import PARTIAL

SERIES = {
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

    def prepare(self, clear: bool) -> None:
        """Ready the folder for a run. ``clear`` removes an earlier one's data, and nothing else."""
        self.create()
        # The newest state goes first, so that what remains after a crash is still a run.
        earlier = [self.grid, self.diagnostics, *reversed(self.states())] if clear else []
        for path in [*earlier, *self.path.glob(PARTIAL)]:
            try:
                path.unlink(missing_ok=True)
            except OSError as error:
                raise TransferError(
                    f"Cannot remove {path}: {error.strerror}. Choose another folder."
                ) from error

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
            for name, (long_name, units) in SERIES.items():
                values = [row[name] for row in rows]
                netcdf.put(dataset, name, ["time"], values, long_name=long_name, units=units)

    def read_series(self) -> tuple[str, dict[str, np.ndarray]]:
        """The strategy, and each series with the times."""
        if not self.diagnostics.is_file():
            raise TransferError(f"{self.path} holds no run. Give the --output folder of one.")
        with netcdf.opening(self.diagnostics) as dataset:
            return dataset.strategy, {name: dataset[name][:] for name in ("time", *SERIES)}
