"""A metric for the whole coming interval."""

import copy
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

from firedrake import Function
from pyadjoint import no_annotations

from balanced_adapt.base.arguments.parameters import positive
from balanced_adapt.base.fem.fields import mesh_of
from balanced_adapt.base.fem.variables import contents
from balanced_adapt.base.notices import warn
from balanced_adapt.shallow_water.pace import Track
from balanced_adapt.transfers.water.bed import depth_values

from ..metrics.shaper import FLAT_AHEAD, Shaper, Wishes
from ..metrics.sizes import Size
from ..metrics.tally import Tally
from ..objects.snapshot import put_back
from .protocol import AdaptiveModel

_PARTS, _FINER = 6, 8  # of the interval, for a model that does not say how long its steps are


def look_ahead_metric(
    model: AdaptiveModel,
    duration: float,
    cells: float,
    *,
    max_aspect: float = 4.0,
    cap_wall_cells: bool = True,
    min_size: Size = None,
    max_size: Size = None,
    fields: Sequence[int | str] | None = None,
) -> Function:
    """The metric that suits a model from now until ``duration`` has passed, with this many cells.

    A copy of the model runs ahead on its present mesh, and the model itself is left as it was.
    The result is `hessian_metric` of all its fields, with the squared Hessians averaged over the
    run. Where water flows over an uneven bed, |u| Hess(H) / H counts as curvature of the velocity.
    If the model has a ``forecast`` method, as `ShallowWater` does, that makes the run cheap.

    :param fields: which of the model's fields count, by name or by their place from 0.

    >>> model = ba.ShallowWater(eddy(fd.SquareMesh(8, 8, 1e6)), f=1e-4, depth=50, dt=600)
    >>> metric = ba.look_ahead_metric(model, 86400, cells=500)
    >>> mesh = ba.remesh(metric.function_space().mesh(), metric)
    >>> 425 < mesh.num_cells() < 575, model.time
    (True, 0.0)
    """
    wishes = Wishes(cells, max_aspect, cap_wall_cells, min_size, max_size)
    return metric_ahead(model, duration, wishes, fields)


@no_annotations
def metric_ahead(
    model: AdaptiveModel, duration: float, wishes: Wishes, fields: Any, reach: Any = None
) -> Function:
    """``reach`` weighs the flow at each vertex."""
    wishes = wishes._replace(needed_size=getattr(model, "needed_size", None))
    tally, duration = Tally(model.fields, fields), positive("duration", duration)
    shaper = Shaper(tally.curvature.cells, wishes)
    limit = getattr(model, "step_limit", None)
    with closing(_states_ahead(model, duration)) as states:
        for state in states:
            tally.add(state)
            if limit:
                limit.foresee(state)
                if limit.is_outrun:  # the forecast is about to blow up
                    break
    depth = model.transfer_options.get("depth")
    bed = None if depth is None else depth_values(tally.curvature.cells, depth, 1)
    # The forecast ran on cells that were not made for it, so it may be out by one of them.
    return shaper.of_squares(tally.curvature.spread(tally.relative(bed, reach)), FLAT_AHEAD)


def _states_ahead(model: Any, duration: float) -> Generator[Sequence[Function], None, None]:
    if hasattr(model, "forecast"):
        with copy_of(model) as scout:
            yield from scout.forecast(duration)
        return
    with copy_of(model) as scout:
        track, has_gaps, first = Track(scout.fields), False, None
        for _ in range(_PARTS):
            scout.advance(duration / _PARTS)
            has_gaps |= 0 < track.follow(scout.fields, 1) < 1
            first = first or [each.copy(deepcopy=True) for each in scout.fields]
            yield scout.fields
    if has_gaps and _takes_short_parts(model, duration / _PARTS, first):
        with copy_of(model) as scout:
            for _ in range(_PARTS * _FINER):
                scout.advance(duration / _PARTS / _FINER)
                yield scout.fields


def _takes_short_parts(model: Any, part: float, end: Any) -> bool:
    """A model with a fixed step may round them to nothing, or to whole steps, or refuse them."""
    try:
        with copy_of(model) as scout:
            for _ in range(_FINER):
                scout.advance(part / _FINER)
            miss, change = (_distance(each.fields, end) for each in (scout, model))
    except (AssertionError, ValueError):
        miss = change = 1.0
    if not miss < change / 2:
        warn(
            mesh_of(end[0]).comm,
            f"The flow is too fast for {_PARTS} moments of an interval, and advance cannot take "
            "shorter parts, so the mesh may have gaps. Shorten the interval, or give the model a "
            "forecast method.",
        )
    return miss < change / 2


def _distance(first: Sequence[Function], second: Sequence[Function]) -> float:
    squares = sum(
        ((contents(a) - contents(b)) ** 2).sum() for a, b in zip(first, second, strict=True)
    )
    return float(mesh_of(first[0]).comm.allreduce(squares) ** 0.5)


@contextmanager
def copy_of(
    model: AdaptiveModel, fields: Sequence[Function] = (), undone: Any = put_back
) -> Iterator[Any]:
    """One that goes on from these fields, or from its own, and leaves no trace."""
    # The shallow copy guards against a with_fields that changes its model. What the two then
    # share, such as a clock or a forcing, is put back afterwards.
    roots = {**getattr(model, "__dict__", {}), "model": model, "advance": model.advance}
    copies = [each.copy(deepcopy=True) for each in fields or model.fields]
    with undone(mesh_of(model.fields[0]).comm, roots):
        yield copy.copy(model).with_fields(copies)
