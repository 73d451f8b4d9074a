"""Gmsh 2.2 and 4.1, text or binary: meshio reads the nodes and elements."""

from __future__ import annotations

import io
import re
from contextlib import redirect_stderr
from pathlib import Path
from tempfile import TemporaryFile
from typing import TYPE_CHECKING

import numpy as np

from ...errors import TransferError
from ...fem.triangulation import UNTAGGED, Triangulation
from ..refusals import NO_TRIANGLES, NOT_2D, NOT_FLAT, NOT_TRIANGLES, UNKNOWN_NODE
from ..text import decode
from .gmsh_sections import Sections
from .raw_mesh import RawMesh

if TYPE_CHECKING:
    from meshio import Mesh


def is_gmsh(start: bytes) -> bool:
    return re.search(r"^\s*\$MeshFormat", decode(start), re.MULTILINE | re.IGNORECASE) is not None


def read_gmsh(path: Path, max_cells: int) -> RawMesh:
    sections = Sections(path, max_cells)
    mesh = _parse(sections.geometry())
    _check_cell_types(mesh)
    sections.check_element_nodes([block.data.shape for block in mesh.cells])

    entity_tags = sections.entity_tags()
    triangles, cell_tags, edges = [], [], [np.empty((0, 3), dtype=int)]
    for index, block in enumerate(mesh.cells):
        # Each layer holds one tag for each element of the block, and zero for none.
        if sections.version == 4:
            entity = mesh.cell_data["gmsh:geometrical"][index][0]
            layers = [np.full(len(block), tag) for tag in entity_tags.get((block.dim, entity), [])]
        else:
            layers = mesh.cell_data.get("gmsh:physical", [])[index : index + 1]
        if block.type == "triangle":
            triangles.append(block.data)
            cell_tags.append(layers[0] if layers else np.zeros(len(block), dtype=int))
        elif block.type == "line":
            edges += [np.column_stack([block.data, tags])[tags != 0] for tags in layers]

    cells, tags = np.vstack(triangles).astype(int), np.concatenate(cell_tags).astype(int)
    tagged = np.vstack(edges)
    _check_flat(mesh.points[cells.ravel()] if np.ptp(mesh.points[:, 2]) else mesh.points)
    tags[tags == 0] = UNTAGGED
    planar = Triangulation(mesh.points[:, :2], cells, tags, tagged[:, :2], tagged[:, 2])
    return RawMesh(planar, in_degrees=False)


def _parse(content: bytes) -> Mesh:
    # Not meshio.read, which exits on a bad file. This one needs a real file, and prints warnings.
    from meshio.gmsh.main import read_buffer

    with TemporaryFile() as file, redirect_stderr(io.StringIO()):
        file.write(content)
        file.seek(0)
        try:
            return read_buffer(file)
        except IndexError as error:
            raise TransferError(UNKNOWN_NODE) from error


def _check_cell_types(mesh: Mesh) -> None:
    types = {block.type for block in mesh.cells}
    if any(block.dim == 3 for block in mesh.cells):
        raise TransferError(NOT_2D)
    if any(name.startswith("quad") for name in types):
        raise TransferError(NOT_TRIANGLES)
    if types - {"vertex", "line", "triangle"}:
        raise TransferError("has curved (second-order or higher) cells; mesh it with -order 1")
    if "triangle" not in types:
        raise TransferError(NO_TRIANGLES)


def _check_flat(points: np.ndarray) -> None:
    if not np.isfinite(points[:, 2]).all():
        raise TransferError("has z coordinates that are not finite; set them to zero")
    if np.ptp(points[:, 2]) > 1e-9 * np.ptp(points[:, :2], axis=0).max():
        raise TransferError(NOT_FLAT)
