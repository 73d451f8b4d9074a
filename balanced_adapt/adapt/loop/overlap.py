"""A remesh that cannot be seen: both meshes take a few steps, and the new state is a mean.

The mean is over runs that were each transferred at another step. What moves alike on both meshes
adds up. A wave that the transfer launches has another phase in each run, and cancels.
"""

from collections.abc import Callable, Sequence
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from firedrake import Function

from balanced_adapt.base.arguments.parameters import positive
from balanced_adapt.base.errors import CannotOverlapError, TransferError
from balanced_adapt.base.fem.fields import mesh_of
from balanced_adapt.base.notices import warn

from ..objects.snapshot import following
from .look_ahead import copy_of

UNEQUAL_STEPS = "The two meshes have different time steps. Give them the same, or pass overlap=0."
_Fields = Sequence[Function]


class Overlap:
    """How many steps both meshes take, if the user has ``asked`` for so many or has not."""

    def __init__(self, asked: int | None, interval: float = np.inf) -> None:
        if asked is not None and (isinstance(asked, bool) or not isinstance(asked, Integral)):
            raise TransferError(f"overlap is {asked!r}. Give a number of steps, such as 4.")
        if asked is not None and asked < 0:
            raise TransferError(f"overlap is {asked}. Give a number of steps, or 0 for none.")
        self._asked, self._interval = asked, interval

    def steps(self, model: Any) -> int:
        wanted = getattr(model, "overlap", 0) if self._asked is None else self._asked
        if not wanted:
            return 0
        if getattr(model, "dt", None) is None:
            raise TransferError(
                "An overlap needs steps of one length on every mesh, and this model has no such "
                "dt. Give it one, or leave overlap out."
            )
        return int(min(wanted, self._interval / positive("dt", model.dt) / 2 + 1e-9))

    def duration(self, model: Any) -> float:
        steps = self.steps(model)
        return steps * float(model.dt) if steps else 0.0

    def mean(
        self,
        model: Any,
        transfer: Callable[[_Fields], _Fields],
        note_step: Callable[[float], None] = lambda _: None,
    ) -> tuple[_Fields, float]:
        """Steps the model. Gives its fields on the new mesh, and the time that has passed."""
        steps = self.steps(model)
        weights = np.sin(np.pi * np.arange(1, steps + 2) / (steps + 2)) ** 2
        shares = weights / np.cumsum(weights)
        step_beside = getattr(model, "step_beside", partial(_step_beside, model))
        mean, elapsed = transfer(tuple(model.fields)), 0.0
        for share in shares[1:]:
            dt = float(model.dt)
            try:
                stepped = step_beside(mean)
            except CannotOverlapError as reason:
                if self._asked is not None:
                    raise
                warn(mesh_of(mean[0]).comm, f"This remesh has no overlap, and may ring. {reason}")
                break
            note_step(dt)
            elapsed += dt
            pairs = zip(stepped, transfer(tuple(model.fields)), strict=True)
            mean = tuple(_between(ours, theirs, float(share)) for ours, theirs in pairs)
        return mean, elapsed


def _between(start: Function, end: Function, share: float) -> Function:
    return Function(end.function_space(), name=end.name()).assign(start + share * (end - start))


def _step_beside(model: Any, fields: _Fields) -> _Fields:
    dt = float(model.dt)
    with copy_of(model, fields, following) as follower:
        follower.advance(dt)
        stepped = [each.copy(deepcopy=True) for each in follower.fields]
    model.advance(dt)
    return stepped
