"""Firedrake's CheckpointFile."""

from pathlib import Path

import numpy as np

from balanced_adapt.base.fem.checkpoint import holds_meshes, stored_mesh

from ..frame import Labels
from ..glimpse import Glimpse
from ..levels import BedValues
from .raw_mesh import RawMesh


def is_checkpoint(glimpse: Glimpse) -> bool:
    return glimpse.is_hdf5 and holds_meshes(glimpse.path)


def read_checkpoint(path: Path, max_cells: int) -> RawMesh:
    stored, depth = stored_mesh(path)
    return RawMesh(
        stored.vertices,
        stored.triangles,
        Labels(planar_by_custom=True),
        None if depth is None else BedValues(depth, "down"),
        np.column_stack([stored.edges, stored.edge_tags]),
        cell_tags=stored.cell_tags,
        twins=stored.twins,
    )
