"""Firedrake's CheckpointFile."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ...fem.checkpoint import holds_meshes, stored_mesh
from ..depths.levels import Levels
from ..frame import Labels
from ..probe import Probe
from .raw_mesh import RawMesh


def is_checkpoint(probe: Probe) -> bool:
    return probe.is_hdf5 and holds_meshes(probe.path)


def read_checkpoint(path: Path, max_cells: int) -> RawMesh:
    stored, depth = stored_mesh(path)
    return RawMesh(
        stored.vertices,
        stored.triangles,
        Labels(planar_by_custom=True),
        None if depth is None else Levels(depth, "down"),
        np.column_stack([stored.edges, stored.edge_tags]),
        cell_tags=stored.cell_tags,
        twins=stored.twins,
    )
