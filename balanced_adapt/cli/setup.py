"""From the settings of a run to the case that they describe, and to a line that tells of it."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from firedrake import COMM_WORLD, Constant, Function, FunctionSpace, SpatialCoordinate
from firedrake.mesh import MeshGeometry

from balanced_adapt.adapt.metrics.hessian import hessian_metric
from balanced_adapt.adapt.output.sampling import probe_at, require_in_water
from balanced_adapt.adapt.remeshing.remesh import remesh
from balanced_adapt.base.arguments.parameters import Parameter
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.boundary import Boundary
from balanced_adapt.base.fem.cells import Cells, cell_count
from balanced_adapt.base.fem.meshes import FRAMES, build_mesh
from balanced_adapt.base.labels import duration
from balanced_adapt.base.parallel import everywhere, extremes, on_root
from balanced_adapt.files.depths.survey import Survey
from balanced_adapt.files.domain import Domain, read_domain
from balanced_adapt.files.frame import Choices, Frame
from balanced_adapt.files.levels import DepthChoices
from balanced_adapt.files.messages import Unplaced
from balanced_adapt.files.projection import coriolis_parameter, name_of
from balanced_adapt.files.runs.state import State
from balanced_adapt.files.sea import f_by_latitude

from .cases import CASES, WAVES, Case
from .sea import STRAIT, OpenWater, Sea, Source, basin, open_water, shore_gauges, shore_near
from .settings import Settings


class Setup(NamedTuple):
    case: Case  # on the mesh as it was given
    case_on: Callable[[MeshGeometry], Case]
    crs: str | None
    remarks: list[str]  # on what was decided for the user
    gauges: np.ndarray
    radiating: tuple[int, ...]
    source: Source | None


def build_case(settings: Settings) -> Setup:
    """Collective."""
    choices = DepthChoices(
        settings.depth_positive,
        settings.depth_units,
        settings.min_depth,
        settings.min_cover,
        settings.water_level,
    )
    domain = _domain(settings, choices)
    mesh, remarks = domain.mesh, list(domain.remarks)
    if settings.f is None and (unplaced := [x for x in remarks if isinstance(x, Unplaced)]):
        raise TransferError(f"{unplaced[0]} So even the hemisphere is unknown. Give --crs or --f.")
    depth: Any = domain.depth if settings.depth is None else settings.depth
    if depth is None and settings.mesh:
        remarks.append(
            f"{settings.mesh} holds no bed, so the case chooses a depth. --depth gives yours."
        )
    if isinstance(depth, str):
        depth = Survey(depth, None, choices, mesh.comm).bed_for(mesh)
    if callable(depth):
        remarks += depth.remarks
        if depth.lowest < settings.min_depth:
            remarks.append(f"Depths below {settings.min_depth:g} m are raised to it (--min-depth).")
    elif settings.depth_positive or settings.depth_units or settings.water_level:
        raise TransferError(
            "--depth-positive, --depth-units and --water-level describe depths from a file, and "
            "this run has none. Leave them out, and give any uniform --depth in metres."
        )
    kept = [_placed(mesh, x, settings) for x in ("gauge", "source")]
    if settings.simplify_coast:
        uniform = hessian_metric(Function(FunctionSpace(mesh, "CG", 1)), cell_count(mesh))
        uniform = Function(uniform.function_space()).assign(uniform)  # sizes, and no budget
        coast: Any = {"coast_tolerance": settings.simplify_coast, "gauges": np.concatenate(kept)}
        mesh = remesh(mesh, uniform, max_cells=settings.max_cells, **coast)
    tags = domain.open_tags(settings.open_boundaries)
    radiating = domain.radiating if settings.open_boundaries is None else ()
    return _setup(settings, mesh, depth, domain.crs, tags, remarks, radiating=radiating)


def case_of_state(settings: Settings, first: State) -> Setup:
    """The case with the sea as a run's first state has it, and no input file read. Collective."""
    return _setup(settings, first.mesh, first.depth, first.crs, first.open_boundaries, [], first.f)


