"""SMS's 2dm: a card on each line, in any order. z is the height of the bed."""

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.geometry.polygons import padded

from ..frame import Labels
from ..glimpse import Glimpse
from ..levels import BedValues
from ..messages import NO_TRIANGLES, check_size, truncated
from ..prj import beside
from ..text import NodeNumbers, TextLines, decode
from .boundaries import with_open_nodes
from .raw_mesh import RawMesh

# The columns of each card's corners. Quadratic cells list a midside node after each.
_CORNERS = {"E3T": [1, 2, 3], "E4Q": [1, 2, 3, 4], "E6T": [1, 3, 5]}
_CORNERS |= {"E8Q": [1, 3, 5, 7], "E9Q": [1, 3, 5, 7]}
_CARD = re.compile(r'[\s"]*(\w*)[\s",;]*')
_LABEL = re.compile(r'[\s",;]*(\d*)(.*)')
_WALL = re.compile(r"(?<![a-z])(main|is)?land(?![a-z])|coast|shoreline|wall|closed", re.IGNORECASE)
_MOST_TOLD = 12
# Not MESH2D with words after it, which may be the title of a mesh in another format.
_TELLTALE = re.compile(
    rf'^[ \t"]*(MESH2D[-+.\d \t",;]*$|(ND|{"|".join(_CORNERS)})"?([ \t,;]+[-+]?[\d.]+){{3}})',
    re.MULTILINE | re.IGNORECASE,
)


def is_sms(glimpse: Glimpse) -> bool:
    return _TELLTALE.search(glimpse.text) is not None


def read_sms(path: Path, max_cells: int) -> RawMesh:
    rows = TextLines(decode(path.read_bytes()))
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
    bed = BedValues(nodes[:, 3], "up", prj.height_units)
    raw = RawMesh(
        nodes[:, 1:3], padded(blocks), Labels(prj.units, prj.crs), bed, remarks=prj.remarks
    )
    strings, names = _node_strings(
        *([rows.lines[row] for row in cards[x]] for x in ("NS", "BD", "BCS"))
    )
    return _with_strings(raw, [index(each) for each in strings], names)


def _with_strings(raw: RawMesh, strings: list[np.ndarray], names: list[str]) -> RawMesh:
    walls = [tag for tag, name in enumerate(names, 1) if _WALL.search(name)]
    raw = with_open_nodes(raw, strings, walls)

    def fate(tag: int) -> str:
        if tag not in raw.tagged[:, 2]:
            return "is on no boundary edge, and is left out"
        return "is open" if tag in raw.open_boundaries else "is a wall"

    if not names:
        return raw
    told = [
        f"{tag} ({name}) {fate(tag)}" if name else f"{tag} {fate(tag)}"
        for tag, name in enumerate(names[:_MOST_TOLD], 1)
    ]
    if len(names) > _MOST_TOLD:
        told.append("and so on")
    return replace(raw, remarks=(*raw.remarks, f"node string {'; '.join(told)}."))


def _node_strings(
    lines: list[str], kinds: list[str], assignments: list[str]
) -> tuple[list[np.ndarray], list[str]]:
    """Each runs over any number of lines, to a negative node. Also gives their names.

    A name may follow that node. Or `BD` cards name kinds, and `BCS` cards give one to a string.
    """
    kind_names = {x[2]: x[1] for line in kinds if (x := re.search(r'"(.*?)"\s+(\d+)', line))}
    named = {x[0]: kind_names.get(x[1], "") for x in map(str.split, assignments) if len(x) > 1}
    strings, names, nodes = [], [], []
    for line in lines:
        for word in re.finditer(r"-?\d+", line):
            nodes.append(abs(int(word[0])))
            if word[0].startswith("-"):
                strings.append(np.array(nodes))
                number, name = _LABEL.match(line[word.end() :]).groups()  # type: ignore[union-attr]
                names.append(name.strip(' \t",;') or named.get(number or str(len(strings)), ""))
                nodes = []
                break
    if nodes:
        raise truncated("in a node string")
    return strings, names
