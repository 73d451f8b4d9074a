"""MIKE's .mesh: a header with the projection, nodes (number, x, y, z up, code), then cells."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.geometry.polygons import NO_CORNER

from ..frame import DEGREES, Labels
from ..glimpse import Glimpse
from ..levels import BedValues
from ..messages import NO_TRIANGLES, Caution, Unplaced, check_size, truncated
from ..projection import is_known
from ..text import NodeNumbers, TextLines, decode
from .boundaries import boundary_of
from .raw_mesh import RawMesh

_LAND = 1
_UNITS = {"1000": "m", "1001": "km", "1002": "mm", "1003": "ft", "1007": "cm", "1014": "US ft"}
# Older files lack the first two numbers: what z is, and its unit.
_HEADER = re.compile(
    r'^[ \t]*(?:\d+[ \t,;]+(?P<unit>\d+)[ \t,;]+)?(?P<nodes>\d+)[ \t,;]+"?(?P<system>[a-z].*)'
    r"(?=\n[\s,;]*\d+(?:[ \t,;]+[-+]?[\d.][^\s;]*?){3}[ \t,;]+-?\d+[ \t,;]*$)",
    re.MULTILINE | re.IGNORECASE,
)
_FIVE_NUMBERS = re.compile(r'([\s",;]*[-+]?\d+(?!\d)){5}')


def is_mike(glimpse: Glimpse) -> bool:
    return _HEADER.search(glimpse.text) is not None


def read_mike(path: Path, max_cells: int) -> RawMesh:
    header = _HEADER.search(Glimpse(path).text)
    assert header is not None
    check_size(max_cells, nodes=int(header["nodes"]))
    rows = TextLines(
        decode(path.read_bytes()), skip=header.string.count("\n", 0, header.start()) + 1
    )
    nodes = rows.table(rows.take(int(header["nodes"]), "nodes"), 5, float, "nodes")
    ((count, corners),) = rows.table(rows.take(1, "cells"), 2, int, "cells").tolist()
    if corners not in (3, 4) or not count:
        raise TransferError(NO_TRIANGLES)
    check_size(max_cells, cells=count)
    numbers = _corner_numbers(rows, rows.take(count, "cells"), corners)
    cells = np.full(numbers.shape, NO_CORNER)
    cells[numbers != 0] = NodeNumbers(nodes[:, 0])(numbers[numbers != 0])

    labels, remarks = _labels(header["system"].strip(' \t",;'))
    unit = header["unit"] or "1000"
    bed = BedValues(nodes[:, 3], "up", _UNITS.get(unit, f"MIKE unit {unit}"))
    raw = RawMesh(nodes[:, 1:3], cells, labels, bed)
    # An edge is land if either end is. Between two open codes it takes that of its far end.
    edges = boundary_of(raw)
    codes = np.nan_to_num(nodes[edges, 4]).clip(0, 2**31).astype(int)
    tags = np.where(codes.min(axis=1) > _LAND, codes[:, 1], _LAND)
    open_tags = tuple(np.setdiff1d(tags, [_LAND]).tolist())
    if lost := np.setdiff1d(nodes[:, 4], [0, _LAND, *open_tags]).tolist():
        remarks += (
            Caution(
                f"no boundary edge has the code {lost[0]:g} at both ends, so it opens nothing."
            ),
        )
    if uncoded := np.count_nonzero(codes.min(axis=1) == 0):
        remarks += (f"{uncoded:,} boundary edges have a node without a code, and are land.",)
    tagged = np.column_stack([edges, tags])
    return replace(raw, tagged=tagged, open_boundaries=open_tags, remarks=remarks)


def _corner_numbers(rows: TextLines, lines: range, corners: int) -> np.ndarray:
    """Among quadrilaterals, a triangle's fourth corner is 0, whether the file writes it or not."""
    numbers = np.zeros((len(lines), corners), int)
    numbers[:, :3] = rows.table(lines, 4, int, "cells")[:, 1:]
    if corners == 4:
        full = np.array([_FIVE_NUMBERS.match(rows.lines[row]) is not None for row in lines])
        numbers[full, 3] = rows.table(np.array(lines)[full].tolist(), 5, int, "cells")[:, 4]
        if full[:-1].all() and not full[-1] and not numbers[:-1, 3].all():  # others are padded
            raise truncated("in the cells")
    return numbers


def _labels(system: str) -> tuple[Labels, tuple[str, ...]]:
    if system.upper() == "LONG/LAT":
        return Labels(DEGREES), ()
    if system.upper() == "NON-UTM":
        return Labels("m"), ()
    if zone := re.fullmatch(r"UTM-(-?)(\d+)([NS]?)", system.upper()):
        south = zone[1] or zone[3] == "S"
        return Labels(crs=f"EPSG:{(32700 if south else 32600) + int(zone[2])}"), ()
    if "[" in system and is_known(system):
        return Labels(crs=system), ()
    return Labels(), (Unplaced(f"its projection, {system[:40]!r}, is unknown."),)
