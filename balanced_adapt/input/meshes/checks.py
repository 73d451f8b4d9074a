"""What makes a triangulation usable, whichever format it came in."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...errors import TransferError
from ...fem.triangulation import Triangulation
from ..refusals import NO_TRIANGLES, UNKNOWN_NODE
from .raw_mesh import RawMesh

_STRAY_EDGE = "tags a line that is not an edge of any triangle; embed it in the mesh or remove it"


def check_node_range(mesh: Triangulation) -> None:
    if not len(mesh.triangles):
        raise TransferError(NO_TRIANGLES)
    if mesh.twins is not None and mesh.twins.shape != mesh.vertices.shape[:1]:
        raise TransferError(UNKNOWN_NODE)
    for nodes in (mesh.triangles, mesh.edges, mesh.twins):
        if nodes is not None and ((nodes < 0) | (nodes >= len(mesh.vertices))).any():
            raise TransferError(UNKNOWN_NODE)


def without_unused_vertices(raw: RawMesh) -> RawMesh:
    mesh = raw.triangulation
    used = np.bincount(mesh.triangles.ravel(), minlength=len(mesh.vertices)) > 0
    if not used[mesh.edges].all():
        raise TransferError(_STRAY_EDGE)
    new_index = np.cumsum(used) - 1
    mesh = replace(
        mesh,
        vertices=mesh.vertices[used],
        triangles=new_index[mesh.triangles],
        edges=new_index[mesh.edges],
        twins=None if mesh.twins is None else new_index[mesh.twins][used],
    )
    return replace(raw, triangulation=mesh, depth=None if raw.depth is None else raw.depth[used])


def check_finite(raw: RawMesh) -> None:
    for name, values in (("coordinates", raw.triangulation.vertices), ("depths", raw.depth)):
        if values is not None and not np.isfinite(values).all():
            raise TransferError(f"has {name} that are missing or not finite; fill them in")


def check_cells(mesh: Triangulation, file_coordinates: np.ndarray) -> None:
    """Refuse cells that do not tile a region. Messages give places as the file writes them."""

    def refuse_any(faulty: np.ndarray, fault: str) -> None:
        if len(faulty):
            x, y = file_coordinates[faulty[0, 0]]
            raise TransferError(f"has {fault} at ({x:.10g}, {y:.10g}); repair the mesh there")

    flat = _flat_cells(mesh)
    if mesh.vertices is not file_coordinates:
        # A projection bends a flat cell into a sliver. Near a pole, though, a sound cell can have
        # all its corners on one parallel.
        away_from_poles = np.abs(file_coordinates[mesh.triangles[:, 0], 1]) < 85
        flat |= _flat_cells(replace(mesh, vertices=file_coordinates)) & away_from_poles
    refuse_any(mesh.triangles[flat], "a cell of zero area")

    sides = mesh.sides()
    keys = mesh.edge_keys(sides)
    cell_on_left = (sides[:, 0] < sides[:, 1]) == np.repeat(mesh.signed_areas() > 0, 3)
    # All three faults put two cells on one side of an edge, so one sort clears a sound mesh.
    half_edges = np.sort(2 * keys + cell_on_left)
    crowded = half_edges[1:][np.diff(half_edges) == 0] // 2
    if len(crowded):
        cells, copies = np.unique(np.sort(mesh.triangles), axis=0, return_counts=True)
        refuse_any(cells[copies > 1], "a duplicate cell")
        _, first, uses = np.unique(keys, return_index=True, return_counts=True)
        refuse_any(sides[first[uses > 2]], "an edge shared by three or more cells")
        refuse_any(sides[keys == crowded[0]], "cells that fold over each other")
    tagged = mesh.edge_keys(mesh.edges)
    nearest = half_edges.take(np.searchsorted(half_edges, 2 * tagged), mode="clip") // 2
    if (nearest != tagged).any():
        raise TransferError(_STRAY_EDGE)


def _flat_cells(mesh: Triangulation) -> np.ndarray:
    """Where the area is no more than the rounding of the coordinates could account for."""
    a, b, c = mesh.vertices[mesh.triangles.T]
    width = np.maximum(np.abs(b - a), np.abs(c - a)).max(axis=1)
    rounding = 4 * np.finfo(float).eps * (np.abs(a).max(axis=1) + width)
    return ~(np.abs(mesh.signed_areas()) > rounding * width)
