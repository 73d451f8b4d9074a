"""What each format's reader returns."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..depths.levels import Levels
from ..frame import Labels


@dataclass(frozen=True)
class RawMesh:
    """A mesh as its file has it: not yet checked, projected or split, and with unused vertices."""

    vertices: np.ndarray  # with a third coordinate only on a sphere about the origin
    cells: np.ndarray  # polygons, padded with NO_CORNER
    labels: Labels = field(default_factory=Labels)
    bed: Levels | None = None  # at the vertices
    tagged: np.ndarray = field(default_factory=lambda: np.empty((0, 3), int))  # two ends and a tag
    open_boundaries: tuple[int, ...] = ()
    radiating: tuple[int, ...] = ()  # those of them that only let waves out
    cell_tags: np.ndarray | None = None
    twins: np.ndarray | None = None
    planar_vertices: np.ndarray | None = None  # where a file has these as well as degrees
    remarks: tuple[str, ...] = ()
