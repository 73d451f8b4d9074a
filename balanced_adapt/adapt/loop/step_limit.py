"""How small a cell may be under a fixed explicit time step.

A cell's *Courant number* is dt ((c + 0.6 |u|) / r + 16 ν / r²), where r is the radius of its
inscribed circle, c the speed of waves, and ν the diffusivity. docs/method.md gives the reasons.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from firedrake import Function, FunctionSpace, TensorFunctionSpace
from firedrake.mesh import MeshGeometry

from balanced_adapt.base.arguments.fields import Fields
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.calculus import to_degree
from balanced_adapt.base.fem.cells import Cells, cell_count
from balanced_adapt.base.fem.extrusion import is_layered
from balanced_adapt.base.fem.fields import coefficients, mesh_of, store
from balanced_adapt.base.fem.layers import Levels
from balanced_adapt.base.notices import warn
from balanced_adapt.base.parallel import extremes
from balanced_adapt.transfers.strategies.collocation import sample

from ..metrics.curvature import Curvature, composed, principal
from ..metrics.metric import UNIT_AREA, BudgetedMetric, checked_metric, of_same_kind
from ..metrics.shaper import NO_BOUND

ADVECTION, _DIFFUSION = 0.6, 16.0
_HASTE = 1.25  # smaller cells show faster currents than a forecast did
_LEEWAY = 1.1  # by which a safe Courant number may be passed
_RISKY = 1.5  # and by which it must be, for a run to be likely to blow up
_OUTRUN = 2.0  # how much faster a flow is taken to get, once it has outrun its forecast
_SIZE_OVER_RADIUS = 4.6  # an equilateral cell has 3.5, and Mmg makes some cells smaller
_ATTEMPTS, _GROWTH = 5, (1.1, 1.5)
_REMEDY = "Shorten the step, or give a min_size that you know to be stable."


class ExplicitStep(NamedTuple):
    """What a model steps explicitly, beside the advection by its flow."""

    dt: float
    safe_courant: float
    wave_speeds: np.ndarray | float = 0.0  # at the corners of each cell
    diffusivity: float = 0.0


@dataclass
class Evidence:
    """What a run has shown of its stability. The first two members pass from mesh to mesh."""

    courant: float = 0.0  # the greatest on a mesh that the user chose, and so a stable one
    is_fitted: bool = False  # or else the user chose the present mesh
    speeds: np.ndarray | None = field(default=None, repr=False)  # in each cell, in a forecast

    def forget_speeds(self) -> None:
        self.speeds = None


class StepLimit:
    """For a model's present mesh and fields. Everything is collective."""

    def __init__(self, step: ExplicitStep, fields: Sequence[Function], evidence: Evidence) -> None:
        self._step, self.evidence = step, evidence
        self.cells = Fields(fields, "model's").cells
        self._present = _speeds(fields)
        self._allowed_before = max(step.safe_courant, evidence.courant)
        self._learn(self._present)

    @property
    def _allowed(self) -> float:
        return max(self._step.safe_courant, self.evidence.courant)

    def _courant(self, speeds: np.ndarray) -> float:
        step, radii = self._step, inscribed_radii(self.cells)
        rates = (step.wave_speeds + ADVECTION * speeds) / radii
        rates += _DIFFUSION * step.diffusivity / radii**2
        return step.dt * float(extremes(self.cells.comm, rates)[1])

    def _learn(self, speeds: np.ndarray) -> None:
        if not self.evidence.is_fitted:
            self.evidence.courant = max(self.evidence.courant, self._courant(speeds))

    def _fastest(self) -> np.ndarray:
        foreseen = self.evidence.speeds
        return self._present if foreseen is None else np.maximum(self._present, foreseen)

    def foresee(self, fields: Sequence[Function]) -> None:
        """Take in one moment of a forecast."""
        self.evidence.speeds = np.maximum(self._fastest(), _speeds(fields))
        self._learn(self.evidence.speeds)

    @property
    def is_outrun(self) -> bool:
        """Whether the flow is getting too fast for the present cells."""
        return self._courant(self._fastest()) > _LEEWAY * self._allowed

    def least_radii(self) -> Function:
        """Those that suit the coming interval."""
        cells, step, speeds = self.cells, self._step, self._fastest()
        if self.evidence.speeds is None or self.is_outrun:  # so it may get anywhere
            speeds = np.full(cells.count, extremes(cells.comm, speeds)[1])
        vertices = cells.continuous(1).numbering
        speeds = vertices.gather(vertices.largest(np.tile(speeds, (3, 1))))
        speeds *= _OUTRUN if self.is_outrun else _HASTE
        time = step.dt / self._allowed
        half = time * (step.wave_speeds + ADVECTION * speeds) / 2
        result = Function(FunctionSpace(cells.mesh(), "DG", 1, variant="equispaced"))
        cells.write(result, half + np.sqrt(half**2 + time * _DIFFUSION * step.diffusivity))
        return result

    def warn_if_unproven(self) -> None:
        """For a mesh that has just come, which may be the user's own."""
        excess = self._courant(self._present) / self._allowed_before
        if excess > _RISKY:
            warn(
                self.cells.comm,
                f"The time step is explicit and fixed, and {excess:.2g} times as long as is known "
                f"to be stable on these cells. If the run blows up, take "
                f"{self._step.dt / excess:.2g} or less, or let adaptive_loop size the cells.",
            )


