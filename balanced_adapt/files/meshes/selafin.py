"""TELEMAC's Selafin: Fortran records, in either byte order and either precision."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from balanced_adapt.base.errors import TransferError

from ..frame import Labels
from ..glimpse import Glimpse
from ..levels import BedValues
from ..messages import NO_TRIANGLES, NOT_2D, check_size, truncated
from .raw_mesh import RawMesh

_BED = "BOTTOM", "FOND"
_SURFACE, _COLUMN = ("FREE SURFACE", "SURFACE LIBRE"), ("WATER DEPTH", "HAUTEUR D'EAU")
_MARKS = {b"\0\0\0P": ">", b"P\0\0\0": "<"}  # around a title of 80 bytes


def is_selafin(glimpse: Glimpse) -> bool:
    return glimpse.start[:4] in _MARKS and glimpse.start[84:88] == glimpse.start[:4]


def read_selafin(path: Path, max_cells: int) -> RawMesh:
    with path.open("rb") as file:
        records = _Records(file, path.stat().st_size)
        records.take("title")
        count = int(records.integers("header", 2).sum())
        names = [records.take("header").decode("latin-1").upper() for _ in range(count)]
        parameters = records.integers("header", 10)
        if parameters[9] == 1:
            records.take("date")
        cells, nodes, corners, _ = records.integers("header", 4).tolist()
        if parameters[6] > 1 or corners > 4:
            raise TransferError(NOT_2D)
        if corners < 3 or cells < 1:
            raise TransferError(NO_TRIANGLES)
        check_size(max_cells, cells=cells, nodes=nodes)
        polygons = records.integers("cells", cells * corners).reshape(cells, corners) - 1
        records.take("boundary")
        vertices = np.column_stack([records.reals("nodes", nodes) for _ in "xy"]) + parameters[2:4]
        fields = {}
        if not records.at_end():
            records.take("time")
            for name in names:  # 16 letters for the name, and 16 for the unit
                fields[name[:16].strip()] = records.reals("fields", nodes), name[16:].strip()
    bed, surface, column = (
        next((fields[name] for name in each if name in fields), None)
        for each in (_BED, _SURFACE, _COLUMN)
    )
    if bed is None and surface and column:
        bed = surface[0] - column[0], surface[1]
    return RawMesh(vertices, polygons, Labels(), bed and BedValues(bed[0], "up", bed[1]))


class _Records:
    def __init__(self, file: BinaryIO, size: int) -> None:
        self._file, self._size, self._order = file, size, _MARKS[file.read(4)]
        file.seek(0)

    def at_end(self) -> bool:
        return self._file.tell() == self._size

    def take(self, section: str) -> bytes:
        mark = self._file.read(4)
        length = int.from_bytes(mark, "big" if self._order == ">" else "little")
        if self._file.tell() + length + 4 > self._size:
            raise truncated(f"in the {section}")
        content = self._file.read(length)
        if self._file.read(4) != mark:
            raise truncated(f"or damaged in the {section}")
        return content

    def integers(self, section: str, count: int) -> np.ndarray:
        return self._numbers(section, count, {4: "i4"}).astype(int)

    def reals(self, section: str, count: int) -> np.ndarray:
        return self._numbers(section, count, {4: "f4", 8: "f8"}).astype(float)

    def _numbers(self, section: str, count: int, types: dict[int, str]) -> np.ndarray:
        content = self.take(section)
        for width, name in types.items():
            if len(content) == count * width:
                return np.frombuffer(content, self._order + name)
        raise truncated(f"or damaged in the {section}")
