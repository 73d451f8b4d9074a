"""Gmsh 2.2 and 4.1, text or binary, and WAVEWATCH III's use of it."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby, islice
from pathlib import Path

import numpy as np

from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.geometry.polygons import padded
from balanced_adapt.base.geometry.sphere import is_round
from balanced_adapt.base.geometry.triangulation import UNTAGGED

from ..frame import Labels
from ..glimpse import Glimpse
from ..levels import BedValues
from ..messages import CURVED, NO_TRIANGLES, NOT_2D
from ..projection import fits_degrees
from ..text import NodeNumbers
from .boundaries import with_open_nodes, with_twins
from .gmsh_sections import PARAMETRIC, GmshFile, Section
from .raw_mesh import RawMesh

_NODES_OF_KIND = {15: 1, 1: 2, 2: 3, 3: 4}
_SOLIDS = 4, 5, 6, 7, 11, 12, 13, 14
_Block = tuple[np.ndarray, np.ndarray]
"""The node numbers of some elements of one kind, and the physical tag of each, or zero."""


def is_gmsh(glimpse: Glimpse) -> bool:
    return re.search(r"^\s*\$MeshFormat", glimpse.text, re.MULTILINE | re.IGNORECASE) is not None


def read_gmsh(path: Path, max_cells: int) -> RawMesh:
    file = GmshFile(path, max_cells)
    numbers, places = _nodes_4(file) if file.version == 4 else _nodes_2(file)
    if (numbers < 1).any():
        raise TransferError("numbers its nodes from below 1; renumber the mesh")
    index = NodeNumbers(numbers)
    blocks = {width: [np.empty((0, width + 1), int)] for width in _NODES_OF_KIND.values()}
    for nodes, tags in _elements_4(file) if file.version == 4 else _elements_2(file):
        blocks[nodes.shape[1]].append(np.column_stack([nodes, tags]))
    points, lines, *polygons = tables = [np.vstack(each) for each in blocks.values()]
    polygons = [each for each in polygons if len(each)]
    if not polygons:
        raise TransferError(NO_TRIANGLES)
    for table in tables:
        table[:, :-1] = index(table[:, :-1])

    cells = padded([each[:, :-1] for each in polygons])
    tags = np.concatenate([each[:, -1] for each in polygons])
    if len(np.unique(tags)) > 1 and file.version == 2:
        cells, tags = _once_each(cells, tags)
    tags[tags == 0] = UNTAGGED
    tagged = lines[lines[:, 2] != 0]
    raw = RawMesh(places[:, :2], cells, Labels(planar_by_custom=True), None, tagged, cell_tags=tags)
    if (pairs := _periodic_pairs(file)) is not None:
        raw = with_twins(raw, index(pairs))
    used = places[np.unique(cells[cells >= 0])]
    if not _has_relief(used, file.wavewatch):
        return raw
    if not file.wavewatch and (is_round(used) or not fits_degrees(used[:, :2])):
        return replace(raw, vertices=places)
    raw = replace(raw, labels=Labels(), bed=BedValues(places[:, 2], "down"))
    return with_open_nodes(raw, [points[:, 0]]) if len(points) and not len(tagged) else raw


def _nodes_2(file: GmshFile) -> tuple[np.ndarray, np.ndarray]:
    """Their numbers and their places."""
    section = file.section("Nodes")
    count = int(section.stream.readline())
    if file.binary:
        words = section.table(count, 7, "i4").astype("i4")  # a number, and three doubles
        numbers, places = words[:, 0], words[:, 1:].copy().view(float)
    else:
        table = section.table(count, 4, "f8")
        numbers, places = table[:, 0], table[:, 1:]
    section.require_end()
    return numbers, places


def _nodes_4(file: GmshFile) -> tuple[np.ndarray, np.ndarray]:
    section, numbers, places = file.section("Nodes"), [np.empty((0, 1), int)], [np.empty((0, 3))]
    blocks, total, *_ = section.take(4, file.size_type)
    for _ in range(blocks):
        *_, is_parametric = section.take(3, "i4")
        if is_parametric:
            raise TransferError(PARAMETRIC)
        (count,) = section.take(1, file.size_type)
        numbers.append(section.table(count, 1, file.size_type))
        places.append(section.table(count, 3, "f8"))
    section.require(sum(map(len, numbers)) == total)
    section.require_end()
    return np.vstack(numbers)[:, 0], np.vstack(places)


def _elements_2(file: GmshFile) -> Iterator[_Block]:
    """A row ends with the element's tags, of which the physical one is first, and its nodes."""
    section = file.section("Elements")
    left = int(section.stream.readline())
    runs = groupby(islice(section.stream, left), lambda line: line.split()[1:3])
    while left > 0:
        if file.binary:
            kind, count, tags = section.take(3, "i4")
            table = section.table(count, 1 + tags + _width(kind), "i4")
        else:  # there the kind and the number of tags follow each element's own number
            head, lines = next(runs, ([], iter([])))
            section.require(len(head) == 2)
            kind, tags = map(int, head)
            table = section.parsed(list(lines), 3 + tags + _width(kind), "i4")
        section.require(tags >= 0 and len(table) <= left)
        left, start = left - len(table), -_width(kind)
        yield table[:, start:], table[:, start - tags] if tags else np.zeros(len(table), int)
    section.require_end()


