"""ADCIRC's fort.14 and SCHISM's hgrid.gr3 and hgrid.ll, which share a layout.

After a title come the numbers of cells and nodes, the nodes (number, x, y, depth), the cells
(number, 3, three nodes) and, optionally, the open and then the land boundaries.
"""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import TransferError
from ...fem.triangulation import UNTAGGED, Triangulation
from ..refusals import NO_TRIANGLES, NOT_TRIANGLES, UNKNOWN_NODE, truncated
from ..text import decode, numbered_lines
from .raw_mesh import RawMesh

LAND_TAG = 1000
"""The tag of every boundary edge that is in no open segment."""

# Two counts alone on a line, above a node or the end. Their place is not fixed, since the title
# may be blank, missing or itself a number.
_COUNTS = re.compile(
    r"^[ \t]*(\d+)[ \t,;]+(\d+)(?![ \t,;]*[\d.]).*"
    r"(?=\n[\s,;]*\d+(?:[ \t,;]+[-+]?(?:[\d.][^\s,;]*|nan|inf\w*)){2}|\s*\Z)",
    re.MULTILINE | re.IGNORECASE,
)
_LEADING_INTEGER = re.compile(r"\s*(\d+)(?![\d.])")


def claimed_size(start: str) -> tuple[int, int] | None:
    """The numbers of cells and nodes, if the text starts like a file of this layout."""
    counts = _COUNTS.search(start)
    return (int(counts[1]), int(counts[2])) if counts else None


def read_fort14(path: Path) -> RawMesh:
    text = decode(path.read_bytes())
    counts = _COUNTS.search(text)
    if counts is None or not int(counts[1]) or not int(counts[2]):
        raise TransferError(NO_TRIANGLES)
    rows = _Rows(text, skip=text.count("\n", 0, counts.start()) + 1)
    nodes = rows.table(int(counts[2]), 4, float, "nodes")
    cells = rows.table(int(counts[1]), 5, int, "cells")
    if (cells[:, 1] != 3).any():
        raise TransferError(NOT_TRIANGLES)
    segments = [] if rows.at_end() else _open_segments(rows)

    no_edges = np.empty((0, 2), dtype=int)
    mesh = Triangulation(
        vertices=nodes[:, 1:3],
        triangles=_indices(cells[:, 2:], nodes[:, 0]),
        cell_tags=np.full(len(cells), UNTAGGED),
        edges=no_edges,
        edge_tags=no_edges[:, 0],
    )
    mesh = _with_boundary_tags(mesh, [_indices(segment, nodes[:, 0]) for segment in segments])
    says_degrees = path.suffix.lower() == ".ll" or "epsg:4326" in text[: counts.start()].lower()
    open_tags = np.setdiff1d(mesh.edge_tags, [LAND_TAG])
    return RawMesh(mesh, says_degrees or None, nodes[:, 3], tuple(open_tags.tolist()))


class _Rows:
    """The lines of a file, taken in order. What follows the numbers on a line is a comment."""

    def __init__(self, text: str, skip: int) -> None:
        self.numbers, self.lines = numbered_lines(text)
        self.position = self.numbers.index(skip) + 1

    def at_end(self) -> bool:
        return all(line.lstrip()[:1] in "!#" for line in self.lines[self.position :])

    def take(self, count: int, section: str) -> range:
        if self.position + count > len(self.lines):
            raise truncated(f"in the {section}")
        self.position += count
        return range(self.position - count, self.position)

    def integers(self, count: int, section: str) -> list[int]:
        values = []
        for row in self.take(count, section):
            if not (match := _LEADING_INTEGER.match(self.lines[row])):
                raise self._fault(row, "a whole number", section)
            values.append(int(match[1]))
        return values

    def table(self, count: int, columns: int, dtype: type, section: str) -> np.ndarray:
        rows = self.take(count, section)
        table = self._parse(rows, columns, dtype)
        if table is not None:
            return table
        while len(rows) > 1:  # bisect for the first line at fault
            first, second = rows[: len(rows) // 2], rows[len(rows) // 2 :]
            rows = first if self._parse(first, columns, dtype) is None else second
        if rows[0] == len(self.lines) - 1:
            raise truncated(f"in the {section}")
        raise self._fault(rows[0], f"{columns} numbers", section)

    def _parse(self, rows: range, columns: int, dtype: type) -> np.ndarray | None:
        block = "\n".join(self.lines[rows.start : rows.stop])
        lines = block.replace("D", "e").replace("d", "e").replace("#", "!").split("\n")
        # One separator at a time, so that a decimal comma fails and does not shift the columns.
        for separator in (None, ",", ";"):
            with suppress(ValueError):
                table: np.ndarray = np.loadtxt(
                    lines, dtype, comments="!", delimiter=separator, usecols=range(columns), ndmin=2
                )
                return table if len(table) == len(rows) else None
        return None

    def _fault(self, row: int, expected: str, section: str) -> TransferError:
        return TransferError(
            f"line {self.numbers[row]}, in the {section}, should start with {expected} but reads "
            f"{self.lines[row].strip()[:60]!r}; correct it or the count above it"
        )


def _open_segments(rows: _Rows) -> list[np.ndarray]:
    def segments(section: str) -> list[np.ndarray]:
        count, _total_nodes = rows.integers(2, section)
        found = []
        for _ in range(count):
            (length,) = rows.integers(1, section)
            found.append(np.array(rows.integers(length, section), dtype=int))
        return found

    open_segments = segments("open boundaries")
    segments("land boundaries")  # read only to see that the file is whole
    if len(open_segments) >= LAND_TAG:
        raise TransferError(f"has {LAND_TAG} or more open boundaries; join some of them")
    return open_segments


def _indices(wanted: np.ndarray, node_numbers: np.ndarray) -> np.ndarray:
    order = np.argsort(node_numbers)
    ascending = node_numbers[order]
    if (np.diff(ascending) == 0).any():
        raise TransferError("gives two nodes the same number; renumber the mesh")
    indices = order.take(np.searchsorted(ascending, wanted), mode="clip")
    if (node_numbers[indices] != wanted).any():
        raise TransferError(UNKNOWN_NODE)
    return indices


def _with_boundary_tags(mesh: Triangulation, open_segments: list[np.ndarray]) -> Triangulation:
    edges = mesh.boundary()
    keys, tags = mesh.edge_keys(edges), np.full(len(edges), LAND_TAG)
    for tag, nodes in enumerate(open_segments, 1):
        segment = mesh.edge_keys(np.column_stack([nodes[:-1], nodes[1:]]))
        if not np.isin(segment, keys).all():
            raise TransferError(
                f"open boundary {tag} does not follow the edge of the mesh; list its nodes in order"
            )
        tags[np.isin(keys, segment)] = tag
    return replace(mesh, edges=edges, edge_tags=tags)