def _setup(
    settings: Settings,
    mesh: MeshGeometry,
    depth: Any,
    crs: str | None,
    tags: Sequence[int],
    remarks: list[str],
    saved_f: Parameter | None = None,
    radiating: tuple[int, ...] = (),
) -> Setup:
    water = open_water(mesh)
    f, f_centre, plane = _coriolis(settings, crs, water.centre)
    f = f if saved_f is None else saved_f
    Boundary.of(Cells.of(mesh)).require(tags)
    source = _source(settings, mesh, water, depth, tuple(tags))
    gauges = _placed(mesh, "gauge", settings)
    if source and not len(gauges):
        gauges = shore_gauges(Cells.of(mesh), water.centre)

    radiating = tuple(tag for tag in tags if tag in radiating or settings.case in WAVES)
    sea = Sea(water, f, f_centre, depth, tuple(tags), source, radiating)

    def case_on(mesh: MeshGeometry) -> Case:
        return CASES[settings.case](mesh, sea)

    case = case_on(mesh)
    remarks += [
        describe_sea(mesh, case.physics["depth"], crs, tags),
        f"{settings.case} on {cell_count(mesh):,} cells: f = {f_centre:.3g}/s, {plane}; "
        f"a remesh every {duration(settings.timing(case)[0])}.",
    ]
    return Setup(case, case_on, crs, remarks, gauges, radiating, source)


def _placed(mesh: MeshGeometry, setting: str, settings: Settings) -> np.ndarray:
    """The points of a setting, from the mesh file's coordinates to the mesh's."""
    given = np.reshape(getattr(settings, setting) or [], (-1, 2))
    if not len(given):
        return given
    points = everywhere(mesh.comm, lambda: FRAMES.get(mesh, Frame()).to_plane(given))
    require_in_water(Cells.of(mesh), points, [f"--{setting} {x:g} {y:g}" for x, y in given])
    return points


def _source(
    settings: Settings, mesh: MeshGeometry, water: OpenWater, depth: Any, tags: tuple[int, ...]
) -> Source | None:
    if settings.case not in WAVES:
        if settings.source or settings.source_radius:
            raise TransferError(
                f"The {settings.case} has no source. Give --source and --source-radius with "
                f"{' or '.join(WAVES)} only."
            )
        return None
    cells, centre = Cells.of(mesh), [*_placed(mesh, "source", settings), water.centre][0]
    if callable(depth):
        found = probe_at(cells, centre[None]).in_cells(cells.read(depth(mesh)))
        depth = float(np.float32(found[0]))  # alike on any ranks
    radius = settings.source_radius or water.radius / 10
    return Source(centre, radius, shore_near(cells, centre, tags), depth)


def _domain(settings: Settings, depth_choices: DepthChoices) -> Domain:
    if settings.mesh is not None:
        return read_domain(
            settings.mesh,
            Choices(settings.crs, settings.mesh_units),
            settings.max_cells,
            settings.open_box or (),
            depth_choices if settings.depth is None else None,
        )
    for name in ("crs", "mesh_units", "open_box"):
        if getattr(settings, name) is not None:
            raise TransferError(
                "The built-in sea has no projection, nor a file's coordinates. Give "
                f"--{name.replace('_', '-')} with a --mesh only."
            )
    mesh = build_mesh(on_root(COMM_WORLD, basin))
    return Domain(mesh, open_boundaries=(STRAIT,) if settings.case == "tide" else ())


def _coriolis(
    settings: Settings, crs: str | None, centre: np.ndarray
) -> tuple[Parameter, float, str]:
    """f, its value at the centre, and how it varies."""
    f = settings.f
    if f is None:
        f = 1e-4 if crs is None else float(coriolis_parameter(crs, centre[None])[0])
    if crs is not None and settings.f is None and settings.beta is None:
        return partial(f_by_latitude, crs), f, "varying with latitude"
    beta = 1.6e-11 if settings.beta is None else settings.beta

    def beta_plane(mesh: MeshGeometry) -> Any:
        return Constant(f) + Constant(beta) * (SpatialCoordinate(mesh)[1] - Constant(centre[1]))

    return beta_plane if beta else f, f, f"beta = {beta:g}/(m s)"


def describe_sea(mesh: MeshGeometry, depth: Any, crs: str | None, open_tags: Sequence[int]) -> str:
    """Collective."""
    cells = Cells.of(mesh)
    width, height = (cells.box.high - cells.box.low) / 1e3
    deep = (
        f"{_rounded(depth)} m deep"
        if not callable(depth)
        else _range(cells, cells.read(depth(mesh)))
    )
    boundary = Boundary.of(cells)
    length = cells.comm.allreduce(boundary.lengths[boundary.tagged(*open_tags)].sum()) / 1e3
    opening = (
        f"{' '.join(map(str, open_tags))}, {_rounded(length)} km long" if open_tags else "none"
    )
    return (
        f"The sea is {_rounded(width)} by {_rounded(height)} km, and {deep}. "
        f"Projection: {name_of(crs) if crs else 'unknown'}. Open boundaries: {opening}."
    )


def _range(cells: Cells, depths: np.ndarray) -> str:
    (low, high), mean = extremes(cells.comm, depths), cells.mean(depths)
    return f"{_rounded(low)} to {_rounded(high)} m deep, {_rounded(mean)} on average"


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
