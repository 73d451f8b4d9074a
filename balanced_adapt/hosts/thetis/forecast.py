"""Runs ahead of a solver, which is left as it was and writes nothing."""

from __future__ import annotations

from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager

from firedrake import Function

from ...model.pace import paced
from ...objects.put_back import put_back
from .run import SETTINGS, Run
from .scout import Scout, can_stand_in, is_linear_enough

WAYS = "auto", "shallow-water", "thetis"

_States = Generator[Sequence[Function], None, None]


def forecast(run: Run, duration: float, way: str) -> _States:
    """Yields the flow and the tracers at moments to come, and then puts everything back."""
    solver, fields = run.solver, run.solver.flow_and_tracers()
    solver.settle()
    is_forced = way == "shallow-water"

    def will_do(flow: Sequence[Function]) -> bool:
        return is_forced or (can_stand_in(solver) and is_linear_enough(solver, flow, duration))

    if way != "thetis" and will_do(fields):
        with _put_back(run, with_solver=any(_forcings(run))):
            scout = Scout(solver, run.forced(_forcings(run)[0]))
            for flow in scout.forecast(duration):
                if not will_do(flow) or (scout.has_missed_forcing and not is_forced):
                    break
                yield *flow, *fields[2:]
            else:
                return
    yield from _by_thetis(run, duration)


def _by_thetis(run: Run, duration: float) -> _States:
    solver, thetis, (forcing, *further) = run.solver, run.thetis, _forcings(run)
    fields, start = solver.flow_and_tracers(), thetis.simulation_time

    def take(done: float, stride: float, count: int) -> None:
        if longest > 1:
            solver.set_step(stride * thetis.dt)
        for step in range(count):
            time = start + (done + step * stride) * thetis.dt
            thetis.timestepper.advance(time, run.forced(forcing), *further)

    with solver.stepping_ahead() as longest, _put_back(run, with_solver=True):
        for _ in paced(max(round(duration / thetis.dt), 1), fields, take, longest):
            yield solver.flow_and_tracers()


def _forcings(run: Run) -> list:
    return [*run.arguments, None][: run.solver.forcings]


@contextmanager
def _put_back(run: Run, with_solver: bool) -> Iterator[None]:
    solver, thetis = run.solver, run.thetis
    roots = {"update_forcings": _forcings(run), **{x: getattr(thetis, x) for x in SETTINGS}}
    roots["solver"] = solver.fields, thetis.timestepper, *solver.moving_parts()
    try:
        with put_back(solver.comm, roots if with_solver else {}):
            yield
    finally:
        run.foreign.refresh()
