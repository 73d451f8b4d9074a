"""The output folder of a run: which files it has, and what they say of the run."""

import re
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from balanced_adapt.base.errors import TransferError

from . import netcdf, ugrid
from .atomic import PARTIAL
from .series import DIAGNOSTICS


def attributes_of(state: Path) -> dict[str, Any]:
    with netcdf.opening(state) as dataset:
        return {"time": float(dataset["time"][0]), **ugrid.get_attributes(dataset)}


class RunFolder:
    """Works on one rank."""

    def __init__(self, path: str | PathLike[str]) -> None:
        self.path = Path(path)
        self.diagnostics, self.grid = self.path / "diagnostics.nc", self.path / "grid.nc"
        self.gauges, self.statistics = self.path / "gauges.nc", self.path / "statistics.nc"

    def state(self, index: int) -> Path:
        return self.path / f"state_{index:04d}.nc"

    def states(self) -> list[Path]:
        """The state files, in order."""
        matches = (re.fullmatch(r"state_(\d{4,})\.nc", each.name) for each in self.path.glob("*"))
        return [self.path / m[0] for m in sorted(filter(None, matches), key=lambda m: int(m[1]))]

    def require_unused(self) -> None:
        if self.run_files():
            raise TransferError(
                f"{self.path} is not empty. Add resume=True to continue its run or overwrite=True "
                "to replace it, or choose another folder."
            )

    def create(self) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise TransferError(
                f"Cannot use {self.path} as a folder: {error.strerror}. Choose another."
            ) from error

    def run_files(self) -> list[Path]:
        """The newest state comes first, so that a removal which is cut short still leaves a run."""
        others = self.grid, self.gauges, self.statistics, self.diagnostics
        return [*reversed(self.states()), *filter(Path.exists, others)]

    def coming_statistics(self, index: int | str) -> Path:
        """Where they wait until the state of this number is on the disk."""
        return self.path / f".statistics_{index}.nc"

    def show_statistics(self, index: int) -> None:
        if self.coming_statistics(index).exists():
            self.coming_statistics(index).replace(self.statistics)

    def history(self) -> list[dict[str, Any]]:
        """The time and attributes of each state. They are the record from which a run resumes."""
        return [attributes_of(path) for path in self.states()]

    def read_series(self) -> tuple[str, dict[str, np.ndarray]]:
        """The strategy, and each series with the times."""
        with netcdf.opening(self.diagnostics) as dataset:
            return dataset.strategy, {name: dataset[name][:] for name in ("time", *DIAGNOSTICS)}

    def saved_states(self) -> tuple[list[Path], dict[str, np.ndarray]]:
        """For a folder of another kind: the states of any name in order, and series."""
        rows = []
        for path in sorted(set(self.path.glob("*.nc")) - set(self.path.glob(PARTIAL))):
            if netcdf.is_foreign(path):
                continue
            with netcdf.opening(path) as dataset:
                if "restart" in dataset.groups:
                    areas = ugrid.get_mesh(dataset).signed_areas()
                    has_level = "elevation_face" in dataset.variables
                    volume = areas @ dataset["elevation_face"][0] if has_level else np.nan
                    rows.append((float(dataset["time"][0]), volume, len(areas), path))
        if not rows:
            raise TransferError(
                f"{self.path} holds no run. Give the output folder of one, or a folder of "
                "states from write_state or ThetisModel.save."
            )
        *columns, paths = zip(*sorted(rows, key=lambda row: row[0]), strict=True)
        return list(paths), dict(
            zip(("time", "volume", "cells"), map(np.array, columns), strict=True)
        )
