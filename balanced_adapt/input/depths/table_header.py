"""The layout of a text table: where its numbers start, and what its columns are."""

from __future__ import annotations

import csv
import re
from typing import NamedTuple

from ...errors import TransferError
from ..units import metres_in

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
    rows = split(sample, separator)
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


def split(lines: list[str], separator: str) -> list[list[str]]:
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
            fields = [field.strip() for field in split([line], separator)[0] if field.strip()]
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
    names = split([re.sub(r" +(?=[(\[])", "", line.lstrip("#% "))], separator)[0]
    if separator == " " and len(names) > fields:  # such as "depth ft"
        for index in reversed(range(1, len(names))):
            if _is_unit(names[index]):
                names[index - 1 : index + 1] = [" ".join(names[index - 1 : index + 1])]
    return names


def _unit_row(lines: list[str], separator: str, columns: list[int]) -> list[str]:
    """The units of the coordinates and of the value, from the lines under the header."""
    for line in lines:
        labels = [each.strip(" ()[]") for each in split([line.lstrip("#% ")], separator)[0]]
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
