"""ADCIRC's fort.14 and SCHISM's hgrid.gr3 and hgrid.ll, which share a layout.

After a title come the numbers of cells and nodes, the nodes (number, x, y, depth), the cells
(number, 3 or 4, the nodes) and, optionally, the open and then the land boundaries.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from netCDF4 import Dataset

from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.geometry.polygons import NO_CORNER
from balanced_adapt.base.geometry.triangulation import edge_keys
from balanced_adapt.base.labels import counted

from ..frame import DEGREES, Labels
from ..glimpse import Glimpse
from ..levels import BedValues
from ..messages import NO_TRIANGLES, UNKNOWN_NODE, Caution, check_size
from ..projection import is_known
from ..text import NodeNumbers, TextLines, decode
from .boundaries import LAND_TAG, with_open_paths, with_twins
from .raw_mesh import RawMesh

# Two counts alone on a line, above a node or the end. Their place is not fixed, since the title
# may be blank, missing or itself a number.
_COUNTS = re.compile(
    r"^[ \t]*(\d+)[ \t,;]+(\d+)(?![ \t,;]*[-+]?[\d.]).*"
    r"(?=\n[\s,;]*\d+(?:[ \t,;]+[-+]?(?:[\d.][^\s,;]*|nan|inf\w*)){2}|\s*\Z)",
    re.MULTILINE | re.IGNORECASE,
)
_LAND = "land boundaries"
_KIND = re.compile(r'[\s"]*\d+[\s",;]+(\d+)(?![\d.])')  # SCHISM may have a comment in its place
PAIRED = 4, 24, 5, 25, 64, 94
"""The types that list a node on each of two faces."""

_WALLS = 0, 10, 20, 1, 11, 21
_FIRST_RIVER, _RADIATING, _PERIODIC = 2001, 1005, 1006
_KINDS = {
    _FIRST_RIVER: ("river", (2, 12, 22, 32, 52)),
    1001: ("overflow barrier", (3, 13, 23)),
    1002: ("weir", (4, 24)),
    1003: ("culverted weir", (5, 25)),
    1004: ("vertical step", (64,)),
    _RADIATING: ("radiating side", (30, 40, 41)),
    _PERIODIC: ("periodic side", (94,)),
    1007: ("unknown side", ()),
}


class Segment(NamedTuple):
    kind: int  # ADCIRC's IBTYPE
    faces: Sequence[np.ndarray]  # the indices of the nodes along each


def is_fort14(glimpse: Glimpse) -> bool:
    return _COUNTS.search(glimpse.text) is not None


def could_be_whole(glimpse: Glimpse) -> bool:
    """A table's row with a missing value looks like the counts, but the rest then does not fit."""
    counts = _COUNTS.search(glimpse.text)
    if counts is None or 8 * (int(counts[1]) + int(counts[2])) > glimpse.path.stat().st_size:
        return False
    before = re.findall(
        r"(?m)^[\s,;]*[-+]?[\d.]+[ \t,;]+[-+]?[\d.]", glimpse.text[: counts.start()]
    )
    first_node = re.match(r"[\s,;]*\d+(?:[ \t,;]+[^\s,;]+){3}", glimpse.text[counts.end() :])
    return len(before) < 2 and first_node is not None


def read_fort14(path: Path, max_cells: int) -> RawMesh:
    counts = _COUNTS.search(Glimpse(path).text)
    if counts is None or not int(counts[1]) or not int(counts[2]):
        raise TransferError(NO_TRIANGLES)
    check_size(max_cells, cells=int(counts[1]), nodes=int(counts[2]))
    title = counts.string[: counts.start()]
    rows = TextLines(decode(path.read_bytes()), skip=title.count("\n") + 1)
    nodes = rows.table(rows.take(int(counts[2]), "nodes"), 4, float, "nodes")
    index = NodeNumbers(nodes[:, 0])
    cells = _cells(rows, rows.take(int(counts[1]), "cells"), index)
    paths = [index(each.faces[0]) for each in _segments(rows, "open boundaries")]
    passages = [
        Segment(kind, [*map(index, faces)])
        for kind, faces in _segments(rows, _LAND)
        if kind not in _WALLS
    ]

    says_degrees = path.suffix.lower() == ".ll" or "epsg:4326" in title.lower()
    code = re.search(r"epsg:\d+", title.lower())
    labels = Labels(
        DEGREES if says_degrees else "", code[0].upper() if code and is_known(code[0]) else None
    )
    raw = RawMesh(nodes[:, 1:3], cells, labels, BedValues(nodes[:, 3], "down"))
    return with_passages(with_open_paths(raw, paths), passages)


