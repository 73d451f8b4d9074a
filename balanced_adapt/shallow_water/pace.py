"""How far apart the moments of a run ahead may lie, and how long its steps may be."""

import copy
from collections.abc import Callable, Generator, Sequence

import numpy as np
from firedrake import Function
from mpi4py import MPI

from balanced_adapt.base.fem.fields import coefficients, mesh_of, parts, store
from balanced_adapt.base.parallel import extremes

# Between two moments a pulse then moves by 0.6 of its radius.
_BEND = 0.7
_LEAST_MOMENTS, _GROWTH, _SURPRISE = 6, 3, 10
_SLIGHT = 0.005  # changes below this share of a field's range pass for noise
LONGEST = 10.0
"""The longest step of a run ahead, over the model's own."""


class Track:
    """Follows fields through time, to tell how long they change along a straight line.

    It weighs their second differences against how far they have moved since the start. Both leave
    out whatever is steady, so a small wave counts beside a large eddy.
    """

    def __init__(self, fields: Sequence[Function]) -> None:
        self._comm = mesh_of(fields[0]).comm
        self._first = self._last = [coefficients(each).copy() for each in parts(fields)]
        self._rates: list[np.ndarray] = []
        self._span, self._moved = 0.0, np.zeros(len(self._first))
        low, high = np.transpose([extremes(self._comm, each) for each in self._first])
        rounding = 1e-9 * abs(np.array([low, high])[:, :2]).max()
        self._slight = _SLIGHT * (high - low) + rounding + np.finfo(float).tiny
        self.is_surprised = False
        """Whether a field has just moved far more than in all the time before."""

    def follow(self, fields: Sequence[Function], span: float) -> float:
        """Take the fields a ``span`` later. Gives the span that they allow, or 0 if unknown."""
        now = [coefficients(each).copy() for each in parts(fields)]
        rates = [(new - old) / span for new, old in zip(now, self._last, strict=True)]
        pairs = zip([*rates, *now], [*(self._rates or rates), *self._first], strict=True)
        found = np.array([abs(new - old).max(initial=0.0) for new, old in pairs]).reshape(2, -1)
        self._comm.Allreduce(MPI.IN_PLACE, found, MPI.MAX)
        self.is_surprised = bool((found[1] > _SURPRISE * (self._moved + self._slight)).any())
        self._moved = np.maximum(self._moved, found[1])
        bend, between = np.max(found[0] / (self._moved + self._slight)), (span + self._span) / 2
        self._last, self._rates, self._span = now, rates, span
        return float(np.sqrt(_BEND * between / bend)) if bend > 0 else 0.0

    def rewind(self, fields: Sequence[Function]) -> None:
        """Give the fields the values that were last taken."""
        for field, values in zip(parts(fields), self._last, strict=True):
            store(field, values)


def paced(
    steps: int,
    fields: Sequence[Function],
    take: Callable[[float, float, int], None],
    longest: float = LONGEST,
    set_up: float = 0.0,
) -> Generator[None, None, None]:
    """Run through this many of a model's steps, and yield at moments that leave no gap.

    :param take: ``take(done, stride, count)`` changes the fields by ``count`` steps. Each is
        ``stride`` times the model's own, of which ``done`` lie behind. Unless ``longest`` is 1,
        steps may be undone, by putting the fields back.
    :param set_up: what a new length of step costs, in steps.
    """
    track, widest = Track(fields), max(steps / _LEAST_MOMENTS, 1)
    done, shown, stride, count, left = 0.0, 0.0, 1.0, 1, steps
    wary_until, wary_span = 0.0, widest
    while left:
        take(done, stride, count)
        span, before = stride * count, copy.copy(track)
        allowed = track.follow(fields, span)
        if track.is_surprised and span > _GROWTH**2:  # something began, and has been passed over
            wary_until, wary_span = done + span * (1 + (longest == 1)), span / _GROWTH**2
            if longest > 1:
                (track := before).rewind(fields)
                left = int(np.ceil(steps - done))
                stride, count = (steps - done) / left, 1
                continue
        done, left = done + span, left - count
        if not left:
            break
        if done <= wary_until:
            allowed = min(allowed or wary_span, wary_span)
        rest, wanted = stride * left, np.clip(_stride(allowed, steps), 1, longest)
        spacing = min(allowed or widest, widest)
        is_near_start = done <= 1 or done < spacing / 2  # the first state stands for these
        is_due = done - shown + span > spacing and not is_near_start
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
