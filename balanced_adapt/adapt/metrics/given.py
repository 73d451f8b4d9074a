"""The metrics that a user gives to a remesh, among them Animate's ``RiemannianMetric``."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from firedrake import Function, TensorFunctionSpace
from pyadjoint import no_annotations

from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.fields import coefficients, store

from .metric import checked_metric, is_riemannian, of_same_kind

_NO_LIMIT = 2**62


@no_annotations
def as_one(cells: Cells, metric: Function, more: Sequence[Function]) -> Function:
    """Their intersection. Each keeps to its limits, and the result to those of the first."""
    if not more:
        return _limited(metric)
    cells.require_plane("An intersection of metrics", "Give one metric.")
    space, tensors = TensorFunctionSpace(cells.mesh(), "CG", 1), []
    for each in map(_limited, (metric, *more)):
        checked_metric(cells, each, _NO_LIMIT)
        tensors.append(coefficients(Function(space).interpolate(each)).T)
    result = of_same_kind(metric, space) if is_riemannian(metric) else Function(space)
    store(result, reduce(_intersection, tensors).T)
    return _limited(result)


def _limited(metric: Function) -> Function:
    if not is_riemannian(metric):
        return metric
    try:
        return metric.copy(deepcopy=True).enforce_spd(restrict_sizes=True, restrict_anisotropy=True)
    except ValueError as error:
        raise TransferError(f"The metric's limits cannot hold. {error} Set others.") from error


def _intersection(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """In coordinates that make the first a circle, the second's axes are cut to that circle."""
    sizes, axes = np.linalg.eigh(first)
    roots = np.sqrt(sizes)[:, None]
    to_circle = axes / roots
    ratios, turns = np.linalg.eigh(to_circle.mT @ second @ to_circle)
    half = (axes * roots) @ turns * np.sqrt(np.maximum(ratios, 1))[:, None]
    return half @ half.mT


def options_for_mmg(metric: Any) -> dict[str, float]:
    """Those that ``animate.adapt`` would pass on. The coast stays within any Hausdorff distance."""
    if not is_riemannian(metric):
        return {}
    metric.set_parameters()  # again, since all metrics on a mesh share PETSc's copy of them
    plex = metric._plex  # noqa: SLF001
    switches = {
        "noinsert": plex.metricNoInsertion(),
        "noswap": plex.metricNoSwapping(),
        "nomove": plex.metricNoMovement(),
        "nosurf": plex.metricNoSurf(),
    }
    chosen = {name: 1 for name, is_on in switches.items() if is_on}
    return {"hgrad": plex.metricGetGradationFactor(), **chosen}