def _elements_4(file: GmshFile) -> Iterator[_Block]:
    """A line comes once for each of its tags, and a cell has only its first."""
    section, tags_of = file.section("Elements"), _entity_tags(file)
    for _ in range(section.take(4, file.size_type)[0]):
        _, entity, kind = section.take(3, "i4")
        (count,) = section.take(1, file.size_type)
        nodes = section.table(count, 1 + _width(kind), file.size_type)[:, 1:]
        dimension = min(_width(kind) - 1, 2)
        tags = tags_of.get((dimension, entity)) or [0]
        for tag in tags if dimension == 1 else tags[:1]:
            yield nodes, np.full(count, tag)
    section.require_end()


def _width(kind: int) -> int:
    if kind not in _NODES_OF_KIND:
        raise TransferError(NOT_2D if kind in _SOLIDS else CURVED)
    return _NODES_OF_KIND[kind]


def _entity_tags(file: GmshFile) -> dict[tuple[int, int], list[int]]:
    """The physical tags of each entity, by its dimension and number."""
    take, size_type, tags = file.section("Entities").take, file.size_type, {}
    for dimension, count in enumerate(take(4, size_type) if file.bodies["Entities"] else []):
        for _ in range(count):
            (entity,) = take(1, "i4")
            take(6 if dimension else 3, "f8")  # where it is
            physical = take(take(1, size_type)[0], "i4")
            tags[dimension, entity] = [abs(tag) for tag in physical]  # signs are orientations
            if dimension:
                take(take(1, size_type)[0], "i4")  # what bounds it
    return tags


def _periodic_pairs(file: GmshFile) -> np.ndarray | None:
    """The numbers of the nodes that $Periodic joins, or None if it joins no sides."""
    body = re.sub(rb"(?im)^Affine.*", b"", file.bodies["Periodic"])  # optional, in format 2.2
    take = Section("periodic sides", body, file.binary and file.version == 4).take
    if not (body and (links := take(1, file.size_type)[0])):
        return None
    numbers = []
    for _ in range(links):
        take(3, "i4")  # which entities
        if file.version == 4:
            take(take(1, file.size_type)[0], "f8")  # the map between them
        numbers += take(2 * take(1, file.size_type)[0], file.size_type)
    return np.array(numbers, int).reshape(-1, 2)


def _once_each(cells: np.ndarray, tags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Format 2.2 writes a cell again for each of its groups. It keeps the first group's tag."""
    order = np.lexsort(cells.T)
    again = ~np.diff(cells[order], axis=0).any(axis=1) & (np.diff(tags[order]) != 0)
    return np.delete(cells, order[1:][again], axis=0), np.delete(tags, order[1:][again])


def _has_relief(points: np.ndarray, wavewatch: bool) -> bool:
    """Whether z is a depth or a third coordinate, and not just a level."""
    z = points[:, 2]
    if wavewatch:
        return bool(z.any())
    if not np.isfinite(z).all():
        raise TransferError("has z coordinates that are not finite; set them to zero")
    return bool(np.ptp(z) > 1e-9 * np.ptp(points[:, :2], axis=0).max())
