"""The settings of a run."""

from __future__ import annotations

import hashlib
import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from ..errors import TransferError
from ..geometry.triangulation import MAX_CELLS
from ..output.netcdf import release
from .cases import STEPS, Case

_MAY_CHANGE = ("adapts", "grid", "max_cells", "max_uncovered", "min_cover")


@dataclass(frozen=True)
class Settings:
    """One field for each flag of ``run``. None means that the mesh or the case decides."""

    case: str = "eddy"
    mesh: str | None = None
    crs: str | None = None
    mesh_units: str | None = None
    transfer: str = "balanced-quiet"
    adapts: int = 10
    f: float | None = None
    beta: float | None = None
    depth: float | str | None = None
    depth_positive: str | None = None
    depth_units: str | None = None
    water_level: float = 0.0
    min_cover: float = 0.5
    min_depth: float = 1.0
    open_boundaries: list[int] | None = None
    open_box: list[list[float]] | None = None
    cells: int | None = None
    interval: float | None = None
    steps: int | None = None
    metric: str = "look-ahead"
    remesher: str = "mmg"
    simplify_coast: float | None = None
    grid: int | None = None
    max_cells: int = MAX_CELLS
    max_uncovered: float = 0.1
    min_size: float | list[list[float]] | None = None
    max_size: float | list[list[float]] | None = None
    gauge: list[list[float]] | None = None
    source: list[float] | None = None
    source_radius: float | None = None

    def sizes(self) -> dict[str, Any]:
        """As the metrics take them."""
        given = {"min_size": self.min_size, "max_size": self.max_size}
        return {key: dict(x) if isinstance(x, list) else x for key, x in given.items()}  # type: ignore[arg-type]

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
        return json.dumps({**asdict(self), **paths, "digests": digests, "release": release()})

    @classmethod
    def resumed(cls, text: str, given: dict[str, Any]) -> Settings:
        """The saved settings, with those of the given ones that leave the run the same."""
        saved = asdict(cls(metric="elevation")) | json.loads(text)  # 0.1.0 had no other metric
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
        settings = replace(cls(**saved), **given)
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
