"""Resuming a run of an earlier release, which may have taken its files for another sea."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from firedrake.mesh import MeshGeometry

from balanced_adapt.base.arguments.parameters import Parameter
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.fields import mesh_of
from balanced_adapt.base.notices import warn
from balanced_adapt.files.projection import same_system
from balanced_adapt.files.runs.folder import RunFolder
from balanced_adapt.files.runs.netcdf import release
from balanced_adapt.files.runs.state import State, read_state
from balanced_adapt.transfers.water.bed import depth_values

from .settings import Settings
from .setup import Setup, build_case, case_of_state


def resumed_case(
    settings: Settings, folder: RunFolder, history: Sequence[Mapping[str, Any]]
) -> Setup:
    """The case from the input files, unless they no longer give the sea that the run has."""
    began = json.loads(history[0].get("settings", "{}"))
    if began.get("release") == release() or not settings.input_files():
        return build_case(settings)
    first = read_state(folder.state(history[0]["index"]))
    try:
        setup = build_case(settings)
        # 0.1.0, which lacks that setting, sampled the bed, where later releases project it.
        if _same_sea(setup, first, 1e-6 if "min_cover" in began else 0.05):
            return setup
        cause = "they give another sea"
    except TransferError as error:
        cause = str(error)
    warn(
        first.mesh.comm,
        "This run goes on in the sea of its first state, though its input files are now read "
        f"differently ({cause}). Start a new run to use them.",
    )
    return case_of_state(settings, first)


def _same_sea(setup: Setup, first: State, tolerance: float) -> bool:
    mesh, physics = mesh_of(setup.case.fields[0]), setup.case.physics
    if not same_system(setup.crs, first.crs) or abs(_area(mesh) / _area(first.mesh) - 1) > 0.005:
        return False
    if Cells.of(mesh).periods.any() != Cells.of(first.mesh).periods.any():
        return False
    now, then = (_volume(first.mesh, each) for each in (physics["depth"], first.depth))
    same_openings = set(physics["open_boundaries"]) == set(first.open_boundaries)
    return same_openings and abs(now / then - 1) < tolerance


def _area(mesh: MeshGeometry) -> float:
    cells = Cells.of(mesh)
    return cells.total(cells.area)


def _volume(mesh: MeshGeometry, depth: Parameter) -> float:
    cells = Cells.of(mesh)
    return cells.integral(depth_values(cells, depth, 1))
