"""Where the time of a run goes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any

from ..plots.labels import duration


class Stopwatch:
    """Each moment goes to the innermost part that is running."""

    def __init__(self) -> None:
        self._seconds: dict[str, float] = defaultdict(float)
        self._running, self._since = "set-up", perf_counter()

    def _switch_to(self, part: str) -> str:
        now, last = perf_counter(), self._running
        self._seconds[last] += now - self._since
        self._running, self._since = part, now
        return last

    @contextmanager
    def __call__(self, part: str) -> Iterator[None]:
        outer = self._switch_to(part)
        try:
            yield
        finally:
            self._switch_to(outer)

    def timed(self, part: str, function: Callable[..., Any]) -> Callable[..., Any]:
        return self(part)(function)

    def summary(self) -> str:
        self._switch_to(self._running)
        total, parts = sum(self._seconds.values()), self._seconds.items()
        shares = (f"{part} {x / total:.0%}" for part, x in sorted(parts, key=lambda x: -x[1]))
        return f"It took {duration(total)}: {', '.join(shares)}."
