"""The adaptive loop: metric, remesh, transfer, step."""

import gc
from collections.abc import Callable, Generator, Sequence
from contextlib import nullcontext
from functools import partial
from inspect import unwrap
from numbers import Integral, Real
from os import PathLike
from typing import Any, NamedTuple, TypeVar

from firedrake import Function
from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating

from balanced_adapt.base.arguments.parameters import number
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.cells import cell_count
from balanced_adapt.base.fem.extrusion import extruded_mesh
from balanced_adapt.base.fem.layers import Layers
from balanced_adapt.base.interrupts import handlers_kept
from balanced_adapt.base.labels import counted, duration, progress_line

from ..metrics.sizes import Size
from ..output.output import Output, Points, named_points
from ..remeshing.extruding import extruded_like
from ..remeshing.remesh import remesh
from .hooks import LOOKING_AHEAD, coast_options, metric_hook, plan_under, start_hook, transfer_hook
from .overlap import Overlap
from .protocol import AdaptiveModel
from .reach import Reach
from .recording import Unrecorded, recording_of
from .step_limit import StepLimit, has_own_min_size, remeshed_for_step
from .stopwatch import Stopwatch, timed

_MOST_LOOKS = 8
_COLLECT_AFTER = 200_000  # cells; a collection takes as long as remeshing 5,000


Model = TypeVar("Model", bound=AdaptiveModel)


class _Cycle(NamedTuple):
    model: Any
    number: int
    transfers: int


class Loop(Generator[Model, None, None]):
    """Yields the model after each cycle.

    ``done`` and ``transfers`` count the cycles and the transfers so far, and ``status`` is the line
    that ``progress=True`` prints. ``seconds`` holds this rank's time in each part, and `summary`
    puts that in a sentence.
    """

    def __init__(
        self, cycles: Generator[_Cycle, None, None], total: int, step: float, show: bool
    ) -> None:
        self._cycles, self._total, self._interval, self._show = cycles, total, step, show
        self._watch = Stopwatch()
        self.done, self.transfers, self.status = 0, 0, ""

    @property
    def seconds(self) -> dict[str, float]:
        return dict(self._watch.seconds)

    def summary(self) -> str:
        return self._watch.summary()

    def send(self, value: None) -> Model:
        with self._watch.running("the rest"):
            model, self.done, transfers = self._cycles.send(value)
        self.transfers += transfers
        plan = plan_under(model)
        time = getattr(model, "time", None)
        time = float(time if isinstance(time, Real) else self.done * self._interval)
        self.status = (
            f"{duration(time)}, {counted(cell_count(plan), 'cell')}, "
            f"{counted(self.transfers, 'transfer')}"
        )
        if self._show and plan.comm.rank == 0:
            print(progress_line(self.done, self._total, self.status), flush=True)
        return model

    def throw(self, *error: Any) -> Model:
        return self._cycles.throw(*error)[0]


