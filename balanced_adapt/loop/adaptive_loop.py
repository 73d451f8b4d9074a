"""The adaptive loop: metric, remesh, transfer, step."""

from __future__ import annotations

import gc
from collections.abc import Callable, Generator, Sequence
from contextlib import nullcontext
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple, TypeVar

from firedrake import Function
from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating

from ..arguments.parameters import number, places
from ..errors import TransferError
from ..fem.cells import cell_count
from ..fem.extrusion import extruded_mesh
from ..fem.layers import Layers
from ..interrupts import handlers_kept
from ..metrics.sizes import Size
from ..remeshing.extruding import extruded_like
from ..remeshing.remesh import remesh
from .hooks import coast_options, metric_hook, plan_under, start_hook, transfer_hook
from .progress import Loop
from .protocol import AdaptiveModel
from .stopwatch import timed

_COLLECT_AFTER = 200_000  # cells; a collection takes as long as remeshing 5,000


Model = TypeVar("Model", bound=AdaptiveModel)


def adaptive_loop(
    model: Model,
    adapts: int,
    interval: float,
    *,
    transfer: str | Callable[[Any, MeshGeometry], Sequence[Function]] = "balanced",
    metric: Callable[[Model], Function] | Function | str | None = None,
    remesher: Callable[..., MeshGeometry] = remesh,
    cells: float | None = None,
    keep_mesh: bool = False,
    min_size: Size = None,
    max_size: Size = None,
    fields: Sequence[int | str] | None = None,
    adapt_first: bool | Callable[[MeshGeometry], Model] = False,
    coast_tolerance: float = 0.0,
    gauges: Sequence[Sequence[float]] = (),
    progress: bool = False,
) -> Loop[Model]:
    """Remesh, transfer and advance by ``interval``, ``adapts`` times. Yields each new model.

    :param transfer: a registered name, an operator, or any ``callable(fields, mesh)`` that
        returns the fields on that mesh.
    :param metric: "look-ahead", for the `look_ahead_metric` of each interval, with which a mesh
        that still suits is kept; a ``callable(model)`` that returns a P1 tensor field or Animate's
        ``RiemannianMetric``; or one such field, kept for the whole run. By default it is the
        elevation's `hessian_metric`, or on an extruded mesh that of all the fields.
    :param cells: how many the default and "look-ahead" aim for: the first mesh's, unless given.
    :param keep_mesh: pass ``keep=True`` to the remesher, and transfer nothing if it keeps the mesh.
    :param remesher: a ``callable(mesh, metric)``, such as ``animate.adapt``. For a model on an
        extruded mesh, it gets the base.
    :param min_size: with ``max_size`` and ``fields``, as `look_ahead_metric` takes them.
    :param adapt_first: a ``callable(mesh)`` that returns the model in its first state. The first
        cycle then starts afresh on its new mesh, with no transfer. For a `ThetisModel`, give True.
    :param coast_tolerance: how far the first remesh may move the coast, to simplify it.
    :param gauges: points that must then stay in the water. A `ThetisModel` adds its own.
    :param progress: print a line after each cycle, in place of Thetis's banner for each mesh.

    ``interval`` is in the model's unit of time, which is seconds for `ShallowWater`. The loop
    counts its ``transfers``, and its ``seconds`` and ``summary()`` tell where the time went.

    >>> start = ba.ShallowWater(eddy(fd.SquareMesh(8, 8, 1e6)), f=1e-4, depth=50, dt=600)
    >>> [model.time for model in ba.adaptive_loop(start, adapts=2, interval=3600.0)]
    [3600.0, 7200.0]
    """
    if not isinstance(adapts, Integral):
        raise TransferError(f"adapts is {adapts!r}. Give a whole number.")
    number("interval", interval)
    transfer_for = transfer_hook(transfer)
    transfer_for(model)  # so that bad options do not wait for the first cycle
    wishes = {"cells": cells, "min_size": min_size, "max_size": max_size, "fields": fields}
    gauges = [*places("gauges", gauges, plan_under(model).geometric_dimension)]
    gauges += getattr(model, "gauges", ()) if coast_tolerance else ()
    keep = keep_mesh or (isinstance(metric, str) and remesher is remesh)
    recipe = _Recipe(
        metric_hook(model, metric, interval, **wishes),
        partial(remesher, keep=True) if keep else remesher,
        keep,
        transfer_for,
        start_hook(model, adapt_first),
        coast_options(remesher, coast_tolerance, gauges),
    )
    return Loop(_cycles(model, adapts, interval, recipe, progress), adapts, interval, progress)


class _Recipe(NamedTuple):
    metric: Callable[[Any], Function]
    remesher: Callable[..., MeshGeometry]
    keep: bool
    transfer_for: Callable[[Any], Any]
    start: Callable[[MeshGeometry], Any] | None  # these two serve the first cycle only
    coast: dict[str, Any]


def _cycles(
    model: Any, adapts: int, interval: float, recipe: _Recipe, is_quiet: bool
) -> Generator[tuple[Any, bool], None, None]:
    """Yields each model, and whether a transfer made it."""
    discarded = 0
    for _ in range(adapts):
        with getattr(model, "without_banners", nullcontext)() if is_quiet else nullcontext():
            model, has_moved = _on_next_mesh(model, recipe)
        recipe = recipe._replace(start=None, coast={})
        # Firedrake's meshes sit in reference cycles, and hold memory that Python cannot see.
        discarded += max(_size(model), _COLLECT_AFTER // 20)
        if discarded >= _COLLECT_AFTER:
            discarded = 0
            gc.collect()
            PETSc.garbage_cleanup(plan_under(model).comm)
        with timed("the model"):
            model.advance(interval)
        yield model, has_moved


def _on_next_mesh(model: Any, recipe: _Recipe) -> tuple[Any, bool]:
    plan = plan_under(model)
    with stop_annotating():  # a derivative holds the meshes fixed
        with timed("metrics"):
            metric = recipe.metric(model)
        with timed("remeshing"), handlers_kept():
            mesh = recipe.remesher(plan, metric, **recipe.coast)
    del metric
    with timed("the model"):
        if recipe.keep and mesh is plan:
            return model.with_fields(tuple(x.copy(deepcopy=True) for x in model.fields)), False
        if recipe.start:
            return _checked_start(recipe.start(mesh), mesh), False
        operator = recipe.transfer_for(model)  # holds what it knows of the mesh, for the model
        with timed("transfers"):
            fields = operator(tuple(model.fields), _target(model, mesh))
        return model.with_fields(fields), True


def _checked_start(model: Any, mesh: MeshGeometry) -> Any:
    if not hasattr(model, "fields") or plan_under(model) is not mesh:
        raise TransferError(
            f"adapt_first returned {model!r:.80}. Return a model on the mesh that it is given."
        )
    return model


@stop_annotating()
def _target(model: AdaptiveModel, plan: MeshGeometry) -> MeshGeometry:
    """The new 2D mesh, with layers on it if the model has any."""
    if (mesh := extruded_mesh(model.fields)) is None:
        return plan
    if extrude := getattr(model, "extrude", None):
        return extrude(plan)
    return extruded_like(Layers(mesh, plan_under(model)), plan)


def _size(model: AdaptiveModel) -> int:
    prisms = extruded_mesh(model.fields)
    return cell_count(plan_under(model)) * (prisms.layers if prisms else 1)
