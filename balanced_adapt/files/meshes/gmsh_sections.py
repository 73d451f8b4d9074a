"""The parts of reading Gmsh that meshio lacks.

meshio allocates whatever a file claims, takes node 0 for the last node, keeps one physical tag
for each 4.1 entity, and fails when only some entities have one.
"""

import io
import mmap
import re
import struct
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from balanced_adapt.base.errors import TransferError

from ..messages import CURVED, NO_TRIANGLES, NOT_2D, UNKNOWN_NODE, check_size, truncated
from ..text import NodeNumbers, decode, numbered_lines

_FORMAT = re.compile(rb"\$MeshFormat\s+(\S+)\s+([01])\s+([48])", re.IGNORECASE)
_NODES_OF_KIND = {15: 1, 1: 2, 2: 3, 3: 4}
_SECTIONS = "MeshFormat", "Nodes", "Elements", "Entities", "Periodic"
_SOLIDS = 4, 5, 6, 7, 11, 12, 13, 14
_PARAMETRIC = "has parametric nodes; save it with Mesh.SaveParametric = 0"


class Sections:
    """The sections of a file that is whole and within the size limit."""

    def __init__(self, path: Path, max_cells: int) -> None:
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            header = _FORMAT.search(decode(data[:16384]).encode())
            if header is None:
                raise truncated("or damaged in $MeshFormat")
            if header[1] not in (b"2", b"2.0", b"2.1", b"2.2", b"4.1"):
                raise TransferError(f"is Gmsh format {header[1].decode()}; save it as 2.2 or 4.1")
            self.version, self.binary = int(header[1][:1]), header[2] == b"1"
            self.wavewatch = header[1] in (b"2", b"2.0")  # Gmsh itself writes 2.2
            self.size_type = f"u{int(header[3])}"
            self._check_claims(data, max_cells)
            content = data[:]
        if not self.binary:
            content = "\n".join(map(str.strip, numbered_lines(decode(content))[1])).encode()
            self._check_claims(content, max_cells)  # UTF-16 shows its counts only once decoded
        if b"$PartitionedEntities" in content:
            raise TransferError("is partitioned; save it from Gmsh without partitions")
        if b"$ParametricNodes" in content:
            raise TransferError(_PARAMETRIC)
        self.bodies = {name: _body(content, name) for name in _SECTIONS}
        self._node_numbers: list[Any] = []  # block by block, unless they are 1, 2, 3, ...
        if not self.bodies["Nodes"] or not self.bodies["Elements"]:
            raise truncated("before the end of $Elements")
        if self.bodies["Elements"][:20].split()[:1] == [b"0"] and not self.binary:
            raise TransferError(NO_TRIANGLES)
        if self.version == 4:
            self._check_blocks("Nodes")
        if self.version == 4 or self.binary:
            self._check_blocks("Elements")
        self._check_node_numbers(max_cells)

    def geometry(self) -> bytes:
        """A file of the nodes and elements alone."""
        return b"".join(
            b"$%b\n%b\n$End%b\n" % (name.encode(), self.bodies[name], name.encode())
            for name in ("MeshFormat", "Nodes", "Elements")
        )

    def entity_tags(self) -> dict[tuple[int, int], list[int]]:
        """The physical tags of each 4.1 entity, by its dimension and number."""
        body = self.bodies["Entities"]
        take = _reader(body, self.binary)
        tags = {}
        for dimension, count in enumerate(take(4, self.size_type) if body else []):
            for _ in range(count):
                (entity,) = take(1, "i4")
                take(6 if dimension else 3, "f8")  # where it is
                physical = take(take(1, self.size_type)[0], "i4")
                tags[dimension, entity] = [abs(tag) for tag in physical]  # signs are orientations
                if dimension:
                    take(take(1, self.size_type)[0], "i4")  # what bounds it
        return tags

    def periodic_pairs(self) -> np.ndarray | None:
        """The indices of the nodes that $Periodic joins, or None if it joins no sides."""
        body = re.sub(rb"(?im)^Affine.*", b"", self.bodies["Periodic"])  # optional, in format 2.2
        take = _reader(body, self.binary and self.version == 4)
        if not (body and (links := take(1, self.size_type)[0])):
            return None
        numbers = []
        for _ in range(links):
            take(3, "i4")  # which entities
            if self.version == 4:
                take(take(1, self.size_type)[0], "f8")  # the map between them
            numbers += take(2 * take(1, self.size_type)[0], self.size_type)
        pairs = np.array(numbers, int).reshape(-1, 2)
        if not self._node_numbers:
            return pairs - 1
        return NodeNumbers(np.array([int(x) for each in self._node_numbers for x in each]))(pairs)

    def check_element_nodes(self, block_shapes: list[tuple[int, int]]) -> None:
        """Check that a text file lists just the elements that were read, with nodes from 1 up."""
        if self.binary:
            return
        rows = self.bodies["Elements"].split(b"\n")[1:]
        start = 0
        for count, width in block_shapes:
            start += self.version == 4  # the block's own header
            block = rows[start : start + count]
            start += count
            if np.loadtxt(block, int, usecols=range(-width, 0)).min() < 1:
                raise TransferError(UNKNOWN_NODE)
            others = 1 if self.version == 4 else 3 + np.loadtxt(block, int, usecols=2)
            if (np.array([len(row.split()) for row in block]) != others + width).any():
                raise TransferError("has an element with too few or too many nodes; correct it")
        if start != len(rows):
            raise TransferError("lists more elements than it counts; correct the count")

    def _check_blocks(self, name: str) -> None:
        """Walk from the head of each block to the next, to see that none claims more than is."""
        body, size = self.bodies[name], int(self.size_type[1])
        lines = [] if self.binary else body.split(b"\n")
        at = 1 if lines else 4 * size if self.version == 4 else body.index(b"\n") + 1
        head = struct.Struct("=3i" + {4: "I", 8: "Q"}[size] * (self.version == 4))
        blocks = 0
        while at < len(lines or body):
            numbers = [*map(int, lines[at].split())] if lines else head.unpack_from(body, at)
            kind, count = numbers[2:] if self.version == 4 else numbers[:2]
            if name == "Nodes":
                if kind == 1:
                    raise TransferError(_PARAMETRIC)
                each = 2 if lines else size + 24
                start = at + (1 if lines else head.size)
                tags = body[start : start + count * size]
                found = (
                    lines[start : start + count] if lines else np.frombuffer(tags, self.size_type)
                )
                if max(map(int, found), default=0) > self._header(b"\n" + body[:200])[3]:
                    break
                self._node_numbers.append(found)
            elif kind not in _NODES_OF_KIND:
                raise TransferError(NOT_2D if kind in _SOLIDS else CURVED)
            elif self.version == 4:
                each = 1 if lines else size * (1 + _NODES_OF_KIND[kind])
            else:
                each = 4 * (1 + numbers[2] + _NODES_OF_KIND[kind])
            if count < 0 or each < 1 or numbers[2] < 0:
                break
            at, blocks = at + (1 if lines else head.size) + count * each, blocks + 1
        counted = self._header(b"\n" + body[:200])[0] if self.version == 4 else blocks
        if at != len(lines or body) or blocks != counted:
            raise TransferError(f"miscounts its {name.lower()}; export it again")

    def _check_claims(self, content: bytes | mmap.mmap, max_cells: int) -> None:
        nodes, elements = (
            self._header(content[start + len(name) : start + 200])[self.version == 4]
            if (start := content.find(name)) >= 0
            else 0
            for name in (b"$Nodes", b"$Elements")
        )
        # Lines and points count as elements too; the exact limit applies once they are told apart.
        too_many = elements > 1.1 * max_cells + 10_000
        check_size(max_cells, cells=elements if too_many else 0, nodes=nodes)

    def _header(self, start: bytes) -> list[int]:
        """The counts that open $Nodes or $Elements: four in format 4.1, and one before it."""
        if self.version == 4 and self.binary:
            if len(start) < 33:
                raise truncated("before the end of $Elements")
            return np.frombuffer(start[1:33], self.size_type, 4).tolist()
        count = 4 if self.version == 4 else 1
        if len(words := start.split()) <= count:
            raise truncated("before the end of $Elements")
        return [int(word) for word in words[:count]]

    def _check_node_numbers(self, max_cells: int) -> None:
        body = self.bodies["Nodes"]
        if self.version == 4:
            blocks, nodes, lowest, highest = self._header(b"\n" + body[:200])
            size = int(self.size_type[1])
            if self.binary:
                as_counted = len(body) == 4 * size + blocks * (12 + size) + nodes * (24 + size)
            else:
                as_counted = body.count(b"\n") == blocks + 2 * nodes
            if not as_counted:
                raise TransferError("miscounts its nodes; export it again")
        elif self.binary:
            return  # meshio insists on 1, 2, 3, ... here
        else:
            count, *rows = body.split(b"\n")
            self._node_numbers = [np.loadtxt(rows, int, usecols=0, ndmin=1)]
            numbers = np.sort(self._node_numbers[0])
            if len(rows) != int(count) or not np.diff(numbers).all():
                raise TransferError("miscounts its nodes or repeats a node number; export it again")
            lowest, highest = numbers[[0, -1]]
        if lowest < 1:
            raise TransferError("numbers its nodes from below 1; renumber the mesh")
        if highest > max(20 * max_cells, 1_000_000):  # meshio makes a table of this length
            raise TransferError(f"numbers a node {highest:,}; renumber it or raise max_cells")


def _reader(body: bytes, is_binary: bool) -> Callable[[int, str], list]:
    """A function that takes the next numbers of a type from a section."""
    stream, words = io.BytesIO(body), iter([] if is_binary else body.split())

    def take(count: int, dtype: str) -> list:
        if is_binary:
            return np.frombuffer(stream.read(count * int(dtype[1])), dtype, count).tolist()
        return [(float if dtype == "f8" else int)(next(words)) for _ in range(count)]

    return take


def _body(content: bytes, name: str) -> bytes:
    """What stands between $name and $Endname, or nothing if there is no such section."""
    opening = re.search(rb"\$%b\r?\n" % name.encode(), content, re.IGNORECASE)
    if opening is None:
        return b""
    closing = re.compile(rb"\$End%b" % name.encode(), re.IGNORECASE).search(content, opening.end())
    if closing is None:
        raise truncated(f"in ${name}")
    return content[opening.end() : closing.start()].removesuffix(b"\n")
