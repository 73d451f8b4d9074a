"""What each format's reader returns: depths that can be read for a part of the world."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np


class DepthSource(Protocol):
    crs: str | None  # of its coordinates, if the file says
    in_metres: bool  # whether they are known to be, though not in which projection
    positive: str  # the way that its values were taken to be
    remarks: list[str]

    def extent(self) -> np.ndarray:
        """The lowest and the highest corner."""

    def within(self, window: np.ndarray, in_degrees: bool) -> Soundings:
        """At least the depths between these two corners. Longitudes count modulo 360."""


@dataclass
class Soundings:
    """Depths in metres, positive down and all finite, at points in the file's coordinates."""

    points: np.ndarray
    depths: np.ndarray
    positive: str
    crs: str | None = None
    in_metres: bool = False
    remarks: list[str] = field(default_factory=list)
    triangles: np.ndarray | None = None  # if the file says how they are joined

    def extent(self) -> np.ndarray:
        return np.array([self.points.min(axis=0), self.points.max(axis=0)])

    def within(self, window: np.ndarray, in_degrees: bool) -> Soundings:
        return self

    def only(self, kept: np.ndarray) -> Soundings:
        if kept.all():
            return self
        triangles = self.triangles
        if triangles is not None:
            triangles = (np.cumsum(kept) - 1)[triangles[kept[triangles].all(axis=1)]]
        return replace(
            self, points=self.points[kept], depths=self.depths[kept], triangles=triangles
        )


def bin_sums(bins: np.ndarray, points: np.ndarray, depths: np.ndarray, count: int) -> np.ndarray:
    """For each bin, the number of its points, and the sums of their coordinates and depths."""
    return np.array([np.bincount(bins, each, count) for each in (None, *points.T, depths)], float)


def bin_means(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the mean depth of each bin that has any points."""
    counts, *totals = sums[:, sums[0] > 0]
    means = (totals / counts).T
    return means[:, :-1], means[:, -1]
