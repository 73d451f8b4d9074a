"""What each format's reader returns, and the checks that make it usable."""

from dataclasses import dataclass, field, replace

import numpy as np

from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.geometry.polygons import NO_CORNER
from balanced_adapt.base.geometry.triangulation import Triangulation, edge_keys, signed_areas

from ..frame import Labels
from ..levels import BedValues
from ..messages import NO_TRIANGLES, UNKNOWN_NODE

_STRAY_EDGE = "tags a line that is not an edge of any triangle; embed it in the mesh or remove it"


@dataclass(frozen=True)
class RawMesh:
    """A mesh as its file has it: not yet checked, projected or split, and with unused vertices."""

    vertices: np.ndarray  # with a third coordinate only on a sphere about the origin
    cells: np.ndarray  # polygons, padded with NO_CORNER
    labels: Labels = field(default_factory=Labels)
    bed: BedValues | None = None  # at the vertices
    tagged: np.ndarray = field(default_factory=lambda: np.empty((0, 3), int))  # two ends and a tag
    open_boundaries: tuple[int, ...] = ()
    radiating: tuple[int, ...] = ()  # those of them that only let waves out
    cell_tags: np.ndarray | None = None
    twins: np.ndarray | None = None
    planar_vertices: np.ndarray | None = None  # where a file has these as well as degrees
    remarks: tuple[str, ...] = ()


def check_node_range(raw: RawMesh) -> None:
    if not len(raw.cells):
        raise TransferError(NO_TRIANGLES)
    if raw.twins is not None and raw.twins.shape != raw.vertices.shape[:1]:
        raise TransferError(UNKNOWN_NODE)
    further = raw.cells[:, 3:]
    for nodes in (raw.cells[:, :3], further[further != NO_CORNER], raw.tagged[:, :2], raw.twins):
        if nodes is not None and ((nodes < 0) | (nodes >= len(raw.vertices))).any():
            raise TransferError(UNKNOWN_NODE)
    if raw.cells.shape[1] < 3 or (np.diff((further == NO_CORNER).astype(np.int8)) < 0).any():
        raise TransferError(UNKNOWN_NODE)
    for tags in (raw.tagged[:, 2], raw.cell_tags):
        if tags is not None and (np.abs(tags) >= 2**31).any():
            raise TransferError("has a tag of more than 31 bits; renumber the tags")


def first_number(cells: np.ndarray, stated: str, node_count: int, usual: int) -> float:
    """That of the first node: as `start_index` has it, or as the numbers show, or the usual one."""
    low, high = cells[:, :3].min(initial=np.inf), np.nanmax(cells, initial=0)
    fitting = [first for first in (usual, 1 - usual) if first <= low and high < node_count + first]
    if not stated:
        return [*fitting, usual][0]
    if fitting and float(stated) not in fitting and high - low == node_count - 1:
        raise TransferError(
            f"has start_index = {stated}, but counts its nodes from {fitting[0]}; correct that "
            "attribute"
        )
    return float(stated)


def without_unused_vertices(raw: RawMesh) -> RawMesh:
    used = np.bincount(raw.cells[raw.cells != NO_CORNER], minlength=len(raw.vertices)) > 0
    if not used[raw.tagged[:, :2]].all():
        raise TransferError(_STRAY_EDGE)
    new_index = np.append(np.cumsum(used) - 1, NO_CORNER)
    return replace(
        raw,
        vertices=raw.vertices[used],
        cells=new_index[raw.cells],
        tagged=np.column_stack([new_index[raw.tagged[:, :2]], raw.tagged[:, 2]]),
        twins=None if raw.twins is None else new_index[raw.twins][used],
        planar_vertices=None if raw.planar_vertices is None else raw.planar_vertices[used],
        bed=raw.bed and raw.bed._replace(values=raw.bed.values[used]),
    )


def check_coordinates(vertices: np.ndarray) -> None:
    if not (np.abs(vertices) < 1e15).all():
        raise TransferError("has coordinates that are missing or not finite; fill them in")


def check_cells(mesh: Triangulation, file_coordinates: np.ndarray, in_degrees: bool) -> None:
    """Refuse cells that do not tile a region. Messages give places as the file writes them."""

    def refuse_any(faulty: np.ndarray, fault: str) -> None:
        if len(faulty):
            x, y = file_coordinates[faulty[0, 0]]
            raise TransferError(f"has {fault} at ({x:.10g}, {y:.10g}); repair the mesh there")

    flat = are_flat(mesh.vertices[mesh.triangles])
    if mesh.vertices is not file_coordinates and mesh.vertices.shape[1] == 2:
        # A projection bends a flat cell into a sliver. Near a pole, though, a sound cell can have
        # all its corners on one parallel.
        polar = in_degrees & (np.abs(file_coordinates[mesh.triangles[:, 0], 1]) >= 85)
        flat |= are_flat(file_coordinates[mesh.triangles]) & ~polar
    refuse_any(mesh.triangles[flat], "a cell of zero area")

    sides = mesh.sides()
    keys = edge_keys(sides)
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
    tagged = edge_keys(mesh.edges)
    nearest = half_edges.take(np.searchsorted(half_edges, 2 * tagged), mode="clip") // 2
    if (nearest != tagged).any():
        raise TransferError(_STRAY_EDGE)


def check_periods(mesh: Triangulation) -> None:
    if mesh.twins is None:
        return
    shifts = abs(mesh.vertices - mesh.vertices[mesh.twins])
    rounding = 1e-9 * np.ptp(mesh.vertices, axis=0)
    is_shifted = shifts > rounding
    is_partial = is_shifted & (shifts.max(axis=0) - shifts > rounding)
    along_one_axis = is_shifted[is_shifted.sum(axis=1) == 1]
    if is_partial.any() or (is_shifted.any(axis=0) > along_one_axis.any(axis=0)).any():
        raise TransferError(
            "has periodic sides that are not one shift along x or y apart, in metres; turn the "
            "mesh so that they are, or take the periodic section out of the file"
        )
    _, uses = np.unique(edge_keys(mesh.twins[mesh.sides()]), return_counts=True)
    if (uses > 2).any() or not np.diff(np.sort(mesh.twins[mesh.triangles])).all():
        raise TransferError("has fewer than three cells across a period; refine the mesh")


def are_flat(corners: np.ndarray) -> np.ndarray:
    """Where the area is no more than the rounding of the coordinates could account for."""
    a, b, c = corners.swapaxes(0, 1)
    width = np.maximum(np.abs(b - a), np.abs(c - a)).max(axis=1)
    rounding = 4 * np.finfo(float).eps * (np.abs(a).max(axis=1) + width)
    return ~(np.abs(signed_areas(corners)) > rounding * width)
