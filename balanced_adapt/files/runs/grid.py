"""A whole run as one CF file on a regular grid, written one state at a time."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.geometry import reference
from balanced_adapt.base.parallel import concatenated, everywhere, extremes, on_root_for_all
from balanced_adapt.base.pieces.listing import looked_up
from balanced_adapt.transfers.supermesh.tree import Tree

from . import netcdf, ugrid
from .folder import RunFolder
from .saved import SavedField

_LABELS = {f"velocity_{axis}": netcdf.velocity(axis) for axis in "xy"}
_LABELS["elevation"] = netcdf.ELEVATION


def grid_size(folder: RunFolder) -> int | None:
    """That of the grid which the folder holds, if it holds one."""
    if not folder.grid.exists():
        return None
    with netcdf.opening(folder.grid) as dataset:
        return max(dataset["x"].size, dataset["y"].size)


def write_grid(comm: MPI.Comm, folder: RunFolder, size: int) -> None:
    """Sample the exact fields at square cells, ``size`` of them along the longer side.

    Collective. Each rank samples its share of a state, and rank 0 writes.
    """
    paths = on_root_for_all(comm, folder.states)
    first = ugrid.load(paths[0], comm=comm)
    (low, high), crs = extremes(comm, first.mesh.vertices, 0), first.crs
    spacing = (high - low).max() / size
    counts = np.maximum(np.round((high - low) / spacing), 1).astype(int)
    x, y = (
        middle + spacing * (np.arange(count) - (count - 1) / 2)
        for middle, count in zip((low + high) / 2, counts, strict=True)
    )

    def write() -> None:
        with _creating(folder, x, y, crs) as dataset:
            for record, path in enumerate(paths):
                time, found = _sampled(comm, comm.bcast(path), x, y, 1e-9 * spacing)
                sampled = np.full((len(x) * len(y), len(_LABELS)), np.nan)
                sampled[found[:, 0].astype(int)] = found[:, 1:]
                dataset["time"][record] = time
                for name, values in zip(_LABELS, sampled.T, strict=True):
                    dataset[name][record] = values.reshape(len(y), len(x))

    def lead() -> None:
        try:
            write()
        finally:
            comm.bcast(None)

    def follow() -> None:
        while path := comm.bcast(None):
            with suppress(TransferError):  # rank 0 has it too, and ends the loop
                _sampled(comm, path, x, y, 1e-9 * spacing)

    everywhere(comm, follow if comm.rank else lead)


@contextmanager
def _creating(folder: RunFolder, x: np.ndarray, y: np.ndarray, crs: str | None) -> Iterator[Any]:
    with netcdf.creating(folder.grid, "An adaptive run on a regular grid", []) as dataset:
        mapping = netcdf.put_projection(dataset, crs)
        for axis, values in (("x", x), ("y", y)):
            netcdf.put(dataset, axis, [axis], values, axis=axis.upper(), **netcdf.coordinate(axis))
        for name, attributes in _LABELS.items():
            variable = dataset.createVariable(name, "f8", ("time", "y", "x"), fill_value=np.nan)
            variable.setncatts(attributes | mapping)
        yield dataset


def _sampled(
    comm: MPI.Comm, path: Path, x: np.ndarray, y: np.ndarray, tolerance: float
) -> tuple[float, np.ndarray]:
    """The time, and for rank 0 a row for each wet point: its index, and the values there."""
    state = ugrid.load(path, comm=comm)
    corners = looked_up(comm, state.mesh.triangles, state.mesh.vertices)
    low, high = extremes(MPI.COMM_SELF, corners, (0, 1))
    columns, rows = (
        np.flatnonzero((axis >= least - tolerance) & (axis <= greatest + tolerance))
        for axis, least, greatest in zip((x, y), low, high, strict=True)
    )

    def sample() -> np.ndarray:
        points = np.stack(np.meshgrid(x[columns], y[rows]), axis=-1).reshape(-1, 2)
        cells, places, distances = Tree(corners).nearest(points, points)
        values = [_evaluate(field, cells, places) for field in state.fields[:2]]
        found = np.column_stack([(len(x) * rows[:, None] + columns).ravel(), *values])
        return found[distances <= tolerance]

    return state.time, concatenated(comm, everywhere(comm, sample))


def _evaluate(field: SavedField, cells: np.ndarray, places: np.ndarray) -> np.ndarray:
    degree = reference.degree_of(len(field.nodes))
    basis = np.linalg.solve(reference.basis(degree, field.nodes), reference.basis(degree, places))
    return np.einsum("np,pnk->pk", basis, field.values[cells])
