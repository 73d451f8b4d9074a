"""From a file of any supported format to a checked mesh of triangles."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...errors import TransferError
from ...geometry.polygons import split
from ...geometry.sphere import from_degrees
from ...geometry.triangulation import MAX_CELLS, UNTAGGED, Triangulation
from ..depths.levels import Levels
from ..frame import Choices, Frame, Labels, choose_frame
from ..probe import Probe, reader_for
from ..projection import is_geographic
from ..refusals import check_size, reading
from ..remarks import Unplaced
from .boundaries import with_open_boxes, with_tagged_coast
from .checks import (
    check_cells,
    check_finite,
    check_joined,
    check_node_range,
    check_periods,
    without_unused_vertices,
)
from .formats import MESH_FORMATS
from .raw_mesh import RawMesh


@dataclass(frozen=True)
class MeshFile:
    """A mesh, and what else its file says about it."""

    triangulation: Triangulation
    bed: Levels | None  # at the vertices
    open_boundaries: tuple[int, ...]  # the edge tags that the file or a box marks open
    box_tag: int | None
    frame: Frame
    remarks: list[str]
    radiating: tuple[int, ...] = ()


def read_mesh_file(
    path: str | os.PathLike[str],
    choices: Choices | None = None,
    max_cells: int = MAX_CELLS,
    open_boxes: Sequence[Sequence[float]] = (),
) -> MeshFile:
    choices = choices or Choices()
    with reading(path) as file:
        raw = read_raw_mesh(file, max_cells)
        wants_planar = choices.planar or (choices.crs and not is_geographic(choices.crs))
        if raw.planar_vertices is not None and wants_planar:
            raw = replace(raw, vertices=raw.planar_vertices, labels=Labels("m"))
        check_finite(raw.vertices)
        depth = raw.bed and np.abs(raw.bed.known())
        frame, remarks = choose_frame(raw.vertices, depth, raw.labels, choices)
        box_tag = None
        if open_boxes:
            raw, box_tag = with_open_boxes(raw, open_boxes, frame.geographic)
        raw = with_tagged_coast(raw)
        if choices.radius:
            check_joined(raw.vertices)
            mesh = _triangulated(raw, from_degrees(raw.vertices, choices.radius), remarks)
        else:
            mesh = _triangulated(raw, frame.to_plane(raw.vertices), remarks)
        check_size(max_cells, cells=len(mesh.triangles))
        check_cells(mesh, raw.vertices, frame.geographic)
        check_periods(mesh)
    remarks[:0] = [x for x in raw.remarks if not (choices.crs and isinstance(x, Unplaced))]
    return MeshFile(mesh, raw.bed, raw.open_boundaries, box_tag, frame, remarks, raw.radiating)


def read_raw_mesh(path: Path, max_cells: int) -> RawMesh:
    read = reader_for(Probe(path), MESH_FORMATS)
    if read is None:
        raise TransferError(
            f"does not start like a mesh of any of these formats: "
            f"{', '.join(each.name for each in MESH_FORMATS)}; unpack it, or export it in one"
        )
    raw = read(path, max_cells)
    check_node_range(raw)
    check_size(max_cells, cells=len(raw.cells))
    return without_unused_vertices(raw)


def _triangulated(raw: RawMesh, vertices: np.ndarray, remarks: list[str]) -> Triangulation:
    triangles, parents = split(vertices, raw.cells)
    pieces = np.bincount(parents)
    for name, count in (("quadrilaterals", (pieces == 2).sum()), ("polygons", (pieces > 2).sum())):
        if count:
            remarks.append(f"{count:,} {name} were split into triangles.")
    tags = np.full(len(parents), UNTAGGED) if raw.cell_tags is None else raw.cell_tags[parents]
    return Triangulation(vertices, triangles, tags, raw.tagged[:, :2], raw.tagged[:, 2], raw.twins)
