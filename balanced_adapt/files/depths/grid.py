"""Depths on a regular grid, of any size. Only a window is read, and a strip at a time."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field

import numpy as np

from balanced_adapt.base.errors import TransferError

from ..levels import BedValues, DepthChoices, check_feet
from ..projection import height_unit
from .soundings import Soundings, bin_means

Read = Callable[[slice, slice], np.ndarray]
"""Gives these rows and columns, with NaN for no data. The rows never go back."""

_MOST_POINTS = 2_000_000
_STRIP = 2_000_000
_MARGIN = 2
_LONGEST_AXIS = 10**7


def check_axes(*lengths: int) -> None:
    """Refuse what a file claims, before its axes are built."""
    if max(lengths) > _LONGEST_AXIS:
        raise TransferError(f"has an axis of over {_LONGEST_AXIS:,} points; cut out a region")


@dataclass
class Grid:
    x: np.ndarray
    y: np.ndarray
    crs: str | None
    opening: Callable[[], AbstractContextManager[Read]]
    positive: str
    units: str
    choices: DepthChoices
    in_metres: bool = False
    remarks: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        for axis in (self.x, self.y):
            steps = np.diff(axis)
            if not len(steps) or not (np.isfinite(axis).all() and (steps * steps[0] > 0).all()):
                raise TransferError("has axes that are too short or out of order; export it again")
        self.units = self.units or height_unit(self.crs)
        check_feet(self.crs, 1.0, self.units, self.choices)

    def extent(self) -> np.ndarray:
        return np.sort([self.x[[0, -1]], self.y[[0, -1]]]).T

    def within(self, window: np.ndarray, in_degrees: bool) -> Soundings:
        """Where there would be too many points, each is the mean of a square of them."""
        (rows,) = _runs(self.y, window[:, 1], wraps=False) or [slice(0, 0)]
        runs = _runs(self.x, window[:, 0], wraps=in_degrees)
        width = sum(run.stop - run.start for run in runs)
        side = int(np.ceil(np.sqrt(max(width * (rows.stop - rows.start), 1) / _MOST_POINTS)))
        found = [np.empty((0, 3))]
        with self.opening() as read:
            for strip in _strips(rows, side * max(_STRIP // (side * width or 1), 1)):
                for run in runs:
                    levels = BedValues(read(strip, run), self.positive, self.units)
                    depths = levels.depths(self.choices)
                    if side > 1:
                        depths = np.maximum(depths, self.choices.highest_land)
                    found.append(_means(self.x[run], self.y[strip], depths, side))
        table = np.vstack(found)
        return Soundings(table[:, :2], table[:, 2], self.positive)


DepthSource = Grid | Soundings
"""What each format's reader returns. The members that both have mean the same."""


def _runs(axis: np.ndarray, bounds: np.ndarray, wraps: bool) -> list[slice]:
    """The stretches of an axis in a range. A range across a seam of longitude has two."""
    low, high = bounds
    margin = _MARGIN * np.abs(np.diff(axis)).max()
    beyond = axis - low + margin
    beyond = beyond % 360 if wraps else beyond
    chosen = (beyond >= 0) & (beyond <= high - low + 2 * margin)
    ends = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).tolist()
    return [slice(*pair) for pair in zip(ends[::2], ends[1::2], strict=True)]


def _strips(rows: slice, height: int) -> Iterator[slice]:
    for start in range(rows.start, rows.stop, height):
        yield slice(start, min(start + height, rows.stop))


def _means(x: np.ndarray, y: np.ndarray, depths: np.ndarray, side: int) -> np.ndarray:
    """The centre and the mean depth of the known values in each square."""
    known = np.isfinite(depths)
    if side == 1:
        row, column = np.nonzero(known)
        return np.column_stack([x[column], y[row], depths[known]])
    starts = np.arange(0, len(y), side), np.arange(0, len(x), side)

    def sums(values: np.ndarray) -> np.ndarray:
        by_rows = np.add.reduceat(values, starts[1], axis=1, dtype=float)
        return np.add.reduceat(by_rows, starts[0], axis=0).ravel()

    columns = known, known * x, known * y[:, None], np.nan_to_num(depths)
    return np.column_stack(bin_means(np.array([sums(each) for each in columns])))
