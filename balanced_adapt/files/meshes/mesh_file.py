"""From a file of any supported format to a checked mesh of triangles."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.geometry.polygons import split
from balanced_adapt.base.geometry.sphere import from_degrees, is_round, to_degrees
from balanced_adapt.base.geometry.triangulation import MAX_CELLS, UNTAGGED, Triangulation

from ..frame import DEGREES, Choices, Frame, Labels, choose_frame
from ..glimpse import Format, Glimpse, reader_for
from ..levels import BedValues
from ..messages import NOT_FLAT, Unplaced, check_size, reading
from ..projection import is_geographic
from .boundaries import with_open_boxes, with_tagged_coast
from .checkpoint import is_checkpoint, read_checkpoint
from .fort14 import is_fort14, read_fort14
from .fvcom import is_fvcom, read_fvcom
from .gmsh import is_gmsh, read_gmsh
from .joining import with_repeats_joined
from .mike import is_mike, read_mike
from .raw_mesh import (
    RawMesh,
    check_cells,
    check_coordinates,
    check_node_range,
    check_periods,
    without_unused_vertices,
)
from .selafin import is_selafin, read_selafin
from .sms import is_sms, read_sms
from .ugrid import is_netcdf, read_ugrid

MESH_FORMATS: list[Format[Callable[[Path, int], RawMesh]]] = [
    Format("Firedrake checkpoint", is_checkpoint, read_checkpoint),
    Format("FVCOM", is_fvcom, read_fvcom),
    Format("UGRID", is_netcdf, read_ugrid),
    Format("Selafin", is_selafin, read_selafin),
    Format("Gmsh", is_gmsh, read_gmsh),
    Format("SMS 2dm", is_sms, read_sms),
    Format("MIKE", is_mike, read_mike),
    Format("ADCIRC or SCHISM", is_fort14, read_fort14),
]


@dataclass(frozen=True)
class MeshFile:
    """A mesh, and what else its file says about it."""

    triangulation: Triangulation
    bed: BedValues | None  # at the vertices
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
        raw = read_raw_mesh(file, max_cells, may_be_sphere=bool(choices.radius))
        wants_planar = choices.planar or (choices.crs and not is_geographic(choices.crs))
        if raw.planar_vertices is not None and wants_planar:
            raw = replace(raw, vertices=raw.planar_vertices, labels=Labels("m"))
        check_coordinates(raw.vertices)
        depth = raw.bed and np.abs(raw.bed.known())
        frame, remarks = choose_frame(raw.vertices, depth, raw.labels, choices)
        box_tag = None
        if open_boxes:
            raw, box_tag = with_open_boxes(raw, open_boxes, frame.geographic)
        if frame.geographic:  # rounding may have taken a vertex past a pole
            raw = replace(raw, vertices=raw.vertices.clip((-np.inf, -90), (np.inf, 90)))
        place = partial(from_degrees, radius=choices.radius) if choices.radius else frame.to_plane
        joined = with_repeats_joined(raw, places := place(raw.vertices))
        places = places if joined is raw else place(joined.vertices)
        raw = with_tagged_coast(joined)
        mesh = _triangulated(raw, places, remarks)
        check_size(max_cells, cells=len(mesh.triangles))
        check_cells(mesh, raw.vertices, frame.geographic)
        check_periods(mesh)
    remarks[:0] = [x for x in raw.remarks if not (choices.crs and isinstance(x, Unplaced))]
    return MeshFile(mesh, raw.bed, raw.open_boundaries, box_tag, frame, remarks, raw.radiating)


def read_raw_mesh(path: Path, max_cells: int, may_be_sphere: bool = True) -> RawMesh:
    read = reader_for(Glimpse(path), MESH_FORMATS)
    if read is None:
        raise TransferError(
            f"does not start like a mesh of any of these formats: "
            f"{', '.join(each.name for each in MESH_FORMATS)}; unpack it, or export it in one"
        )
    raw = read(path, max_cells)
    check_node_range(raw)
    check_size(max_cells, cells=len(raw.cells))
    raw = without_unused_vertices(raw)
    if raw.vertices.shape[1] == 2:
        return raw
    if not (may_be_sphere and is_round(raw.vertices)):
        raise TransferError(NOT_FLAT)
    return replace(raw, vertices=to_degrees(raw.vertices), labels=Labels(DEGREES))


def _triangulated(raw: RawMesh, vertices: np.ndarray, remarks: list[str]) -> Triangulation:
    triangles, parents = split(vertices, raw.cells)
    pieces = np.bincount(parents)
    for name, count in (("quadrilaterals", (pieces == 2).sum()), ("polygons", (pieces > 2).sum())):
        if count:
            remarks.append(f"{count:,} {name} were split into triangles.")
    tags = np.full(len(parents), UNTAGGED) if raw.cell_tags is None else raw.cell_tags[parents]
    return Triangulation(vertices, triangles, tags, raw.tagged[:, :2], raw.tagged[:, 2], raw.twins)
