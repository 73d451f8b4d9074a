"""Where the time of a run goes. Each moment counts for the innermost part that is running."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

from balanced_adapt.base.labels import duration

_running: list[Stopwatch] = []


class Stopwatch:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._part, self._since = "", 0.0

    def switch_to(self, part: str) -> str:
        """Gives the part that was running. Time in the part "" is not counted."""
        now, last = perf_counter(), self._part
        if last:
            self.seconds[last] += now - self._since
        self._part, self._since = part, now
        return last

    @contextmanager
    def running(self, part: str) -> Iterator[None]:
        """Count this block for the part, apart from what is `timed` within it."""
        _running.append(self)
        self.switch_to(part)
        try:
            yield
        finally:
            self.switch_to("")
            _running.remove(self)

    def summary(self) -> str:
        total, parts = sum(self.seconds.values()), self.seconds.items()
        shares = (f"{part} {x / total:.0%}" for part, x in sorted(parts, key=lambda x: -x[1]))
        return f"It took {duration(total)}: {', '.join(shares)}." if total else "Nothing has run."


@contextmanager
def timed(part: str) -> Iterator[None]:
    """Count a block, or as a decorator a function, on each stopwatch that is running."""
    outer = [(each, each.switch_to(part)) for each in _running]
    try:
        yield
    finally:
        for each, before in outer:
            each.switch_to(before)
