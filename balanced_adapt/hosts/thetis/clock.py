"""Where a run stands: its time, its count of steps, and its exports."""

from dataclasses import dataclass

from . import files
from .solver import ThetisSolver

_COUNTS = "simulation_time", "iteration", "i_export", "next_export_t"


@dataclass
class Reading:
    counts: dict[str, float]  # Thetis's own attributes
    interval: float | None  # between exports, or None if the run has not begun
    exports_at_start: bool
    first_export: int
    coming_export: int


class Clock:
    """Thetis counts its exports from the start of each iteration. This makes them one series."""

    def __init__(self, solver: ThetisSolver) -> None:
        self._solver, self._thetis = solver, solver.thetis
        self._interval: float | None = None
        self._first_export = 0

    @property
    def has_begun(self) -> bool:
        return self._interval is not None

    def assume_history(self) -> None:
        """For a solver that has been run by its user."""
        awaits_export = (
            self._thetis.export_initial_state and self._coming() == self._thetis.i_export
        )
        if self._thetis.iteration > 0 and not awaits_export:
            self._interval = self._solver.options.simulation_export_time

    def _coming(self) -> int | None:
        return max((each.next_export_ix for each in files.exporters(self._solver)), default=None)

    def read(self) -> Reading:
        thetis, begun = self._thetis, self.has_begun
        coming = self._coming()
        if coming is None or coming < thetis.i_export:
            coming = thetis.i_export + 1 if begun else 0
        counts = {name: getattr(thetis, name) for name in _COUNTS}
        at_start = thetis.export_initial_state and not begun
        first = self._first_export if begun else coming
        return Reading(counts, self._interval, at_start, first, coming)

    def set(self, reading: Reading) -> None:
        for name, value in reading.counts.items():
            setattr(self._thetis, name, value)
        self._thetis.export_initial_state &= reading.exports_at_start
        self._interval, self._first_export = reading.interval, reading.first_export
        files.continue_exports(self._solver, reading.first_export, reading.coming_export)

    def begin(self) -> None:
        """Before each iteration."""
        thetis, options = self._thetis, self._solver.options
        interval = options.simulation_export_time
        if self._interval is None:
            self._first_export, afresh = self._coming() or 0, self._solver.exports_from_each_start
        else:
            thetis.export_initial_state, afresh = False, self._interval != interval
        if afresh:
            thetis.next_export_t = thetis.simulation_time + interval
        self._interval = interval
        if None not in (options.simulation_initial_date, options.simulation_end_date):
            span = options.simulation_end_date - options.simulation_initial_date
            options.simulation_end_time = span.total_seconds()

    def note_step(self) -> None:
        """An interval that changes under way holds from the next export on, as in Thetis."""
        self._interval = self._solver.options.simulation_export_time
