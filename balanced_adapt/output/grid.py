"""A whole run as one CF file on a regular grid. Works on one rank, one state at a time."""

from __future__ import annotations

import numpy as np

from ..geometry import reference
from ..supermesh.tree import Tree
from . import netcdf, ugrid
from .folder import RunFolder
from .ugrid import SavedField


def grid_size(folder: RunFolder) -> int | None:
    """That of the grid which the folder holds, if it holds one."""
    if not folder.grid.exists():
        return None
    with netcdf.opening(folder.grid) as dataset:
        return max(dataset["x"].size, dataset["y"].size)


def write_grid(folder: RunFolder, size: int) -> None:
    """Sample the exact fields at square cells, ``size`` of them along the longer side."""
    paths = folder.states()
    first = ugrid.load(paths[0])
    low, high = first.mesh.vertices.min(axis=0), first.mesh.vertices.max(axis=0)
    spacing = (high - low).max() / size
    counts = np.maximum(np.round((high - low) / spacing), 1).astype(int)
    x, y = (
        middle + spacing * (np.arange(count) - (count - 1) / 2)
        for middle, count in zip((low + high) / 2, counts, strict=True)
    )
    points = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    labels = {f"velocity_{axis}": netcdf.velocity(axis) for axis in "xy"}
    labels["elevation"] = netcdf.ELEVATION

    with netcdf.creating(folder.grid, "An adaptive run on a regular grid", []) as dataset:
        mapping = netcdf.put_projection(dataset, first.crs)
        for axis, values in (("x", x), ("y", y)):
            netcdf.put(dataset, axis, [axis], values, axis=axis.upper(), **netcdf.coordinate(axis))
        for name, attributes in labels.items():
            variable = dataset.createVariable(name, "f8", ("time", "y", "x"), fill_value=np.nan)
            variable.setncatts(attributes | mapping)
        for record, path in enumerate(paths):
            state = ugrid.load(path)
            tree = Tree(state.mesh.vertices[state.mesh.triangles])
            cells, places, distances = tree.nearest(points, points)
            sampled = np.hstack([_evaluate(field, cells, places) for field in state.fields[:2]])
            sampled[distances > 1e-9 * spacing] = np.nan
            dataset["time"][record] = state.time
            for name, values in zip(labels, sampled.T, strict=True):
                dataset[name][record] = values.reshape(len(y), len(x))


def _evaluate(field: SavedField, cells: np.ndarray, places: np.ndarray) -> np.ndarray:
    degree = reference.degree_of(len(field.nodes))
    basis = np.linalg.solve(reference.basis(degree, field.nodes), reference.basis(degree, places))
    return np.einsum("np,pnk->pk", basis, field.values[cells])
