"""The settings of a run."""

from argparse import Namespace
from typing import Any

from balanced_adapt.base.geometry.triangulation import MAX_CELLS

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

_NO_SETTINGS = "command", "output", "resume", "overwrite"


class RunSettings(Namespace):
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


def given_settings(arguments: Namespace) -> dict[str, Any]:
    flags = vars(arguments).items()
    return {key: value for key, value in flags if value is not None and key not in _NO_SETTINGS}
