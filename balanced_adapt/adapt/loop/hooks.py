"""From the arguments of the adaptive loop to the functions that each cycle calls."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from firedrake import Function
from firedrake.mesh import MeshGeometry

from balanced_adapt.base.arguments.parameters import positive
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.cells import cell_count
from balanced_adapt.base.fem.extrusion import common_plan, plan_of
from balanced_adapt.base.fem.fields import coefficients, listed, mesh_of, store
from balanced_adapt.transfers.strategies.collocation import sample

from ..metrics.hessian import metric_for
from ..metrics.metric import of_same_kind
from ..metrics.shaper import Wishes
from ..metrics.tally import checked_fields, counted_among
from .carrying import transfer_of_run
from .look_ahead import metric_ahead
from .protocol import AdaptiveModel
from .reach import Reach

LOOKING_AHEAD = "look-ahead", "gauges"


def plan_under(model: AdaptiveModel) -> MeshGeometry:
    return common_plan(model.fields) or plan_of(mesh_of(model.fields[0]))


def transfer_hook(transfer: Any) -> Callable[[AdaptiveModel], Any]:
    if transfer is None or isinstance(transfer, str):
        return lambda model: transfer_of_run(transfer, listed(model.fields), model.transfer_options)
    if not callable(transfer) or isinstance(transfer, type):
        raise TransferError(f"transfer is {transfer!r}. Give a name, an operator or a function.")
    return lambda _: transfer


def metric_hook(
    model: AdaptiveModel, metric: Any, reach: Reach | None, **options: Any
) -> Callable[[Any, float, int], Function]:
    """Gives a function of the model, the time that the mesh must serve for, and the cycles left.

    ``options`` are the cells, the sizes and the fields, each None unless it was given.
    """
    if isinstance(metric, str):
        cells = options["cells"]
        options["cells"] = positive(
            "cells", cell_count(plan_under(model)) if cells is None else cells
        )
        if metric == "present":
            return lambda model, *_: _of_the_present(model, **options)
        if metric not in LOOKING_AHEAD:
            raise TransferError(
                f"Unknown metric {metric!r}. Give 'look-ahead', 'gauges', 'present', or a function."
            )
        return partial(_of_the_future, reach, **options)
    if given := [name for name, value in options.items() if value is not None]:
        raise TransferError(
            f"A metric of your own sets the number of cells and their sizes. Leave {given[0]} out, "
            "or give it to that metric."
        )
    of_model = partial(_resampled, metric) if isinstance(metric, Function) else metric
    return lambda model, *_: of_model(model)


def _of_the_future(
    reach: Reach | None, model: Any, duration: float, cycles_left: int, fields: Any, **wishes: Any
) -> Function:
    weights = reach and reach.at_vertices(plan_under(model), cycles_left)
    return metric_ahead(model, duration, Wishes(**wishes), fields, weights)


def _of_the_present(model: AdaptiveModel, fields: Any, **wishes: Any) -> Function:
    every = checked_fields(model.fields)
    chosen = [every[index] for index in counted_among(every, fields)]
    return metric_for(chosen, Wishes(**wishes, needed_size=getattr(model, "needed_size", None)))


def _resampled(metric: Function, model: AdaptiveModel) -> Function:
    values = sample(metric, plan := plan_under(model))
    result = of_same_kind(metric, values.function_space())
    store(result, coefficients(values))
    if (bounds := getattr(metric, "bounds", None)) is not None:
        result.bounds, result.cells = sample(bounds, plan), metric.cells
    return result


def start_hook(model: Any, adapt_first: Any) -> Callable[[MeshGeometry], Any] | None:
    if callable(adapt_first) or not adapt_first:
        return adapt_first or None
    if adapt_first is not True or not hasattr(model, "started_on"):
        raise TransferError(
            f"adapt_first is {adapt_first!r}, but a {type(model).__name__} cannot evaluate its "
            "first state again. Give a function that takes a mesh, and returns the model on it."
        )
    return model.started_on


def coast_options(remesher: Any, tolerance: float, gauges: Any) -> dict[str, Any]:
    """What the remesher gets in the first cycle, so that the coast moves only once."""
    options = {"coast_tolerance": tolerance, "gauges": gauges} if tolerance else {}
    try:
        if options:
            inspect.signature(remesher).bind_partial(**options)
    except TypeError:
        raise TransferError(
            "This remesher takes no coast_tolerance and gauges. Simplify the coast with remesh "
            "before the loop, or leave the remesher out."
        ) from None
    return options
