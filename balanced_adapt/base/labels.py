"""Quantities as a person would write them."""

from decimal import Decimal

_CLOCKS = (86400.0, "days"), (3600.0, "h"), (60.0, "min")


def clock(seconds: float) -> tuple[float, str]:
    """The length and name of the largest unit of time that fits twice."""
    return next((each for each in _CLOCKS if seconds >= 2 * each[0]), (1.0, "s"))


def duration(seconds: float) -> str:
    length, unit = clock(seconds)
    return f"{Decimal(f'{seconds / length:.3g}'):f} {unit}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def progress_line(done: int, total: int, status: str) -> str:
    return f"[{'#' * (20 * done // total):20}] {done}/{total}: {status}"
