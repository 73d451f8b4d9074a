"""A step of an overlap: the old solver takes it in the real run, and the new one in silence."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

from firedrake import Constant, Function

from balanced_adapt.adapt.loop.overlap import UNEQUAL_STEPS
from balanced_adapt.adapt.objects.bindings import Bindings
from balanced_adapt.adapt.objects.members import reach
from balanced_adapt.adapt.objects.snapshot import following
from balanced_adapt.base.errors import CannotOverlapError

from ..fields import any_differ
from .handover import Handover
from .record import Record
from .run import Run


def step_both(
    old: Run,
    handover: Handover,
    fields: Sequence[Function],
    bindings: Bindings,
    as_new: Callable[[], AbstractContextManager[Any]] = nullcontext,
) -> Sequence[Function]:
    """Gives the new solver's fields, one step on from these.

    Within ``as_new``, the user's code finds the new solver where it would look for the present one.
    """
    new = handover.run
    if new.thetis.dt != old.thetis.dt:
        raise CannotOverlapError(UNEQUAL_STEPS)
    bindings.require_open_files(new.solver.comm)
    handover.finish(fields)
    with bindings.as_before():
        shared = {id(each) for each in _variables(old)}
    # Its own forcing keeps these up to date. Projections of the old ones would jolt the flow.
    own = {id(each) for each in _variables(new)} - shared
    roots = new.forcing() | {"solver": old.solver.fields}
    with as_new(), following(new.solver.comm, roots, skipped=own):
        new.solver.take_step(new.forcings)
    with bindings.as_before():
        changes = _real_step(old)
    handover.pass_on(*changes)
    return new.solver.flow_and_tracers()


def _variables(run: Run) -> list[Any]:
    found = reach([run.forcing(), run.solver.fields], with_globals=True)
    return [each for _, each, _ in found if isinstance(each, Function | Constant)]


def _real_step(run: Run) -> tuple[Record, list[Function], Function]:
    """Gives what `Handover.pass_on` takes. That leaves out the fields that both have worked out."""
    solver = run.solver
    solver.begin_steps()
    mark = run.mark()
    solver.take_step(run.forcings)
    mark.built.accept_fields()
    flow = _copies(solver.flow_and_tracers())
    others = solver.other_fields() | {"bathymetry_2d": solver.fields.bathymetry_2d}
    before = dict(zip(others, _copies(others.values()), strict=True))
    solver.end_step(run.export_func)
    with run.counting_from(mark):
        record = run.record()
    touched = {label: x for label, x in others.items() if any_differ([x], [before[label]])}
    return replace(record, fields=touched), flow, before["bathymetry_2d"]


def _copies(fields: Any) -> list[Function]:
    return [each.copy(deepcopy=True) for each in fields]
