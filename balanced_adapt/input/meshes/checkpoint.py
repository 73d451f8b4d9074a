"""Firedrake's CheckpointFile."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ...fem import checkpoint
from ..depths.levels import Levels
from ..frame import Labels
from ..probe import Probe
from .raw_mesh import RawMesh


def is_checkpoint(probe: Probe) -> bool:
    return probe.is_hdf5 and checkpoint.is_checkpoint(probe.path)


def read_checkpoint(path: Path, max_cells: int) -> RawMesh:
    stored = checkpoint.load(path)
    return RawMesh(
        stored.vertices,
        stored.cells,
        Labels(planar_by_custom=True),
        None if stored.depth is None else Levels(stored.depth, "down"),
        np.column_stack([stored.edges, stored.edge_tags]),
        cell_tags=stored.cell_tags,
        twins=stored.twins,
    )
