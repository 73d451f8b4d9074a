"""The adaptive loop: metric, remesh, transfer, step."""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Protocol, Self, TypeVar

from firedrake import Function
from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc

from ..errors import TransferError
from ..fem.cells import cell_count
from ..fem.fields import coefficients, mesh_of, store
from ..registry import get_transfer
from ..strategies.collocation import sample
from .metric import hessian_metric
from .mmg import remesh

_COLLECT_AFTER = 200_000  # cells; a collection takes as long as remeshing 5,000


class AdaptiveModel(Protocol):
    """All that `adaptive_loop` needs from a model. Yours need not inherit from it.

    >>> class Frozen:
    ...     transfer_options = {"f": 1e-4}
    ...     def __init__(self, fields): self.fields = fields
    ...     def advance(self, duration): pass
    ...     def with_fields(self, fields): return Frozen(fields)
    >>> (model,) = ba.adaptive_loop(Frozen(eddy(fd.SquareMesh(8, 8, 1e6))), 1, 3600)
    >>> ba.imbalance(*model.fields, f=1e-4) < 1e-12
    True
    """

    @property
    def fields(self) -> Sequence[Function]:
        """The velocity, the elevation, and any passengers."""

    @property
    def transfer_options(self) -> Mapping[str, Any]:
        """Options for a transfer that is given by name: ``f``, ``g``, ``open_boundaries``."""

    def advance(self, duration: float) -> None:
        """Step the fields forward."""

    def with_fields(self, fields: Sequence[Function]) -> Self:
        """The model that carries on from these fields, which lie on a new mesh."""


Model = TypeVar("Model", bound=AdaptiveModel)


def adaptive_loop(
    model: Model,
    adapts: int,
    interval: float,
    *,
    transfer: str | Callable[[Any, MeshGeometry], Sequence[Function]] = "balanced",
    metric: Callable[[Model], Function] | Function | None = None,
    remesher: Callable[[MeshGeometry, Function], MeshGeometry] = remesh,
) -> Iterator[Model]:
    """Remesh, transfer and advance by ``interval``, ``adapts`` times. Yields each new model.

    :param transfer: a registered name, an operator, or any ``callable(fields, mesh)`` that
        returns the fields on that mesh.
    :param metric: a ``callable(model)`` that returns a P1 tensor field or Animate's
        ``RiemannianMetric``; or one such field, kept for the whole run. By default it is the
        elevation's `hessian_metric` for the first mesh's number of cells.
    :param remesher: a ``callable(mesh, metric)``, such as ``animate.adapt``.

    ``interval`` is in the model's unit of time, which is seconds for `ShallowWater`.

    >>> start = ba.ShallowWater(eddy(fd.SquareMesh(8, 8, 1e6)), f=1e-4, depth=50, dt=600)
    >>> [model.time for model in ba.adaptive_loop(start, adapts=2, interval=3600.0)]
    [3600.0, 7200.0]
    """
    if isinstance(transfer, str):
        transfer = get_transfer(transfer, **model.transfer_options)
    if not callable(transfer) or isinstance(transfer, type):
        raise TransferError(f"transfer is {transfer!r}. Give a name, an operator or a function.")
    return _cycles(model, adapts, interval, transfer, _metric_hook(model, metric), remesher)


def _metric_hook(model: AdaptiveModel, metric: Any) -> Callable[[Any], Function]:
    if metric is None:
        cells = cell_count(mesh_of(model.fields[0]))
        return lambda current: hessian_metric(current.fields[1], cells)
    if not isinstance(metric, Function):
        return metric

    def resampled(current: AdaptiveModel) -> Function:
        values = sample(metric, mesh_of(current.fields[0]))
        result = type(metric)(values.function_space())
        store(result, coefficients(values))
        if hasattr(metric, "metric_parameters"):
            result.set_parameters(metric.metric_parameters)
        return result

    return resampled


def _cycles(
    model: Model, adapts: int, interval: float, transfer: Any, metric: Any, remesher: Any
) -> Iterator[Model]:
    discarded = 0
    for _ in range(adapts):
        mesh = remesher(mesh_of(model.fields[0]), metric(model))
        model = model.with_fields(transfer(tuple(model.fields), mesh))
        # Firedrake's meshes sit in reference cycles, and hold memory that Python cannot see.
        discarded += max(cell_count(mesh), _COLLECT_AFTER // 10)
        if discarded >= _COLLECT_AFTER:
            discarded = 0
            gc.collect()
            PETSc.garbage_cleanup(mesh.comm)
        model.advance(interval)
        yield model