def adaptive_loop(
    model: Model,
    adapts: int,
    interval: float,
    *,
    transfer: str | Callable[[Any, MeshGeometry], Sequence[Function]] | None = None,
    metric: Callable[[Model], Function] | Function | str | None = None,
    remesher: Callable[..., MeshGeometry] = remesh,
    cells: float | None = None,
    keep_mesh: bool = False,
    min_size: Size = None,
    max_size: Size = None,
    fields: Sequence[int | str] | None = None,
    adapt_first: bool | Callable[[MeshGeometry], Model] = False,
    coast_tolerance: float = 0.0,
    gauges: Points = (),
    progress: bool = False,
    suit_step: bool = True,
    overlap: int | None = None,
    output: Output | str | PathLike[str] | None = None,
) -> Loop[Model]:
    """Remesh, transfer and advance by ``interval``, ``adapts`` times. Yields each new model.

    :param transfer: a registered name, an operator, or any ``callable(fields, mesh)`` that
        returns the fields on that mesh. By default it is "balanced-quiet" if the model gives a
        positive depth, and otherwise "balanced". By default or by name, scalar passengers keep
        their range, unless ``firedrake.adjoint`` records.
    :param metric: "look-ahead", for the `look_ahead_metric` of each interval, with which a mesh
        that still suits is kept; "gauges", which does so only for the waves that can still reach
        the gauges; "present", for the `hessian_metric` of the fields; a ``callable(model)`` that
        returns a P1 tensor field or Animate's ``RiemannianMetric``; or one such field, kept for
        the whole run. By default the loop looks ahead if the model has a ``forecast`` method, and
        otherwise follows the present.
    :param cells: how many a named metric aims for: the first mesh's, unless given.
    :param keep_mesh: pass ``keep=True`` to the remesher, and transfer nothing if it keeps the mesh.
    :param remesher: a ``callable(mesh, metric)``, such as ``animate.adapt``. For a model on an
        extruded mesh, it gets the base.
    :param min_size: with ``max_size`` and ``fields``, as `look_ahead_metric` takes them.
    :param adapt_first: a ``callable(mesh)`` that returns the model in its first state. The first
        cycle then starts afresh on its new mesh, with no transfer. For a `ThetisModel`, give True.
    :param coast_tolerance: how far the first remesh may move the coast, to simplify it.
    :param gauges: a dict from names to points, or a list of points, for the ``output`` to record.
        They stay in the water, as do those of a `ThetisModel`'s own callbacks.
    :param progress: print a line after each cycle, in place of Thetis's banner for each mesh.
    :param suit_step: keep the cells large enough for a fixed explicit step of Thetis or Gusto. A
        ``min_size`` for the whole sea takes the place of that limit.
    :param overlap: how many steps both meshes take at a remesh, so that it launches no waves. By
        default that is 4 for Thetis and Gusto if their waves are implicit, and for `ShallowWater`
        with weather, and otherwise 0. It never takes over half an interval, and there is none
        before a run's first step.
    :param output: a folder's path, or an `Output`. A run that resumes first yields its last saved
        model once more, and then does the cycles that are left.

    ``interval`` is in the model's unit of time, which is seconds for `ShallowWater`. The loop
    counts its ``transfers``, and its ``seconds`` and ``summary()`` tell where the time went.

    >>> start = ba.ShallowWater(eddy(fd.SquareMesh(8, 8, 1e6)), f=1e-4, depth=50, dt=600)
    >>> [model.time for model in ba.adaptive_loop(start, adapts=2, interval=3600.0)]
    [3600.0, 7200.0]
    """
    if not isinstance(adapts, Integral):
        raise TransferError(f"adapts is {adapts!r}. Give a whole number.")
    both_meshes = Overlap(overlap, number("interval", interval))
    both_meshes.steps(model)
    transfer_for = transfer_hook(transfer)
    transfer_for(model)  # so that bad options do not wait for the first cycle
    getattr(model, "check_can_remesh", lambda: None)()
    wishes = {"cells": cells, "min_size": min_size, "max_size": max_size, "fields": fields}
    is_aimed = isinstance(metric, str) and metric == "gauges"
    own = getattr(model, "gauges", ()) if coast_tolerance or is_aimed else ()
    others = getattr(output, "gauges", ()), own
    points = [
        x for each in (gauges, *others) for x in named_points(each, plan_under(model)).values()
    ]
    if metric is None:
        metric = "look-ahead" if hasattr(model, "forecast") else "present"
    looks_ahead = isinstance(metric, str) and metric in LOOKING_AHEAD
    reach = Reach(model, plan_under(model), points, adapts, interval) if is_aimed else None
    keep = keep_mesh or (looks_ahead and unwrap(remesher) is remesh)
    recipe = _Recipe(
        interval,
        metric_hook(model, metric, reach, **wishes),
        remesher,
        keep,
        suit_step,
        transfer_for,
        both_meshes,
        recording_of(model, output, gauges, transfer),
        start_hook(model, adapt_first),
        coast_options(remesher, coast_tolerance, points),
    )
    return Loop(_cycles(model, adapts, recipe, progress), adapts, interval, progress)


class _Recipe(NamedTuple):
    interval: float
    metric: Callable[[Any, float, int], Function]
    remesher: Callable[..., MeshGeometry]
    keep: bool
    suit_step: bool
    transfer_for: Callable[[Any], Any]
    overlap: Overlap
    recording: Unrecorded
    start: Callable[[MeshGeometry], Any] | None  # these two serve the first cycle only
    coast: dict[str, Any]
    is_under_way: bool = False
    cycles_left: int = 0  # with the present one


