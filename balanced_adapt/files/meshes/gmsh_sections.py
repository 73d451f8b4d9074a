"""A Gmsh file as sections, from which numbers are taken alike whether it is text or binary.

Nothing is allocated for what a file merely claims.
"""

import io
import mmap
import re
from itertools import chain, islice
from pathlib import Path

import numpy as np

from balanced_adapt.base.errors import TransferError

from ..messages import check_size, truncated
from ..text import decode, numbered_lines

PARAMETRIC = "has parametric nodes; save it with Mesh.SaveParametric = 0"
_FORMAT = re.compile(rb"\$MeshFormat\s+(\S+)\s+([01])\s+([48])", re.IGNORECASE)


class GmshFile:
    """One that is whole and within the size limit."""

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
            raise TransferError(PARAMETRIC)
        names = "MeshFormat", "Nodes", "Elements", "Entities", "Periodic"
        self.bodies = {name: _body(content, name) for name in names}
        if not self.bodies["Nodes"] or not self.bodies["Elements"]:
            raise truncated("before the end of $Elements")
        if self.binary and np.int32(1).tobytes() not in self.bodies["MeshFormat"]:
            raise TransferError("is damaged, or has another byte order; save it as text")

    def section(self, name: str) -> "Section":
        return Section(name, self.bodies[name], self.binary)

    def _check_claims(self, content: bytes | mmap.mmap, max_cells: int) -> None:
        nodes, elements = (self._claim(content, name) for name in (b"$Nodes", b"$Elements"))
        # Lines and points count as elements too; the exact limit applies once they are told apart.
        too_many = elements > 1.1 * max_cells + 10_000
        check_size(max_cells, cells=elements if too_many else 0, nodes=nodes)

    def _claim(self, content: bytes | mmap.mmap, name: bytes) -> int:
        """The number of nodes or elements. In format 4.1, that of their blocks comes first."""
        start = content.find(name)
        head = content[start + len(name) + 1 : start + 200]
        if start < 0 or len(head) < 16:
            return 0
        if self.version == 4 and self.binary:
            return int(np.frombuffer(head, self.size_type, 2)[1])
        return int(head.split()[self.version == 4])


class Section:
    """Types are named as they are in a binary file."""

    def __init__(self, name: str, body: bytes, is_binary: bool) -> None:
        self._name, self._is_binary, self.stream = name.lower(), is_binary, io.BytesIO(body)
        self._words = chain.from_iterable(map(bytes.split, self.stream))

    def take(self, count: int, kind: str) -> list:
        """The next numbers, whichever lines they are on."""
        if self._is_binary:
            return self.table(1, count, kind)[0].tolist()
        words = list(islice(self._words, count))
        self.require(len(words) == count)
        return list(map(float if kind == "f8" else int, words))

    def table(self, rows: int, columns: int, kind: str) -> np.ndarray:
        """In text, each row is a line."""
        if self._is_binary:
            size = rows * columns * int(kind[1])
            data = self.stream.read(size)
            self.require(len(data) == size)
            values = np.frombuffer(data, kind).reshape(rows, columns)
            return values.astype(float if kind == "f8" else int)
        lines = list(islice(self.stream, rows))
        self.require(len(lines) == rows)
        return self.parsed(lines, columns, kind)

    def parsed(self, lines: list[bytes], columns: int, kind: str) -> np.ndarray:
        if any(len(line.split()) != columns for line in lines):
            raise TransferError(
                f"has too few or too many numbers on a line of its {self._name}; correct it"
            )
        return np.loadtxt(lines, float if kind == "f8" else int, None).reshape(-1, columns)

    def require(self, is_as_counted: bool) -> None:
        if not is_as_counted:
            raise TransferError(f"miscounts its {self._name}; export it again")

    def require_end(self) -> None:
        if next(self._words, None):
            raise TransferError(f"lists more {self._name} than it counts; correct the count")


def _body(content: bytes, name: str) -> bytes:
    """What stands between $name and $Endname, or nothing if there is no such section."""
    opening = re.search(rb"\$%b\r?\n" % name.encode(), content, re.IGNORECASE)
    if opening is None:
        return b""
    closing = re.compile(rb"\$End%b" % name.encode(), re.IGNORECASE).search(content, opening.end())
    if closing is None:
        raise truncated(f"in ${name}")
    return content[opening.end() : closing.start()]
