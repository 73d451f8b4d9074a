"""A state file or the statistics, as the maps that can be drawn of it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..runs import netcdf, ugrid
from .globe import on_map

FLOW = "elevation", "speed", "divergence"
MAXIMA = "elevation_max", "speed_max", "arrival_time"


@dataclass
class View:
    """Each of the ``values`` is at the nodes, but for the divergence, which is in each cell."""

    time: float
    vertices: np.ndarray
    triangles: np.ndarray
    values: dict[str, np.ndarray]
    labels: dict[str, str]
    cells: int
    in_degrees: bool = False

    @classmethod
    def of_state(cls, path: Path) -> View:
        with netcdf.opening(path) as dataset:
            at_nodes = (name for name in dataset.variables if name.endswith("_node"))
            view = cls._read(dataset, {name.removesuffix("_node"): name for name in at_nodes})
            if "velocity_x" in view.values:
                mesh, restart = ugrid.get_mesh(dataset), dataset["restart"]
                velocity = restart["field_0_nodes"][:], restart["field_0"][:]
                view.values["speed"] = np.hypot(*(view.values.pop(f"velocity_{x}") for x in "xy"))
                view.values["divergence"] = _divergence(mesh.vertices[mesh.triangles], *velocity)
                view.labels |= {"speed": "speed (m/s)", "divergence": "divergence (1/s)"}
        return view.on_map()

    @classmethod
    def of_statistics(cls, path: Path) -> View:
        with netcdf.opening(path) as dataset:
            view = cls._read(dataset, {x: x for x in MAXIMA if x in dataset.variables})
        return view.on_map()

    @classmethod
    def _read(cls, dataset: Any, names: dict[str, str]) -> View:
        vertices = np.column_stack([dataset[f"mesh_node_{axis}"][:] for axis in "xy"])
        triangles, time = dataset["mesh_face_nodes"][:], float(dataset["time"][0])
        values = {key: dataset[name][:].ravel() for key, name in names.items()}
        labels = {key: _label(dataset[name]) for key, name in names.items()}
        in_degrees = "sphere" in dataset.variables
        return cls(time, vertices, triangles, values, labels, len(triangles), in_degrees)

    def on_map(self) -> View:
        if not self.in_degrees:
            return self
        corners, nodes, cells = on_map(self.vertices, self.triangles)
        values = {
            key: each[cells if key == "divergence" else nodes.ravel()]
            for key, each in self.values.items()
        }
        triangles = np.arange(nodes.size).reshape(-1, 3)
        return replace(self, vertices=corners.reshape(-1, 2), triangles=triangles, values=values)

    @property
    def width(self) -> float:
        """Roughly, in m."""
        return np.ptp(self.vertices) * (1e5 if self.in_degrees else 1)


def _label(variable: Any) -> str:
    units = getattr(variable, "units", "")
    return f"{variable.long_name} ({units})" if units else variable.long_name


def _divergence(corners: np.ndarray, nodes: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """That of the linear fit to each cell's own values. Balanced flow has next to none."""
    slopes = np.linalg.pinv(nodes - nodes.mean(axis=0)) @ velocity[..., : corners.shape[2]]
    sides = corners[:, 1:] - corners[:, :1]
    return np.trace(np.linalg.solve(sides @ sides.mT, slopes @ sides.mT), axis1=1, axis2=2)
