"""SMS's 2dm: a card on each line, in any order. z is the height of the bed."""

from __future__ import annotations

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from ...errors import TransferError
from ...fem.polygons import padded
from ..depths.levels import Levels
from ..frame import Labels
from ..prj import beside
from ..probe import Probe
from ..refusals import NO_TRIANGLES, check_size, truncated
from ..rows import NodeNumbers, Rows
from ..text import decode
from .boundaries import with_open_nodes
from .raw_mesh import RawMesh

# The columns of each card's corners. Quadratic cells list a midside node after each.
_CORNERS = {"E3T": [1, 2, 3], "E4Q": [1, 2, 3, 4], "E6T": [1, 3, 5]}
_CORNERS |= {"E8Q": [1, 3, 5, 7], "E9Q": [1, 3, 5, 7]}
_CARD = re.compile(r'[\s"]*(\w*)[\s",;]*')


def is_sms(probe: Probe) -> bool:
    return re.search(r'(?im)^[ \t"]*(MESH2D[\s",;]*$|E(3T|4Q)[ \t,;]+\d)', probe.text) is not None


def read_sms(path: Path, max_cells: int) -> RawMesh:
    rows = Rows(decode(path.read_bytes()))
    cards = defaultdict(list)
    for row, line in enumerate(rows.lines):
        if card := _CARD.match(line):
            cards[card[1].upper()].append(row)
            rows.lines[row] = line[card.end() :]
    count = sum(len(cards[name]) for name in _CORNERS)
    if not count:
        raise TransferError(NO_TRIANGLES)
    if not cards["ND"]:
        raise truncated("before its nodes")
    check_size(max_cells, cells=count, nodes=len(cards["ND"]))
    nodes = rows.table(cards["ND"], 4, float, "nodes")
    index = NodeNumbers(nodes[:, 0])
    blocks = [
        index(rows.table(cards[name], corners[-1] + 1, int, f"{name} cells")[:, corners])
        for name, corners in _CORNERS.items()
        if cards[name]
    ]
    prj = beside(path)
    bed = Levels(nodes[:, 3], "up", prj.height_units)
    raw = RawMesh(
        nodes[:, 1:3], padded(blocks), Labels(prj.units, prj.crs), bed, remarks=prj.remarks
    )
    strings = _node_strings([rows.lines[row] for row in cards["NS"]])
    return with_open_nodes(raw, [index(each) for each in strings])


def _node_strings(lines: list[str]) -> list[np.ndarray]:
    """Each runs over any number of lines, to a negative node. Its name may follow that."""
    strings, nodes = [], []
    for line in lines:
        for word in re.findall(r"-?\d+", line):
            nodes.append(abs(int(word)))
            if word.startswith("-"):
                strings.append(np.array(nodes))
                nodes = []
                break
    if nodes:
        raise truncated("in a node string")
    return strings
