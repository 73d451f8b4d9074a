"""From a metric to a new mesh with the same coast, and the number of cells asked for."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from firedrake import Function
from firedrake.mesh import MeshGeometry

from ..arguments.parameters import limit_on, number, places
from ..errors import TransferError
from ..fem.extrusion import common_plan, is_extruded, plan_of
from ..fem.layers import Layers
from ..fem.meshes import FRAMES, GatheredMesh, build_mesh
from ..geometry.triangulation import MAX_CELLS, Triangulation
from ..metrics.curvature import principal
from ..metrics.metric import BudgetedMetric, checked_metric, too_many_cells
from ..notices import warn
from ..parallel import on_root
from .budget import Budget, settled_cells, suits
from .coast import simplified
from .extruding import extruded_like
from .inner_lines import refine_inner_lines
from .mmg import remesh_whole
from .outline import Outline

_COAST_CAP = 1.5
_BELOW_LIMIT, _FAR_ABOVE = 0.95, 3
_CLOSE, _PROMISED, _ATTEMPTS = 0.14, 0.15, 5


def remesh(
    mesh: MeshGeometry,
    metric: Function,
    *,
    max_cells: int = MAX_CELLS,
    coast_tolerance: float = 0.0,
    cap_coast_cells: bool = True,
    keep: bool = False,
    gauges: Sequence[Sequence[float]] | np.ndarray = (),
) -> MeshGeometry:
    """A new mesh that fits the metric, with the same coastline, boundary tags and interior tags.

    Collective. Mmg is serial, so rank 0 does the work.
    A periodic mesh keeps the vertices of its seams. An extruded one takes a metric on its base,
    and keeps its layers: their heights are projected onto the new base.

    :param max_cells: the new mesh never has more. A slight excess is cured by coarsening, and a
        metric or a coast that needs more is refused.
    :param coast_tolerance: how far the coast may move, to simplify it. It never crosses itself.
    :param gauges: points (x, y) that the simplified coast must leave in the water.
    :param cap_coast_cells: keep cells at a fixed coast no larger than its detail. Without this,
        a coarse metric leaves slivers there.
    :param keep: return ``mesh`` itself if it still suits the metric.

    The metric M is in 1/m², and asks that eᵀ M e be 1 for each edge e. For cells of 100 m:

    >>> mesh = fd.SquareMesh(4, 4, 1e3)
    >>> metric = fd.Function(fd.TensorFunctionSpace(mesh, "CG", 1))
    >>> new = ba.remesh(mesh, metric.interpolate(fd.Identity(2) / 100**2))
    >>> 180 < new.num_cells() < 300
    True
    """
    if number("coast_tolerance", coast_tolerance) < 0:
        raise TransferError(f"coast_tolerance is {coast_tolerance}. Give a distance, or zero.")
    plan, layers, points = mesh, None, places("gauges", gauges)
    if is_extruded(mesh):
        given = [mesh.coordinates, metric] if isinstance(metric, Function) else [mesh.coordinates]
        layers = Layers(mesh, plan := common_plan(given) or plan_of(mesh))
    gathered = GatheredMesh(plan)
    tensors = gathered.at_vertices(checked_metric(gathered.cells, metric, max_cells))
    if (bounds := getattr(metric, "bounds", None)) is not None:
        bounds = gathered.at_vertices(gathered.cells.read(bounds))

    def work() -> tuple[Triangulation | None, str]:
        whole, kept = gathered.whole, np.arange(len(tensors))
        if coast_tolerance:
            whole, kept = simplified(whole, float(coast_tolerance), points)
        may_keep, most = keep and len(kept) == len(tensors), limit_on("max_cells", max_cells)
        limits = np.tile([0, np.inf], (len(kept), 1)) if bounds is None else bounds[kept]
        task = _Task(whole, _rounded(tensors)[kept], limits, cap_coast_cells, most)
        if isinstance(metric, BudgetedMetric):
            result, complaint = task.within_budget(may_keep, metric.cells)
        else:
            result, complaint = task.as_given(may_keep), ""
        return result, complaint or task.of_short_edges()

    result, complaint = on_root(mesh.comm, work) or (None, "")
    kept, complaint = mesh.comm.bcast((result is None, complaint))
    if complaint:
        warn(mesh.comm, complaint)
    if kept:
        return mesh
    new = build_mesh(result, mesh.comm)
    if plan in FRAMES:
        FRAMES[new] = FRAMES[plan]
    return extruded_like(layers, new) if layers else new


class _Task:
    """One remesh of a whole mesh. A result of None means that the old one will do."""

    def __init__(
        self, whole: Triangulation, tensors: np.ndarray, bounds: np.ndarray, cap: bool, most: float
    ) -> None:
        self._whole, self._outline, self._most = whole, Outline(whole), most
        sizes, self._axes = principal(tensors.T)
        self._budget = Budget(whole, sizes, bounds, _coast_floor(whole, self._outline, cap))

    def of_short_edges(self) -> str:
        if not (size := self._budget.forced_below_min_size()):
            return ""
        return (
            f"The coast's detail needs edges of {size:.2g} m, well below min_size. To be rid of "
            "them, simplify the coast."
        )

    def as_given(self, keep: bool) -> Triangulation | None:
        if keep and self._will_do(1.0, self._budget.cells(1.0)):
            return None
        return self._within_limit(1.0, self._remeshed(1.0))

    def within_budget(self, keep: bool, cells: float | None) -> tuple[Triangulation | None, str]:
        """Rescale the metric until the number of cells is right. Also gives any complaint."""
        budget, wanted = self._budget, cells or self._budget.integral
        aim = min(wanted, _BELOW_LIMIT * self._most)
        scale = budget.scale_for(aim)
        if keep and self._will_do(scale, wanted):
            return None, ""
        tried: dict[float, Triangulation] = {}

        def miss(scale: float) -> float:
            cells = len(tried[scale].triangles)
            return abs(cells / wanted - 1) + 1e6 * max(cells - self._most, 0)

        while len(tried) < _ATTEMPTS and scale not in tried:
            # Frozen cells could be what holds the number off.
            tried[scale] = result = self._remeshed(scale, freeze=not tried)
            if miss(scale) <= _CLOSE:
                break
            scale = budget.scale_for(budget.cells(scale) * aim / len(result.triangles))
        scale = min(tried, key=miss)
        result = self._within_limit(scale, tried[scale])
        return result, _complaint(len(result.triangles), wanted, scale, budget.has_max_size)

    def _within_limit(self, scale: float, result: Triangulation) -> Triangulation:
        first, least = len(result.triangles), scale / 2
        while len(result.triangles) > self._most:
            scale *= _BELOW_LIMIT * self._most / len(result.triangles)
            if scale < least:
                raise too_many_cells("The new mesh would have", first, self._most)
            result = self._remeshed(scale)
        return result

    def _will_do(self, scale: float, cells: float) -> bool:
        present = len(self._whole.triangles)
        close = abs(present / cells - 1) <= _PROMISED and present <= self._most
        return close and suits(self._whole, self._tensors(scale)) and self._budget.is_in_bounds()

    def _tensors(self, scale: float) -> np.ndarray:
        sizes = self._budget.eigenvalues(scale)
        (xx, xy), (_, yy) = np.einsum("vik,vk,vjk->ijv", self._axes, sizes, self._axes)
        return np.column_stack([xx, xy, yy])

    def _remeshed(self, scale: float, freeze: bool = False) -> Triangulation:
        if (foreseen := self._budget.cells(scale)) > _FAR_ABOVE * self._most:
            raise too_many_cells("The new mesh would have", foreseen, self._most)
        tensors = _rounded(self._tensors(scale))
        refined = refine_inner_lines(self._whole, tensors, self._outline, self._most)
        frozen = settled_cells(*refined[:2]) if freeze else np.empty(0, int)
        return remesh_whole(*refined, frozen, self._most)


def _coast_floor(whole: Triangulation, outline: Outline, cap: bool) -> np.ndarray:
    """The least eigenvalue at each vertex that the coast and the seams allow."""
    # A cell that spanned half a period would meet its own image.
    spans = np.ptp(whole.vertices, axis=0).max(), *(whole.periods()[whole.periods() > 0] / 4)
    floor = np.full(len(whole.vertices), min(spans) ** -2)
    if cap:
        np.maximum.at(floor, outline.corners, (_COAST_CAP * outline.corner_spacing()) ** -2)
    seams = outline.edges[outline.seams]
    lengths = np.hypot(*np.diff(whole.vertices[seams], axis=1)[:, 0].T)
    np.maximum.at(floor, seams, (_COAST_CAP * lengths[:, None]) ** -2)
    return floor


def _complaint(count: int, wanted: float, scale: float, has_max_size: bool) -> str:
    miss = f"The new mesh has {count:,} cells, not the {wanted:,.0f} asked for"
    remedy = "Ask for more, or simplify the coast."
    if has_max_size and (count > (1 + _PROMISED) * wanted or scale < 0.25):
        return (
            f"The coast, max_size and the grading around them take most of the new mesh's "
            f"{count:,} cells, of {wanted:,.0f} asked for. Ask for more, or raise max_size."
        )
    if count > (1 + _PROMISED) * wanted:
        return f"{miss}: its coast and fixed lines alone need about that many. {remedy}"
    if count < (1 - _PROMISED) * wanted:
        return f"{miss}. Remesh again, or start from a finer mesh."
    if scale < 0.25:
        coast = count - scale * wanted
        return f"The coast takes about {coast:,.0f} of the new mesh's {count:,} cells. {remedy}"
    return ""


def _rounded(tensors: np.ndarray) -> np.ndarray:
    """Drop the last digits. Mmg is chaotic, and they differ with the number of ranks."""
    xx, xy, yy = tensors.T
    step = 2.0 ** np.floor(np.log2((xx * yy - xy**2) / (xx + yy)) - 7.1)[:, None]
    return np.round(tensors / step) * step
