"""The iterator that `adaptive_loop` returns, which knows how far it is and where the time went."""

from __future__ import annotations

from collections.abc import Generator
from numbers import Real
from typing import Any, TypeVar

from ..fem.cells import cell_count
from ..labels import counted, duration, progress_line
from .hooks import plan_under
from .stopwatch import Stopwatch

Model = TypeVar("Model")


class Loop(Generator[Model, None, None]):
    """Yields the model after each cycle.

    ``transfers`` counts the transfers so far, and ``status`` is the line that ``progress=True``
    prints. ``seconds`` holds this rank's time in each part, and `summary` puts that in a sentence.
    """

    def __init__(
        self, cycles: Generator[tuple[Any, int], None, None], total: int, step: float, show: bool
    ) -> None:
        self._cycles, self._total, self._interval, self._show = cycles, total, step, show
        self._watch, self._done = Stopwatch(), 0
        self.transfers, self.status = 0, ""

    @property
    def seconds(self) -> dict[str, float]:
        return dict(self._watch.seconds)

    def summary(self) -> str:
        return self._watch.summary()

    def send(self, value: None) -> Model:
        with self._watch.running("the rest"):
            model, transfers = self._cycles.send(value)
        self._done += 1
        self.transfers += transfers
        plan = plan_under(model)
        time = getattr(model, "time", None)
        time = float(time if isinstance(time, Real) else self._done * self._interval)
        self.status = (
            f"{duration(time)}, {counted(cell_count(plan), 'cell')}, "
            f"{counted(self.transfers, 'transfer')}"
        )
        if self._show and plan.comm.rank == 0:
            print(progress_line(self._done, self._total, self.status), flush=True)
        return model

    def throw(self, *error: Any) -> Model:
        return self._cycles.throw(*error)[0]