def _cells(rows: TextLines, lines: range, index: NodeNumbers) -> np.ndarray:
    table = rows.table(lines, 5, int, "cells")
    if len(odd := np.flatnonzero((table[:, 1] != 3) & (table[:, 1] != 4))):
        raise rows.fault(lines[odd[0]], "a number and then 3 or 4", "cells")
    cells, quads = index(table[:, 2:]), np.flatnonzero(table[:, 1] == 4)
    if len(quads):
        cells = np.column_stack([cells, np.full(len(cells), NO_CORNER)])
        cells[quads, 3] = index(rows.table((quads + lines.start).tolist(), 6, int, "cells")[:, 5])
    return cells


def _segments(rows: TextLines, section: str) -> list[Segment]:
    if rows.at_end():
        return []
    (count,) = rows.integers(1, section)
    if count or not rows.at_end():
        rows.integers(1, section)  # the total of their nodes
    found = []
    for _ in range(count):
        (length,) = rows.integers(1, section)
        stated = _KIND.match(rows.lines[rows.position - 1])
        kind = int(stated[1]) if stated and section == _LAND else 0
        if kind in PAIRED:
            faces = [*rows.table(rows.take(length, section), 2, int, section).T]
        else:
            faces = [np.array(rows.integers(length, section), dtype=int)]
        found.append(Segment(kind, faces))
    return found


def with_passages(raw: RawMesh, segments: Sequence[Segment]) -> RawMesh:
    """Each kind gets a tag, and each river its own. Those that need a given flow are walls."""
    tagged, keys = raw.tagged.copy(), edge_keys(raw.tagged[:, :2])
    found: dict[str, list[int]] = defaultdict(list)
    pairs = [np.empty((0, 2), int)]
    for kind, faces in segments:
        # A hundred more means that the water brings salt or heat.
        tag = next((tag for tag, (_, kinds) in _KINDS.items() if kind % 100 in kinds), 1007)
        name = _KINDS[tag][0]
        tag += len(found[name]) * (tag == _FIRST_RIVER)
        found[name].append(tag)
        if tag == _PERIODIC and len(faces) == 2:
            pairs.append(np.column_stack(faces))
        for nodes in faces:
            along = np.isin(keys, edge_keys(np.column_stack([nodes[:-1], nodes[1:]])))
            tagged[along & (tagged[:, 2] == LAND_TAG), 2] = tag
    raw = replace(raw, tagged=tagged)
    if found.pop(_KINDS[_PERIODIC][0], None):
        raw = with_twins(raw, np.vstack(pairs))
    if found.pop(_KINDS[_RADIATING][0], None) and _RADIATING in tagged[:, 2]:
        opened = *raw.open_boundaries, _RADIATING
        raw = replace(raw, open_boundaries=opened, radiating=(_RADIATING,))
    if not found:
        return raw
    caution = Caution(
        f"its land boundaries include {', '.join(_listed(*each) for each in found.items())}. Water "
        "passes these in ADCIRC. Here they are walls, unless you open them by their tags."
    )
    return replace(raw, remarks=(*raw.remarks, caution))


def _listed(name: str, tags: list[int]) -> str:
    which = f"tag {tags[0]}" if tags[0] == tags[-1] else f"tags {tags[0]} to {tags[-1]}"
    return f"{counted(len(tags), name)} ({which})"


def with_netcdf_boundaries(raw: RawMesh, dataset: Dataset) -> RawMesh:
    """The second face of a weir is in `ibconn`. ADCIRC writes none for its other pairs."""

    def paths(counts: str, nodes: str) -> list[np.ndarray]:
        """The nodes stand end to end, or in older files in a table."""
        if not {counts, nodes} <= set(dataset.variables):
            return []
        if dataset[nodes].size > 1000 * len(raw.vertices) or dataset[counts].size > len(
            raw.vertices
        ):
            raise TransferError(UNKNOWN_NODE)
        lengths, table = (np.ma.filled(dataset[x][:], 0).astype(int) for x in (counts, nodes))
        if table.ndim == 1:
            return np.split(table - 1, np.cumsum(lengths))[:-1]
        by_rows = dataset[nodes].dimensions[0] == dataset[counts].dimensions[0]
        return [row[:n] - 1 for row, n in zip(table if by_rows else table.T, lengths, strict=True)]

    fronts, backs = paths("nvell", "nbvv"), paths("nvell", "ibconn")
    kinds: Any = (
        np.ma.filled(dataset["ibtype"][: len(fronts)], 0) if "ibtype" in dataset.variables else []
    )
    segments = [
        Segment(kind, [fronts[i], *backs[i : i + (kind in PAIRED)]])
        for i, kind in enumerate(map(int, kinds))
        if kind not in _WALLS
    ]
    return with_passages(with_open_paths(raw, paths("nvdll", "nbdv")), segments)
