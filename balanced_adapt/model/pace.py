"""How far apart the moments of a run ahead may lie, and how long its steps may be."""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence

import numpy as np
from firedrake import Function
from mpi4py import MPI

from ..fem.fields import coefficients, mesh_of, parts

# Between two moments a pulse then moves by 0.6 of its radius.
_BEND = 0.7
_LEAST_MOMENTS, _GROWTH = 6, 4
LONGEST = 10.0
"""The longest step of a run ahead, over the model's own."""


class Track:
    """Follows fields through time, to tell how long they change along a straight line.

    Second differences leave out whatever is steady, so a small wave counts beside a large eddy.
    """

    def __init__(self, fields: Sequence[Function]) -> None:
        self._comm = mesh_of(fields[0]).comm
        self._last = [coefficients(each).copy() for each in parts(fields)]
        self._rates: list[np.ndarray] = []
        self._span, self._ranges = 0.0, np.zeros(len(self._last))

    def follow(self, fields: Sequence[Function], span: float) -> float:
        """Take the fields a ``span`` later. Gives the span that they allow, or 0 if unknown."""
        now = [coefficients(each).copy() for each in parts(fields)]
        rates = [(new - old) / span for new, old in zip(now, self._last, strict=True)]
        bends = [abs(new - old) for new, old in zip(rates, self._rates or rates, strict=True)]
        found = np.array(
            [[x.max(initial=-np.inf) for x in row] for row in (bends, now, map(np.negative, now))]
        )
        self._comm.Allreduce(MPI.IN_PLACE, found, MPI.MAX)
        rounding = 1e-9 * abs(found[1:, :2]).max()  # of a flow that is level, or at rest
        self._ranges = np.maximum(self._ranges, found[1] + found[2] + rounding)
        bend = np.max(found[0] / np.where(self._ranges > 0, self._ranges, 1))
        between = (span + self._span) / 2
        self._last, self._rates, self._span = now, rates, span
        return float(np.sqrt(_BEND * between / bend)) if bend > 0 else 0.0


def paced(
    steps: int,
    fields: Sequence[Function],
    take: Callable[[float, float, int], None],
    longest: float = LONGEST,
    set_up: float = 0.0,
) -> Generator[None, None, None]:
    """Run through this many of a model's steps, and yield at moments that leave no gap.

    :param take: ``take(done, stride, count)`` changes the fields by ``count`` steps.
        Each is ``stride`` times the model's own, of which ``done`` lie behind.
    :param set_up: what a new length of step costs, in steps.
    """
    track, widest = Track(fields), max(steps / _LEAST_MOMENTS, 1)
    done, shown, stride, count, left = 0.0, 0.0, 1.0, 1, steps
    while left:
        take(done, stride, count)
        span = stride * count
        done, left = done + span, left - count
        allowed = track.follow(fields, span)
        if not left:
            break
        rest, wanted = stride * left, np.clip(_stride(allowed, steps), 1, longest)
        is_due = done - shown + span > min(allowed or widest, widest) and done > 1
        if allowed and (wanted < stride / 1.5 or left - np.ceil(rest / wanted) > set_up):
            left = int(np.ceil(rest / wanted))
            stride = rest / left
        span = min(allowed or span, widest, _GROWTH * span)
        count = int(np.clip(span / stride + 0.25, 1, left))
        if is_due:
            shown = done
            yield
    yield


def _stride(allowed: float, steps: int) -> float:
    """Long steps slow a wave by their square. With these, a pulse lags by a tenth of its radius."""
    return allowed * min(np.sqrt(allowed / steps), 0.5)