def safe_courant(degree: int, is_euler: bool) -> float:
    """For elements of this degree. Euler's method grows waves a little at any step."""
    return (0.09 if is_euler else 0.9) / (degree + 1) ** 2


def inscribed_radii(cells: Cells) -> np.ndarray:
    sides = np.linalg.norm(cells.corners - np.roll(cells.corners, 1, axis=1), axis=2)
    return 2 * cells.area / sides.sum(axis=1)


def shortfall(cells: Cells, least_radii: Function) -> float:
    """The factor by which the worst of these cells is too small. It is at most 1 if none is."""
    least = cells.read(sample(least_radii, cells.mesh())).max(axis=0)
    return float(extremes(cells.comm, least / inscribed_radii(cells))[1])


def wave_speeds(cells: Cells, gravity: float, depth: np.ndarray) -> np.ndarray:
    return np.sqrt(gravity * to_degree(depth, 1).clip(0))


def _speeds(given: Sequence[Function]) -> np.ndarray:
    """The greatest in each cell. In 3D the mean flow and the departure from it add up."""
    fields = Fields(given, "model's")
    total = np.zeros(fields.cells.count)
    for each in filter(lambda x: x.ufl_shape, fields):
        reader: Cells | Levels = fields.cells
        if fields.layers and is_layered(each):
            reader = Levels(fields.layers, each.function_space())
        speeds = np.linalg.norm(reader.read(each), axis=0)
        total += speeds.max(axis=tuple(range(speeds.ndim - 1)))
    return total


def has_own_min_size(metric: Function) -> bool:
    bounds = getattr(metric, "bounds", None)
    return bounds is not None and extremes(bounds.comm, coefficients(bounds)[1])[1] < NO_BOUND


def remeshed_for_step(
    remesher: Callable[[Function], MeshGeometry], metric: Function, limit: StepLimit
) -> MeshGeometry:
    """The present mesh stays if no better one suits the step."""
    shape, radii = _Shape(limit.cells, metric), limit.least_radii()
    plan = mesh_of(metric)
    sizes = _SIZE_OVER_RADIUS * shape.vertices.largest(limit.cells.read(radii))
    for _ in range(_ATTEMPTS):
        allowed = shape.count_of_sizes(sizes)
        if allowed < min(shape.wanted, cell_count(plan)) and not limit.is_outrun:
            break
        mesh = remesher(shape.no_finer_than(sizes))
        excess = 0.0 if mesh is plan else shortfall(Cells.of(mesh), radii)
        if excess > 1:
            sizes = sizes * np.clip(excess, *_GROWTH)
            continue
        if allowed < shape.wanted:
            warn(plan.comm, f"The time step allows fewer cells than were asked for. {_REMEDY}")
        return mesh
    if limit.is_outrun:
        raise TransferError(f"The flow is getting too fast for the cells by the coast. {_REMEDY}")
    warn(plan.comm, f"The time step leaves no room for a better mesh, so this one stays. {_REMEDY}")
    return plan


class _Shape:
    """A metric as its eigenvalues and axes at the vertices."""

    def __init__(self, cells: Cells, metric: Function) -> None:
        self._metric, self._curvature = metric, Curvature(cells)
        self.vertices = self._curvature.vertices
        tensors = self.vertices.average(checked_metric(cells, metric, 2**62))
        self._values, self._axes = principal(self._curvature.tangents.along(tensors))
        self.wanted = self._count(self._values)

    def _count(self, values: np.ndarray) -> float:
        counts = self._curvature.patches * np.sqrt(values.prod(axis=1)) / UNIT_AREA
        return float(np.float32(self._curvature.cells.total(counts)))  # alike on any ranks

    def count_of_sizes(self, sizes: np.ndarray) -> float:
        return self._count(np.repeat(_eigenvalues(sizes), 2, axis=1))

    def no_finer_than(self, sizes: np.ndarray) -> Function:
        """If the metric stands for a number of cells, those that are saved go elsewhere."""
        greatest, given = _eigenvalues(sizes), self._metric
        if extremes(given.comm, self._values / greatest)[1] <= 1:
            return given
        low, high = 1.0, 1e6 if isinstance(given, BudgetedMetric) else 1.0
        while high > 1.001 * low:
            scale = np.sqrt(low * high)
            is_short = self._count(np.minimum(scale * self._values, greatest)) < self.wanted
            low, high = (scale, high) if is_short else (low, scale)
        tensors = composed(np.minimum(low * self._values, greatest), self._axes)
        result = of_same_kind(given, TensorFunctionSpace(mesh_of(given), "CG", 1))
        store(result, self._curvature.tangents.completed(tensors))
        result.bounds = getattr(given, "bounds", None)
        return result


def _eigenvalues(sizes: np.ndarray) -> np.ndarray:
    return sizes.clip(1e-9)[:, None] ** -2
