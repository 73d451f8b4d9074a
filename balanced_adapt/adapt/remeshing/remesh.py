"""From a metric to a new mesh with the same coast, and the number of cells asked for."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from firedrake import Function
from firedrake.mesh import MeshGeometry

from balanced_adapt.base.arguments.parameters import limit_on, number, places
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.extrusion import common_plan, is_extruded, plan_of
from balanced_adapt.base.fem.layers import Layers
from balanced_adapt.base.fem.meshes import FRAMES, agreed, mesh_like, piece_from
from balanced_adapt.base.geometry.tensors import Tangents, determinant, trace
from balanced_adapt.base.geometry.triangulation import MAX_CELLS
from balanced_adapt.base.notices import warn
from balanced_adapt.base.parallel import extremes
from balanced_adapt.base.pieces.piece import Piece

from ..metrics.curvature import composed, principal
from ..metrics.given import as_one, options_for_mmg
from ..metrics.metric import BudgetedMetric, checked_metric, too_many_cells
from .budget import Budget
from .coast import simplified
from .extruding import extruded_like
from .lengths import suits
from .mmg import Settings
from .outline import Outline, without_roles
from .passes import remeshed

_COAST_CAP = 1.5
_LARGEST_ON_SPHERE = 1 / 3  # of its radius
_BELOW_LIMIT, _FAR_ABOVE = 0.95, 3
_CLOSE, _PROMISED, _ATTEMPTS = 0.14, 0.15, 5


def remesh(
    mesh: MeshGeometry,
    metric: Function,
    *more_metrics: Function,
    name: str | None = None,
    max_cells: int = MAX_CELLS,
    coast_tolerance: float = 0.0,
    cap_coast_cells: bool = True,
    keep: bool = False,
    gauges: Sequence[Sequence[float]] | np.ndarray = (),
) -> MeshGeometry:
    """A new mesh that fits the metric, with the same coastline, boundary tags and interior tags.

    Collective. Up to 100,000 cells, the result is the same on any number of ranks. A larger mesh
    is cut into parts that the ranks share. An extruded mesh takes a metric on its base, and
    keeps its layers: their heights are projected from the first mesh. A mesh of a sphere takes a
    3 by 3 metric, and keeps its radius, degree and orientation. Any mesh keeps its halo and
    tolerance, and its name gets a number, so that several fit in one ``CheckpointFile``.

    It is called as ``animate.adapt`` is. It applies a ``RiemannianMetric``'s sizes, anisotropy,
    gradation and ``no_*`` switches as that does, and hands tetrahedra to Animate.

    :param more_metrics: the mesh fits the intersection of all. The first one's parameters hold.
    :param name: the new mesh's.
    :param max_cells: the new mesh never has more. A slight excess is cured by coarsening, and a
        metric or a coast that needs more is refused.
    :param coast_tolerance: how far the coast may move, to simplify it. It never crosses itself.
    :param gauges: points that the simplified coast must leave in the water.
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
    plan, layers = mesh, None
    if is_extruded(mesh):
        given = [mesh.coordinates, metric] if isinstance(metric, Function) else [mesh.coordinates]
        layers = Layers(mesh, plan := common_plan(given) or plan_of(mesh))
    cells = Cells.of(plan)
    points = places("gauges", gauges, cells.dimension)
    metric = as_one(cells, metric, more_metrics)
    tensors, bounds = checked_metric(cells, metric, max_cells), getattr(metric, "bounds", None)
    values = [_rounded(agreed(cells, tensors)), np.broadcast_to([0, np.inf], (cells.count, 3, 2))]
    if bounds is not None:
        values[1] = agreed(cells, cells.read(bounds))
    piece = replace(piece_from(cells), values=np.dstack(values)).renamed()
    if coast_tolerance:
        before, piece = piece.total(), simplified(piece, float(coast_tolerance), points)
        keep = keep and piece.total() == before
    settings = Settings(limit_on("max_cells", max_cells), options_for_mmg(metric))
    task = _Task(piece, cap_coast_cells, settings)
    if isinstance(metric, BudgetedMetric):
        result, complaint = task.within_budget(keep, metric.cells)
    else:
        result, complaint = task.as_given(keep), ""
    if complaint := complaint or task.of_short_edges():
        warn(mesh.comm, complaint)
    if result is None:
        return mesh
    del piece, task, values, tensors
    new = mesh_like(cells, without_roles(result), name)
    if plan in FRAMES:
        FRAMES[new] = FRAMES[plan]
    new = extruded_like(layers, new) if layers else new
    new.tolerance = mesh.tolerance
    return new