def _cycles(
    model: Any, adapts: int, recipe: _Recipe, is_quiet: bool
) -> Generator[_Cycle, None, None]:
    recording, discarded = recipe.recording, 0
    with recording.started(model, adapts, is_afresh=bool(recipe.start)) as (model, done):
        if done:  # what the user does between cycles comes after the state has been saved
            recipe = recipe._replace(start=None, coast={})
            yield _Cycle(model, done, 0)
        if not (recipe.start and adapts):
            recording.begin(model)
        for cycle in range(done, adapts):
            is_under_way = cycle > 0 or _has_stepped(model)
            recipe = recipe._replace(is_under_way=is_under_way, cycles_left=adapts - cycle)
            with getattr(model, "without_banners", nullcontext)() if is_quiet else nullcontext():
                model, transfers, elapsed = _on_suitable_mesh(model, recipe)
            if recipe.start:
                recording.begin(model)
            recipe = recipe._replace(start=None, coast={})
            # Firedrake's meshes sit in reference cycles, and hold memory that Python cannot see.
            discarded += max(_size(model), _COLLECT_AFTER // 20)
            if discarded >= _COLLECT_AFTER:
                discarded = 0
                gc.collect()
                PETSc.garbage_cleanup(plan_under(model).comm)
            with timed("the model"):
                rest = float(recipe.interval) - elapsed if elapsed else recipe.interval
                recording.advance(model, rest)
            yield _Cycle(model, cycle + 1, transfers)


def _has_stepped(model: Any) -> bool:
    time = getattr(model, "time", None)
    return getattr(model, "has_stepped", isinstance(time, Real) and float(time) > 0)


def _on_suitable_mesh(model: Any, recipe: _Recipe) -> tuple[Any, int, float]:
    """Also gives the number of transfers, and the time that the overlap took from the interval.

    A forecast that the flow has outrun is repeated, on the larger cells that it called for.
    """
    transfers = 0
    for _ in range(_MOST_LOOKS):
        mesh, limit = _next_mesh(model, recipe)
        is_new, is_outrun = mesh is not plan_under(model), bool(limit and limit.is_outrun)
        elapsed = 0.0
        with timed("the model"):
            if not is_new and (recipe.keep or limit):
                model = model.with_fields(tuple(x.copy(deepcopy=True) for x in model.fields))
            elif recipe.start:
                model = _checked_start(recipe.start(mesh), mesh)
            else:
                may_overlap = is_new and recipe.is_under_way and not is_outrun
                model, elapsed = _moved(model, mesh, recipe, may_overlap)
                transfers += 1
        if limit and is_new:
            model.step_limit.evidence.is_fitted = True
        if not is_outrun:
            return model, transfers, elapsed
        recipe = recipe._replace(start=None, coast={})
    raise TransferError("The flow is too fast for the time step on any mesh. Shorten the step.")


@stop_annotating()  # a derivative holds the meshes fixed
def _next_mesh(model: Any, recipe: _Recipe) -> tuple[MeshGeometry, StepLimit | None]:
    """Also gives the limit of the time step, if the mesh had to heed one."""
    with timed("metrics"):
        limit = getattr(model, "step_limit", None)
        if limit:
            limit.evidence.forget_speeds()
            limit.evidence.is_fitted &= recipe.suit_step
        metric = _metric(model, recipe)
    if not (limit and recipe.suit_step and isinstance(metric, Function)) or has_own_min_size(
        metric
    ):
        limit = None
    keep = {"keep": True} if recipe.keep and not (limit and limit.is_outrun) else {}
    remesher = partial(recipe.remesher, plan_under(model), **recipe.coast, **keep)
    with timed("remeshing"), handlers_kept():
        return remeshed_for_step(remesher, metric, limit) if limit else remesher(metric), limit


def _metric(model: Any, recipe: _Recipe) -> Function:
    """A mesh also takes the steps of the next overlap, as the old one."""
    beyond = recipe.overlap.duration(model)
    try:
        return recipe.metric(model, float(recipe.interval) + beyond, recipe.cycles_left)
    except Exception as error:
        is_our_refusal = isinstance(error, TransferError) and error.__cause__ is None
        if is_our_refusal or not (beyond and recipe.cycles_left == 1):
            raise
    # The forcing may end with the run, and then no overlap can follow.
    return recipe.metric(model, recipe.interval, 1)


def _moved(model: Any, mesh: MeshGeometry, recipe: _Recipe, may_overlap: bool) -> tuple[Any, float]:
    operator = recipe.transfer_for(model)  # holds what it knows of the mesh, for the model
    with timed("transfers"):
        target = _target(model, mesh)

    @timed("transfers")
    def transfer(fields: Sequence[Function]) -> Sequence[Function]:
        return operator(fields, target)

    overlap = recipe.overlap if may_overlap else Overlap(0)
    fields, elapsed = overlap.mean(model, transfer, partial(recipe.recording.stepped, model))
    return model.with_fields(fields), elapsed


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
