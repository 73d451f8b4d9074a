"""What a state file holds, as plain arrays. On several ranks, each has a share of the rows."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import numpy as np

from balanced_adapt.base.geometry.triangulation import Triangulation


@dataclass
class SavedField:
    name: str
    element: dict[str, Any]  # family, degree, variant and shape
    nodes: np.ndarray  # (nodes, 2), on the reference triangle
    values: np.ndarray  # (faces, nodes, components), for each level in turn
    at_vertices: Any = None  # (vertices, components), for viewers, for each layer in turn
    means: Any = None  # (faces, components), likewise
    vertical: dict[str, Any] | None = None  # family, degree and variant, on an extruded mesh
    labels: Any = field(default_factory=dict)  # attributes for viewers, or None to hide it

    @property
    def is_layered(self) -> bool:
        return self.vertical is not None and self.vertical["family"] != "Real"


@dataclass
class SavedState:
    mesh: Triangulation
    fields: list[SavedField]
    parameters: dict[str, float | SavedField]  # f and depth, where known
    time: float
    g: float
    open_boundaries: tuple[int, ...]
    strategy: str | None
    crs: str | None
    attributes: dict[str, Any] = field(default_factory=dict)
    heights: Any = None  # (faces, corners, interfaces), if the mesh is extruded
    start_date: datetime | None = None
    coordinates: SavedField | None = None  # if the cells are curved
    facing: int = 0  # on a sphere, as `Cells.facing`
    radius: float = 0.0  # likewise
    has_flow: bool = True  # whether the fields begin with a velocity and an elevation