class _Task:
    """One remesh. A result of None means that the old mesh will do. All of it is collective.

    The piece's values are the metric, and the least and the greatest eigenvalue that it may have.
    """

    def __init__(self, piece: Piece, cap: bool, settings: Settings) -> None:
        self._outline, self._settings = Outline(piece), settings
        self._most = settings.max_cells
        vertices = self._outline.vertices
        values, floor = vertices.once(piece.values), _coast_floor(self._outline, cap)
        self._tangents = Tangents(vertices.once(piece.corners))
        sizes, self._axes = principal(self._tangents.along(values.T[:-2]))
        self._budget = Budget(piece, vertices, sizes, values[:, -2:], floor)

    def of_short_edges(self) -> str:
        if not (size := self._budget.forced_below_min_size()):
            return ""
        return (
            f"The coast's detail needs edges of {size:.2g} m, well below min_size. To be rid of "
            "them, simplify the coast."
        )

    def as_given(self, keep: bool) -> Piece | None:
        if keep and self._will_do(1.0, self._budget.cells(1.0)):
            return None
        return self._within_limit(1.0, self._remeshed(1.0))

    def within_budget(self, keep: bool, wanted: float) -> tuple[Piece | None, str]:
        """Rescale the metric until the number of cells is right. Also gives any complaint."""
        budget = self._budget
        aim = min(wanted, _BELOW_LIMIT * self._most)
        scale = budget.scale_for(aim)
        if keep and self._will_do(scale, wanted):
            return None, ""
        misses: dict[float, float] = {}
        while len(misses) < _ATTEMPTS and scale not in misses:
            # Mmg's short cuts could be what holds the number off.
            count = (result := self._remeshed(scale, quick=not misses)).total()
            misses[scale] = abs(count / wanted - 1) + 1e6 * max(count - self._most, 0)
            if scale == min(misses, key=misses.__getitem__):
                best = scale, result
            if misses[scale] <= _CLOSE:
                break
            scale = budget.scale_for(budget.cells(scale) * aim / count)
        result = self._within_limit(*best)
        return result, _complaint(result.total(), wanted, best[0], budget.has_max_size)

    def _within_limit(self, scale: float, result: Piece) -> Piece:
        first, least = result.total(), scale / 2
        while (count := result.total()) > self._most:
            scale *= _BELOW_LIMIT * self._most / count
            if scale < least:
                raise too_many_cells("The new mesh would have", first, self._most)
            result = self._remeshed(scale)
        return result

    def _will_do(self, scale: float, cells: float) -> bool:
        present = self._outline.piece.total()
        close = abs(present / cells - 1) <= _PROMISED and present <= self._most
        return close and suits(self._with_metric(scale)) and self._budget.is_in_bounds()

    def _with_metric(self, scale: float) -> Piece:
        tensors = self._tangents.in_space(composed(self._budget.eigenvalues(scale), self._axes))
        tensors = _rounded(tensors.T)
        return replace(self._outline.piece, values=tensors.take(self._outline.vertices.index, 0))

    def _remeshed(self, scale: float, quick: bool = False) -> Piece:
        if (foreseen := self._budget.cells(scale)) > _FAR_ABOVE * self._most:
            raise too_many_cells("The new mesh would have", foreseen, self._most)
        is_corner = self._outline.is_corner[self._outline.vertices.index]
        return remeshed(self._with_metric(scale), is_corner, quick, self._settings)


def _coast_floor(outline: Outline, cap: bool) -> np.ndarray:
    """The least eigenvalue at each vertex that the coast and the periods allow."""
    piece, corners = outline.piece, outline.is_corner
    width = max(np.ptp(extremes(piece.comm, axis)) for axis in piece.corners.T)
    width = min(width, _LARGEST_ON_SPHERE * piece.radius or np.inf)
    # A cell that spanned half a period would meet its own image.
    floor = np.full(len(corners), min([width, *piece.periods[piece.periods > 0] / 4]) ** -2)
    if cap:
        floor[corners] = np.maximum(floor[corners], (_COAST_CAP * outline.spacing[corners]) ** -2)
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
    step = 2.0 ** np.floor(np.log2(determinant(tensors.T) / trace(tensors.T)) - 7.1).T[..., None]
    return np.round(tensors / step) * step
