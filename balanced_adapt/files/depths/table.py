"""Text tables of x, y and depth, of any length, with any header."""

from __future__ import annotations

import csv
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from balanced_adapt.base.errors import TransferError

from ..glimpse import Glimpse
from ..levels import BedValues, DepthChoices
from ..messages import Caution
from ..projection import WGS84, fits_degrees
from ..text import numbered_lines, pieces
from ..units import length_of, metres_in
from .soundings import Soundings

_COLUMN_NAMES = {
    "x": "(?:point_|utm_?)?x|easting",
    "y": "(?:point_|utm_?)?y|northing",
    "lon": "longitude|long|lon",
    "lat": "latitude|lat",
    "depth": "(?:water[ _]?)?depth|bathymetry",
    "elevation": "elevation|elev|altitude|height",
    "z": "(?:point_)?z",
}
_ANGLE = re.compile(r"(decimal )?deg(rees?)?([ _]?(north|east|n|e))?|°[ne]?|dd|utc", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?[.,]?\d(?:[\d.,]|\s\d{3}\b)*(?:[ed][-+]?\d+)?|nan", re.IGNORECASE)
COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's #N/A or #DIV/0!
_MOST_UNNAMED = 8
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(?:,\d{3})+")
_NO_VALUE = re.compile(r"|nan|na|#?n/a|null|none|-+|\?|#[a-z/0]+[!?]|[-+]?inf", re.IGNORECASE)
_SUMMARY = re.compile(
    r"(grand |sub)?total\w*|sum\w*|mean|average|count|gesamt|somme", re.IGNORECASE
)


class Layout(NamedTuple):
    start: int  # the index of the first line of numbers
    separator: str
    width: int
    columns: list[int]  # of the two coordinates and the value
    roles: tuple[str, str] = ("x", "depth")
    units: tuple[str, str] = ("", "")  # of the coordinates, and of the value
    remarks: tuple[str, ...] = ()


def layout_of(lines: list[str]) -> Layout:
    start, separator = _first_data_line(lines)
    sample = [line for line in lines[start : start + 50] if not COMMENT.match(line)]
    rows = fields_of(sample, separator)
    width = len(rows[0]) if any(rows[0][3:]) else 3  # separators may trail
    if named := _named(lines[:start], separator, width, len(rows[0])):
        return named._replace(start=start)
    if width == 3:
        return Layout(start, separator, 3, [0, 1, 2])
    if width > _MOST_UNNAMED:
        raise TransferError(f"has {width} columns and no header; name the columns x, y and depth")
    firsts = [row[0].strip() for row in rows]
    skip = int(
        len(rows) > 2
        and firsts[:-1] in ([str(i + n) for i in range(len(rows) - 1)] for n in (0, 1))
    )
    remark = (
        f"of its {width} unnamed columns, {skip + 1} to {skip + 3} are taken for x, y and depth."
    )
    return Layout(start, separator, width, [skip, skip + 1, skip + 2], remarks=(remark,))


def fields_of(lines: list[str], separator: str) -> list[list[str]]:
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    if len(rows) != len(lines):
        raise TransferError("has a quotation mark that is not closed on its line; remove it")
    return rows


def names_columns(line: str) -> bool:
    return sum(_column(word) is not None for word in re.split(r"[\W_]+", line)) >= 2


def _first_data_line(lines: list[str]) -> tuple[int, str]:
    for index, line in enumerate(lines[:1000]):
        # The comma comes last because it may be the decimal mark.
        for separator in ";\t| ,":
            fields = [field.strip() for field in fields_of([line], separator)[0] if field.strip()]
            count = sum(_NUMBER.fullmatch(field) is not None for field in fields)
            after_commas = separator == " " and "".join(fields[:1]).endswith(",")
            mostly_numbers = count >= 3 or (count == 2 and len(fields) <= 3)
            is_prose = separator == " " and count < len(fields) / 2
            if mostly_numbers and not (after_commas or is_prose or COMMENT.match(line)):
                return index, separator
    raise TransferError("has no rows of numbers; give a text table of x, y and depth")


def _named(preamble: list[str], separator: str, width: int, fields: int) -> Layout | None:
    for index in reversed(range(len(preamble))):
        line = preamble[index]
        names = _names(line, separator, fields)
        roles, units = zip(*(_column(name) or ("", "") for name in names), ("", ""), strict=True)
        # Names of several words would shift columns that only spaces separate.
        aligned = separator != " " or len(names) == fields
        for pair in (("x", "y"), ("lon", "lat")):
            for value in ("depth", "elevation", "z"):
                if aligned and all(roles.count(role) == 1 for role in (*pair, value)):
                    columns = [roles.index(role) for role in (*pair, value)]
                    below = _unit_row(preamble[index + 1 :], separator, columns[::2])
                    x, z = (units[i] or unit for i, unit in zip(columns[::2], below, strict=True))
                    kinds = "lon" if pair[0] == "lon" or _ANGLE.fullmatch(x) else "x", value
                    return Layout(0, separator, len(names), columns, kinds, (x, z))
        # What may be a header is never skipped as a title: its columns could be in another order.
        if names_columns(line):
            raise _unknown_header(line)
    last = "".join(preamble[-1:])
    if not COMMENT.match(last) and sum(map(bool, _names(last, separator, fields))) == width:
        raise _unknown_header(last)
    return None


def _unknown_header(line: str) -> TransferError:
    return TransferError(
        f"has the header {line.strip()[:60]!r}; name one column each x, y (or lon, lat) "
        "and depth (positive down) or elevation (positive up), separated like the rows"
    )


def _names(line: str, separator: str, fields: int) -> list[str]:
    names = fields_of([re.sub(r" +(?=[(\[])", "", line.lstrip("#% "))], separator)[0]
    if separator == " " and len(names) > fields:  # such as "depth ft"
        for index in reversed(range(1, len(names))):
            if _is_unit(names[index]):
                names[index - 1 : index + 1] = [" ".join(names[index - 1 : index + 1])]
    return names


def _unit_row(lines: list[str], separator: str, columns: list[int]) -> list[str]:
    """The units of the coordinates and of the value, from the lines under the header."""
    for line in lines:
        labels = [each.strip(" ()[]") for each in fields_of([line.lstrip("#% ")], separator)[0]]
        x, z = ("".join(labels[i : i + 1]) for i in columns)
        all_units = all(_is_unit(each) or not each.strip("-") for each in labels)
        if all_units and any(map(_is_unit, labels)) and len(labels) <= columns[1]:
            raise TransferError(f"has units, {line.strip()[:40]!r}, that miss a column; add it")
        if any(map(_is_unit, labels)) and (all_units or not COMMENT.match(line)):
            return [x if _is_unit(x) else "", z]
    return ["", ""]


def _is_unit(label: str) -> bool:
    return bool(_ANGLE.fullmatch(label) or metres_in(label))


def _column(name: str) -> tuple[str, str] | None:
    """The role of a column, and the unit in its name."""
    for role, pattern in _COLUMN_NAMES.items():
        if match := re.fullmatch(rf"(?:{pattern})(?![a-z])[ _/]*(.*)", name.strip(), re.IGNORECASE):
            unit = match[1].strip(" ()[]")
            if not unit or _is_unit(unit):
                return role, unit
    return None


def has_named_columns(glimpse: Glimpse) -> bool:
    """Whether the first line with three numbers has a header just above it."""
    with suppress(TransferError):
        lines = numbered_lines(glimpse.text)[1]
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
    depths = BedValues(table[:, 2], positive, layout.units[1]).depths(choices)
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
        for i, row in zip(kept, fields_of([lines[i] for i in kept], separator), strict=True):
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
