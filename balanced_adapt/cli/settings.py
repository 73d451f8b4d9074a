"""The settings of a run, and the case that they describe."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from firedrake import COMM_WORLD, Constant, Function, FunctionSpace, SpatialCoordinate
from firedrake.mesh import MeshGeometry

from ..adapt.metric import hessian_metric
from ..adapt.remeshing import remesh
from ..balance.parameters import Parameter
from ..errors import TransferError
from ..fem.cells import Cells, cell_count
from ..fem.fields import store
from ..fem.meshes import build_mesh
from ..fem.triangulation import MAX_CELLS
from ..input import coriolis_parameter
from ..input.depth import FileDepth, read_depth
from ..input.domain import Domain, read_domain
from ..parallel import everywhere, on_root
from ..plots.labels import duration
from .basin import STRAIT, basin
from .cases import CASES, STEPS, Case, open_water

_MAY_CHANGE = ("adapts", "grid", "max_cells", "max_uncovered")


@dataclass(frozen=True)
class Settings:
    """One field for each flag of ``run``. None means that the mesh or the case decides."""

    case: str = "eddy"
    mesh: str | None = None
    crs: str | None = None
    transfer: str = "balanced-quiet"
    adapts: int = 10
    f: float | None = None
    beta: float | None = None
    depth: float | str | None = None
    min_depth: float = 1.0
    open_boundaries: list[int] | None = None
    cells: int | None = None
    interval: float | None = None
    steps: int | None = None
    metric: str = "look-ahead"
    remesher: str = "mmg"
    simplify_coast: float | None = None
    grid: int | None = None
    max_cells: int = MAX_CELLS
    max_uncovered: float = 0.1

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
        return json.dumps({**asdict(self), **paths, "digests": digests})

    @classmethod
    def resumed(cls, text: str, given: dict[str, Any]) -> Settings:
        """The saved settings, with those of the given ones that leave the run the same."""
        saved = {"metric": "elevation"} | json.loads(text)  # all that release 0.1.0 had
        digests = saved.pop("digests")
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


class Setup(NamedTuple):
    case: Case  # on the mesh as it was given
    case_on: Callable[[MeshGeometry], Case]
    crs: str | None
    remarks: list[str]  # on what was decided for the user


def build_case(settings: Settings) -> Setup:
    """Collective."""
    domain = _domain(settings)
    mesh, remarks = domain.mesh, []
    if domain.geographic:
        remarks.append("The mesh is in longitude and latitude, and was projected to metres.")
    if settings.simplify_coast:
        uniform = hessian_metric(Function(FunctionSpace(mesh, "CG", 1)), cell_count(mesh))
        uniform = Function(uniform.function_space()).assign(uniform)  # sizes, and no budget
        tolerance = settings.simplify_coast
        mesh = remesh(mesh, uniform, coast_tolerance=tolerance, max_cells=settings.max_cells)

    depth: Any = domain.depth if settings.depth is None else settings.depth
    if isinstance(depth, str):
        depth = read_depth(depth, crs=domain.crs, min_depth=settings.min_depth)
    if isinstance(depth, FileDepth) and depth.lowest < settings.min_depth:
        remarks.append(f"Depths below {settings.min_depth:g} m are raised to it (--min-depth).")
    tags = domain.open_boundaries if settings.open_boundaries is None else settings.open_boundaries
    if settings.mesh is None and settings.case == "tide" and settings.open_boundaries is None:
        tags = [STRAIT]

    water = open_water(mesh)
    f, f_centre, plane = _coriolis(settings, domain.crs, water.centre)

    def case_on(mesh: MeshGeometry) -> Case:
        return CASES[settings.case](mesh, water, f, f_centre, depth, tuple(tags))

    case = case_on(mesh)
    chosen = case.physics["depth"]
    remarks.append(
        f"{settings.case} on {cell_count(mesh):,} cells: f = {f_centre:.3g}/s, {plane}; depth "
        f"{'from the file' if callable(chosen) else f'{chosen:.3g} m'}; open boundaries "
        f"{list(tags) or 'none'}; a remesh every {duration(settings.timing(case)[0])}."
    )
    return Setup(case, case_on, domain.crs, remarks)


def _domain(settings: Settings) -> Domain:
    if settings.mesh is not None:
        return read_domain(settings.mesh, settings.crs, settings.max_cells, settings.min_depth)
    if settings.crs is not None:
        raise TransferError("The built-in sea has no projection. Give --crs with a --mesh only.")
    return Domain(build_mesh(on_root(COMM_WORLD, basin)), None, (), None, False)


def _coriolis(
    settings: Settings, crs: str | None, centre: np.ndarray
) -> tuple[Parameter, float, str]:
    """f, its value at the centre, and how it varies."""
    f = settings.f
    if f is None:
        f = 1e-4 if crs is None else float(coriolis_parameter(crs, centre[None])[0])
    if crs is not None and settings.f is None and settings.beta is None:

        def by_latitude(mesh: MeshGeometry) -> Function:
            values = Function(FunctionSpace(mesh, "CG", 1), name="f")
            cells = Cells.of(mesh)
            read = partial(coriolis_parameter, crs, cells.continuous(1).write(cells.corners.T).T)
            store(values, cells.derived(("f", crs), lambda: everywhere(mesh.comm, read)))
            return values

        return by_latitude, f, "varying with latitude"
    beta = 1.6e-11 if settings.beta is None else settings.beta

    def beta_plane(mesh: MeshGeometry) -> Any:
        return Constant(f) + Constant(beta) * (SpatialCoordinate(mesh)[1] - Constant(centre[1]))

    return beta_plane if beta else f, f, f"beta = {beta:g}/(m s)"
