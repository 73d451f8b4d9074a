"""Quantities as a person would write them."""

from __future__ import annotations

import numpy as np

_CLOCKS = (86400.0, "days"), (3600.0, "h"), (60.0, "min")


def clock(seconds: float) -> tuple[float, str]:
    """The length and name of the largest unit of time that fits twice."""
    return next((each for each in _CLOCKS if seconds >= 2 * each[0]), (1.0, "s"))


def duration(seconds: float) -> str:
    length, unit = clock(seconds)
    value = np.format_float_positional(seconds / length, 3, fractional=False, trim="-")
    return f"{value} {unit}"
