"""Text tables of x, y and depth, of any length."""

from __future__ import annotations

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from ...errors import TransferError
from ..probe import Probe
from ..projection import WGS84, fits_degrees
from ..remarks import Caution
from ..text import numbered_lines, pieces
from ..units import length_of
from .levels import DepthChoices, Levels
from .soundings import Soundings
from .table_header import COMMENT, Layout, layout_of, names_columns, split

_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(?:,\d{3})+")
_NO_VALUE = re.compile(r"|nan|na|#?n/a|null|none|-+|\?|#[a-z/0]+[!?]|[-+]?inf", re.IGNORECASE)
_SUMMARY = re.compile(
    r"(grand |sub)?total\w*|sum\w*|mean|average|count|gesamt|somme", re.IGNORECASE
)


def has_named_columns(probe: Probe) -> bool:
    """Whether the first line with three numbers has a header just above it."""
    with suppress(TransferError):
        lines = numbered_lines(probe.text)[1]
        start = layout_of(lines).start
        return any(map(names_columns, lines[max(start - 4, 0) : start]))
    return False


def read_table(path: Path, choices: DepthChoices) -> Soundings:
    reader, tables, lines_before = None, [], 0
    for text in pieces(path):
        if reader is None:
            numbers, lines = numbered_lines(text)
            reader = _Reader(layout_of(lines))
            lines_before = numbers[reader.layout.start] - 1
            text = text.split("\n", lines_before)[-1]
        tables.append(reader.numbers(text, lines_before))
        lines_before += text.count("\n")
    if reader is None:
        raise TransferError("is empty; copy or export it again")
    table = np.vstack(tables)
    tables.clear()
    return _soundings(table, reader, choices)


def _soundings(table: np.ndarray, reader: _Reader, choices: DepthChoices) -> Soundings:
    layout = reader.layout
    (place, value), remarks = layout.roles, list(layout.remarks)
    if value == "z" and not choices.positive:
        raise TransferError(
            "has a column z, which may be positive down or up; give positive=, or name it depth "
            "or elevation"
        )
    positive = "up" if value == "elevation" else "down"
    depths = Levels(table[:, 2], positive, layout.units[1]).depths(choices)
    known = np.isfinite(depths) & (np.abs(table[:, :2]) < 1e15).all(axis=1)
    if not known.any():
        raise TransferError("has only no-data values; give other depths")
    if not known.all():
        remarks.append(Caution(f"{(~known).sum():,} rows with no data were skipped."))
    if reader.summaries:
        remarks.append(f"line {reader.summaries[0]} holds totals, and was skipped.")
    points, depths = table[known, :2], depths[known]
    if place == "lon":
        if not fits_degrees(points):
            raise TransferError(
                "has longitudes beyond 360 or latitudes beyond 90; check the columns"
            )
        return Soundings(points, depths, positive, WGS84, remarks=remarks)
    metres = length_of(layout.units[0], "its header")
    points *= metres or 1
    return Soundings(points, depths, positive, in_metres=bool(metres), remarks=remarks)


class _Reader:
    def __init__(self, layout: Layout) -> None:
        self.layout, self._decimal_commas = layout, False
        self.summaries: list[int] = []

    def numbers(self, text: str, lines_before: int) -> np.ndarray:
        """The three columns, with NaN where a value is missing."""
        layout = self.layout
        plain = text.replace(",", ".") if self._decimal_commas else text
        with suppress(ValueError):  # NumPy is far quicker, and takes most tables
            separator = layout.separator.strip(" ") or None
            table = np.loadtxt(plain.split("\n"), comments=None, delimiter=separator, ndmin=2)
            if table.shape[1] == layout.width:
                return table[:, layout.columns]
        if not text.strip(' \t\f\n,;"'):
            return np.empty((0, 3))
        return self._row_by_row(*numbered_lines(text), lines_before)

    def _row_by_row(self, numbers: list[int], lines: list[str], before: int) -> np.ndarray:
        _, separator, width, columns, *_ = self.layout
        kept = [i for i, line in enumerate(lines) if not COMMENT.match(line)]
        places, fields = [], []
        for i, row in zip(kept, split([lines[i] for i in kept], separator), strict=True):
            if _SUMMARY.fullmatch(next(filter(None, row), "").strip(" :")):
                self.summaries.append(before + numbers[i])
            elif len(row) <= max(columns) or any(row[width:]):
                raise TransferError(
                    f"line {before + numbers[i]} has {len(row)} columns, not {width}; complete "
                    "the row, and write numbers with a decimal point and no thousands separator"
                )
            else:
                places.append(before + numbers[i])
                fields += [row[column].strip() for column in columns]
        values = self._values(fields)
        for fault in np.flatnonzero(np.isnan(values)):
            if not _NO_VALUE.fullmatch(fields[fault]):
                raise TransferError(
                    f"line {places[fault // 3]}: {fields[fault][:40]!r} is not a plain finite "
                    "number; write it like 1234.5, or delete the row"
                )
        return values.reshape(-1, 3)

    def _values(self, fields: list[str]) -> np.ndarray:
        """NaN stands for a field that is not a number, or could be two different ones."""
        text = "\n".join(fields).lower().replace("d", "e")
        # 1,234 may mean either; commas are decimal once any of them cannot be marking thousands.
        commas = (field for field in fields if "," in field)
        if "." not in text and (self._decimal_commas or not all(map(_THOUSANDS.fullmatch, commas))):
            text, self._decimal_commas = text.replace(",", "."), self.layout.separator != ","
        return np.array([_number(field) for field in text.split("\n")[: len(fields)]])


def _number(field: str) -> float:
    try:
        return float(field)
    except ValueError:
        return np.nan
