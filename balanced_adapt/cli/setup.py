"""From the settings of a run to the case that they describe, and to a line that tells of it."""

from dataclasses import replace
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
from balanced_adapt.base.notices import warn
from balanced_adapt.base.parallel import everywhere, extremes, on_root
from balanced_adapt.files.depths.survey import Survey
from balanced_adapt.files.domain import Domain, f_by_latitude, read_domain
from balanced_adapt.files.frame import Choices, Frame
from balanced_adapt.files.levels import DepthChoices
from balanced_adapt.files.messages import Unplaced
from balanced_adapt.files.projection import coriolis_parameter, name_of
from balanced_adapt.files.runs.resuming import EarlierRun
from balanced_adapt.files.runs.state import read_state

from .cases import CASES, WAVES, Case
from .sea import STRAIT, OpenWater, Site, Source, basin, open_water, shore_gauges, shore_near
from .settings import RunSettings


class Setup(NamedTuple):
    case: Case  # on the mesh as it was given
    site: Site  # from which the case is made on other meshes
    sea: Domain  # its remarks tell what was decided for the user
    gauges: np.ndarray


def build_case(settings: RunSettings) -> Setup:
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
    return _setup(settings, Domain(mesh, depth, tags, None, domain.crs, remarks, radiating))


def resumed_case(settings: RunSettings, earlier: EarlierRun) -> Setup:
    """The case from the input files, unless they no longer give the sea that the run has."""
    if not earlier.may_have_misread:
        return build_case(settings)
    first = read_state(earlier.first_state)
    try:
        setup = build_case(settings)
        earlier.require_same_sea(first, setup.sea)
        return setup
    except TransferError as error:
        warn(
            COMM_WORLD,
            "This run goes on in the sea of its first state, though its input files are now read "
            f"differently ({error}). Start a new run to use them.",
        )
    sea = Domain(first.mesh, first.depth, first.open_boundaries, crs=first.crs)
    return _setup(settings, sea, first.f)


def _setup(settings: RunSettings, sea: Domain, saved_f: Parameter | None = None) -> Setup:
    mesh, tags, water = sea.mesh, sea.open_boundaries, open_water(sea.mesh)
    f, f_centre, plane = _coriolis(settings, sea.crs, water.centre)
    f = f if saved_f is None else saved_f
    Boundary.of(Cells.of(mesh)).require(tags)
    source = _source(settings, sea, water)
    gauges = _placed(mesh, "gauge", settings)
    if source and not len(gauges):
        gauges = shore_gauges(Cells.of(mesh), water.centre)

    radiating = tuple(tag for tag in tags if tag in sea.radiating or settings.case in WAVES)
    site = Site(water, f, f_centre, sea.depth, tags, source, radiating)
    case = CASES[settings.case](mesh, site)
    sea = replace(sea, depth=case.physics["depth"])
    summary = (
        f"{settings.case} on {cell_count(mesh):,} cells: f = {f_centre:.3g}/s, {plane}; "
        f"a remesh every {duration(settings.timing(case)[0])}."
    )
    return Setup(case, site, replace(sea, remarks=[*sea.remarks, _described(sea), summary]), gauges)


def _placed(mesh: MeshGeometry, setting: str, settings: RunSettings) -> np.ndarray:
    """The points of a setting, from the mesh file's coordinates to the mesh's."""
    given = np.reshape(getattr(settings, setting) or [], (-1, 2))
    if not len(given):
        return given
    points = everywhere(mesh.comm, lambda: FRAMES.get(mesh, Frame()).to_plane(given))
    require_in_water(Cells.of(mesh), points, [f"--{setting} {x:g} {y:g}" for x, y in given])
    return points


def _source(settings: RunSettings, sea: Domain, water: OpenWater) -> Source | None:
    if settings.case not in WAVES:
        if settings.source or settings.source_radius:
            raise TransferError(
                f"The {settings.case} has no source. Give --source and --source-radius with "
                f"{' or '.join(WAVES)} only."
            )
        return None
    cells, depth = Cells.of(sea.mesh), sea.depth
    centre = _placed(sea.mesh, "source", settings)[0] if settings.source else water.centre
    if callable(depth):
        found = probe_at(cells, centre[None]).in_cells(cells.read(depth(sea.mesh)))
        depth = float(np.float32(found[0]))  # alike on any ranks
    radius = settings.source_radius or water.radius / 10
    return Source(centre, radius, shore_near(cells, centre, sea.open_boundaries), depth)


def _domain(settings: RunSettings, depth_choices: DepthChoices) -> Domain:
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
    settings: RunSettings, crs: str | None, centre: np.ndarray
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


def _described(sea: Domain) -> str:
    cells, tags = Cells.of(sea.mesh), sea.open_boundaries
    width, height = (cells.box.high - cells.box.low) / 1e3
    if callable(sea.depth):
        depths = cells.read(sea.depth(sea.mesh))
        low, high = map(_rounded, extremes(cells.comm, depths))
        deep = f"{low} to {high} m deep, {_rounded(cells.mean(depths))} on average"
    else:
        deep = f"{_rounded(sea.depth)} m deep"
    boundary = Boundary.of(cells)
    length = cells.comm.allreduce(boundary.lengths[boundary.tagged(*tags)].sum()) / 1e3
    opening = f"{' '.join(map(str, tags))}, {_rounded(length)} km long" if tags else "none"
    return (
        f"The sea is {_rounded(width)} by {_rounded(height)} km, and {deep}. "
        f"Projection: {name_of(sea.crs) if sea.crs else 'unknown'}. Open boundaries: {opening}."
    )


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
