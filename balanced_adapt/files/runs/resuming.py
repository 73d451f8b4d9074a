"""The settings that the command line keeps in each state, so that a run resumes as it began."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.transfers.water.bed import depth_values

from ..domain import Domain
from ..projection import same_system
from .folder import RunFolder, attributes_of
from .netcdf import release
from .series import grid_size
from .state import State

_MAY_CHANGE = "adapts", "grid", "max_cells", "max_uncovered", "min_cover"


def to_json(settings: Mapping[str, Any]) -> str:
    """With the input files' full paths and digests, so that a resumed run can trust them."""
    paths = {key: str(Path(path).resolve()) for key, path in _input_files(settings).items()}
    digests = {key: _digest(path) for key, path in paths.items()}
    return json.dumps({**settings, **paths, "digests": digests, "release": release()})


def require_inputs_spared(folder: RunFolder, settings: Mapping[str, Any]) -> None:
    """Refuse to replace a run if that would remove one of the input files."""
    for flag, name in _input_files(settings).items():
        named = {Path(name).resolve(), Path(name).parent.resolve() / Path(name).name}
        if any(folder.path.resolve() / each.name in named for each in folder.run_files()):
            raise TransferError(
                f"--overwrite would remove {name}, which --{flag} names. Copy it out of "
                f"{folder.path} first, or choose another folder."
            )


class EarlierRun:
    """The run in a folder that has states. One rank makes this, and may send it to the others."""

    def __init__(self, folder: RunFolder, defaults: dict[str, Any], given: dict[str, Any]) -> None:
        states = folder.states()
        self.first_state, last = states[0], attributes_of(states[-1])
        if "settings" not in last:
            raise TransferError(
                f"The states in {folder.path} are not from 'run'. Choose another folder."
            )
        self.cycles_done: int = last["index"]
        # 0.1.0 saved no metric, since it had only one.
        saved = defaults | {"metric": "elevation"} | json.loads(last["settings"])
        self.settings = _resumed(saved, given)
        if "grid" not in given:  # it may have come later
            self.settings["grid"] = grid_size(folder.grid) or self.settings["grid"]
        began = json.loads(attributes_of(self.first_state).get("settings", "{}"))
        self.may_have_misread = began.get("release") != release() and _input_files(self.settings)
        # 0.1.0, which lacks that setting, sampled the bed, where later releases project it.
        self._tolerance = 1e-6 if "min_cover" in began else 0.05

    def require_same_sea(self, first: State, sea: Domain) -> None:
        """An earlier release may have taken the input files for another. Collective."""
        old, new = Cells.of(first.mesh), Cells.of(sea.mesh)
        if not (
            same_system(sea.crs, first.crs)
            and set(sea.open_boundaries) == set(first.open_boundaries)
            and new.periods.any() == old.periods.any()
            and abs(new.total(new.area) / old.total(old.area) - 1) <= 0.005
            and abs(_volume(old, sea.depth) / _volume(old, first.depth) - 1) < self._tolerance
        ):
            raise TransferError("they give another sea")


def _resumed(saved: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """The saved settings, with those of the given ones that leave the run the same."""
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
    for key, path in _input_files(saved | given).items():
        if _digest(path) != digests[key]:
            raise TransferError(
                f"{path} is missing, or is not the file that the run began with. Give that "
                f"file with --{key}."
            )
    return saved | given


def _input_files(settings: Mapping[str, Any]) -> dict[str, str]:
    return {key: settings[key] for key in ("mesh", "depth") if isinstance(settings[key], str)}


def _digest(path: str) -> str | None:
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


def _volume(cells: Cells, depth: Any) -> float:
    return cells.integral(depth_values(cells, depth, 1))
