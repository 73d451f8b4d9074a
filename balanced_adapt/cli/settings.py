"""The settings of a run."""

from __future__ import annotations

import hashlib
import json
from argparse import Namespace
from pathlib import Path
from typing import Any

from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.geometry.triangulation import MAX_CELLS
from balanced_adapt.files.runs.netcdf import release

from .cases import STEPS, Case
from .parser import build_parser

_DEFAULTS: dict[str, Any] = {
    "case": "eddy",
    "transfer": "balanced-quiet",
    "metric": "look-ahead",
    "remesher": "mmg",
    "adapts": 10,
    "max_cells": MAX_CELLS,
    "max_uncovered": 0.1,
    "water_level": 0.0,
    "min_cover": 0.5,
    "min_depth": 1.0,
}
"""The parser leaves these out, so that a resumed run can tell what was given."""

_MAY_CHANGE = ("adapts", "grid", "max_cells", "max_uncovered", "min_cover")
_NO_SETTINGS = "command", "output", "resume", "overwrite"


class Settings(Namespace):
    """One for each flag of ``run``. None means that the mesh or the case decides."""

    def __init__(self, **given: Any) -> None:
        flags = vars(build_parser().parse_args(["run", "--output", ""]))
        unset = dict.fromkeys(key for key in flags if key not in _NO_SETTINGS)
        super().__init__(**(unset | _DEFAULTS | given))

    def sizes(self) -> dict[str, Any]:
        """As the metrics take them."""
        given = {"min_size": self.min_size, "max_size": self.max_size}
        return {key: dict(x) if isinstance(x, list) else x for key, x in given.items()}

    def timing(self, case: Case) -> tuple[float, int]:
        """The time between remeshes, and the steps in it."""
        if self.interval or self.steps or self.metric == "elevation":
            return self.interval or case.brief_interval, self.steps or STEPS
        return case.interval, case.steps

    def input_files(self) -> dict[str, str]:
        return {key: v for key in ("mesh", "depth") if isinstance(v := getattr(self, key), str)}

    def to_json(self) -> str:
        """With the input files' full paths and digests, so that a resumed run can trust them."""
        paths = {key: str(Path(path).resolve()) for key, path in self.input_files().items()}
        digests = {key: _digest(path) for key, path in paths.items()}
        return json.dumps({**vars(self), **paths, "digests": digests, "release": release()})

    @classmethod
    def resumed(cls, text: str, given: dict[str, Any]) -> Settings:
        """The saved settings, with those of the given ones that leave the run the same."""
        saved = vars(cls(metric="elevation")) | json.loads(text)  # 0.1.0 had no other metric
        digests = saved.pop("digests")
        saved.pop("release", None)
        for key, value in given.items():
            moved = key in digests and isinstance(value, str)
            began = "unset" if saved[key] is None else saved[key]
            if value != saved[key] and key not in _MAY_CHANGE and not moved:
                raise TransferError(
                    f"The run began with {key.replace('_', '-')} {began}, and "
                    f"cannot resume with {value}. Leave that option out, or start a new run."
                )
        settings = cls(**(saved | given))
        for key, path in settings.input_files().items():
            if _digest(path) != digests[key]:
                raise TransferError(
                    f"{path} is missing, or is not the file that the run began with. Give that "
                    f"file with --{key}."
                )
        return settings


def _digest(path: str) -> str | None:
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


def given_settings(arguments: Namespace) -> dict[str, Any]:
    flags = vars(arguments).items()
    return {key: value for key, value in flags if value is not None and key not in _NO_SETTINGS}
