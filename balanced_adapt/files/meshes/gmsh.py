"""Gmsh 2.2 and 4.1, text or binary, and WAVEWATCH III's use of it. meshio reads the arrays."""

from __future__ import annotations

import io
import re
from contextlib import redirect_stderr
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryFile
from typing import TYPE_CHECKING

import numpy as np

from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.geometry.polygons import padded
from balanced_adapt.base.geometry.sphere import is_round
from balanced_adapt.base.geometry.triangulation import UNTAGGED

from ..frame import Labels
from ..glimpse import Glimpse
from ..levels import BedValues
from ..messages import CURVED, NO_TRIANGLES, NOT_2D, UNKNOWN_NODE
from ..projection import fits_degrees
from .boundaries import with_open_nodes, with_twins
from .gmsh_sections import Sections
from .raw_mesh import RawMesh

if TYPE_CHECKING:
    from meshio import Mesh


def is_gmsh(glimpse: Glimpse) -> bool:
    return re.search(r"^\s*\$MeshFormat", glimpse.text, re.MULTILINE | re.IGNORECASE) is not None


def read_gmsh(path: Path, max_cells: int) -> RawMesh:
    sections = Sections(path, max_cells)
    mesh = _parse(sections.geometry())
    _check_cell_types(mesh)
    sections.check_element_nodes([block.data.shape for block in mesh.cells])

    entity_tags = sections.entity_tags()
    polygons, cell_tags, edges = [], [], [np.empty((0, 3), dtype=int)]
    for index, block in enumerate(mesh.cells):
        # Each layer holds one tag for each element of the block, and zero for none.
        if sections.version == 4:
            entity = mesh.cell_data["gmsh:geometrical"][index][0]
            layers = [np.full(len(block), tag) for tag in entity_tags.get((block.dim, entity), [])]
        else:
            layers = mesh.cell_data.get("gmsh:physical", [])[index : index + 1]
        if block.dim == 2:
            polygons.append(block.data)
            cell_tags.append(layers[0] if layers else np.zeros(len(block), dtype=int))
        elif block.type == "line":
            edges += [np.column_stack([block.data, tags])[tags != 0] for tags in layers]

    cells, tags = padded([x.astype(int) for x in polygons]), np.concatenate(cell_tags).astype(int)
    if len(np.unique(tags)) > 1 and sections.version == 2:
        cells, tags = _once_each(cells, tags)
    tags[tags == 0] = UNTAGGED
    raw = RawMesh(
        mesh.points[:, :2],
        cells,
        Labels(planar_by_custom=True),
        tagged=np.vstack(edges),
        cell_tags=tags,
    )
    if (pairs := sections.periodic_pairs()) is not None:
        raw = with_twins(raw, pairs)
    used = mesh.points[np.unique(cells[cells >= 0])]
    if not _has_relief(used, sections.wavewatch):
        return raw
    if not sections.wavewatch and (is_round(used) or not fits_degrees(used[:, :2])):
        return replace(raw, vertices=mesh.points)
    raw = replace(raw, labels=Labels(), bed=BedValues(mesh.points[:, 2], "down"))
    points = [block.data.ravel() for block in mesh.cells if block.type == "vertex"]
    return with_open_nodes(raw, [np.concatenate(points)]) if points and not len(raw.tagged) else raw


def _once_each(cells: np.ndarray, tags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Format 2.2 writes a cell again for each of its groups. It keeps the first group's tag."""
    order = np.lexsort(cells.T)
    again = ~np.diff(cells[order], axis=0).any(axis=1) & (np.diff(tags[order]) != 0)
    return np.delete(cells, order[1:][again], axis=0), np.delete(tags, order[1:][again])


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
    if types - {"vertex", "line", "triangle", "quad"}:
        raise TransferError(CURVED)
    if not types & {"triangle", "quad"}:
        raise TransferError(NO_TRIANGLES)


def _has_relief(points: np.ndarray, wavewatch: bool) -> bool:
    """Whether z is a depth or a third coordinate, and not just a level."""
    z = points[:, 2]
    if wavewatch:
        return bool(z.any())
    if not np.isfinite(z).all():
        raise TransferError("has z coordinates that are not finite; set them to zero")
    return bool(np.ptp(z) > 1e-9 * np.ptp(points[:, :2], axis=0).max())
