"""Resuming a run of release 0.1.0, which took some files for another sea than they are."""

from __future__ import annotations

import json
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from firedrake.mesh import MeshGeometry

from ..balance.bed import depth_values
from ..balance.parameters import Parameter
from ..errors import TransferError, TransferWarning
from ..fem.cells import Cells
from ..fem.fields import mesh_of
from ..input.projection import same_system
from ..output.folder import RunFolder
from ..output.state import State, read_state
from .settings import Settings
from .setup import Setup, build_case, case_of_state


def resumed_case(
    settings: Settings, folder: RunFolder, history: Sequence[Mapping[str, Any]]
) -> Setup:
    """The case from the input files, unless they no longer give the sea that the run has."""
    if "min_cover" in json.loads(history[0].get("settings", "{}")) or not settings.input_files():
        return build_case(settings)
    first = read_state(folder.state(history[0]["index"]))
    try:
        setup = build_case(settings)
        if _same_sea(setup, first):
            return setup
        cause = "they give another sea"
    except TransferError as error:
        cause = str(error)
    warnings.warn(
        f"This run goes on in the sea of its first state, though its input files are now read "
        f"differently ({cause}). Start a new run to use them.",
        TransferWarning,
        stacklevel=2,
    )
    return case_of_state(settings, first)


def _same_sea(setup: Setup, first: State) -> bool:
    assert first.depth is not None
    now = _area_and_volume(mesh_of(setup.case.fields[0]), setup.case.physics["depth"])
    then = _area_and_volume(first.mesh, first.depth)
    # That release sampled the bed, where this one projects it.
    close = abs(now[0] / then[0] - 1) < 0.005 and abs(now[1] / then[1] - 1) < 0.05
    return close and same_system(setup.crs, first.crs)


def _area_and_volume(mesh: MeshGeometry, depth: Parameter) -> tuple[float, float]:
    cells = Cells.of(mesh)
    return cells.total(cells.area), cells.total(cells.integrals(depth_values(cells, depth, 1)))
