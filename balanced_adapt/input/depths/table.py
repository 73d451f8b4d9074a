"""Text tables of x, y and depth."""

from __future__ import annotations

import csv
import os
import re

import numpy as np

from ...errors import TransferError
from ..projection import WGS84, project
from ..refusals import reading
from ..text import decode, numbered_lines

_COLUMN_NAMES = {
    "x": "x|easting",
    "y": "y|northing",
    "lon": "lon|long|longitude",
    "lat": "lat|latitude",
    "depth": "depth|bathymetry",
    "elevation": "elevation|altitude",
}
_UNIT = r"(?:[ _]*[(\[]?(?:m|metres|meters|deg|degrees)[)\]]?)?"
_NUMBER = re.compile(r"[-+]?[.,]?\d(?:[\d.,]|\s\d{3}\b)*(?:[ed][-+]?\d+)?", re.IGNORECASE)
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's #N/A or #DIV/0!
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(?:,\d{3})+")


def read_depth_points(
    path: str | os.PathLike[str], *, crs: str | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Points of shape (n, 2) and their n depths, positive down.

    `crs` is the projection of the mesh. Only columns named longitude and latitude need it.
    """
    with reading(path) as file:
        numbers, lines = numbered_lines(decode(file.read_bytes()))
        start, separator = _first_data_line(lines)
        kept = [i for i in range(start, len(lines)) if not _COMMENT.match(lines[i])]
        rows = _split([lines[i] for i in kept], separator)
        width = len(rows[0]) if any(rows[0][3:]) else 3  # separators may trail
        columns, width = _columns(lines[:start], separator, width)
        last_needed = max(columns.values())
        for i, row in zip(kept, rows, strict=True):
            if len(row) <= last_needed or any(row[width:]):
                raise TransferError(
                    f"line {numbers[i]} has {len(row)} columns, not {width}; complete the row, "
                    "and write numbers with a decimal point and no thousands separator"
                )
        fields = [row[column] for row in rows for column in columns.values()]
        table = _numbers(fields).reshape(-1, 3)
        if len(faults := np.flatnonzero(~np.isfinite(table))):
            raise TransferError(
                f"line {numbers[kept[faults[0] // 3]]}: {fields[faults[0]].strip()[:40]!r} is not "
                "a plain finite number; write it like 1234.5, or delete the row"
            )
        points, depths = table[:, :2], table[:, 2]
        if "lon" in columns:
            if crs is None:
                raise TransferError(
                    "is in longitude and latitude, but the mesh's projection is unknown; give --crs"
                )
            points, _ = project(points, WGS84, crs)
    return points, -depths if "elevation" in columns else depths


def _split(lines: list[str], separator: str) -> list[list[str]]:
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    if len(rows) != len(lines):
        raise TransferError("has a quotation mark that is not closed on its line; remove it")
    return rows


def _first_data_line(lines: list[str]) -> tuple[int, str]:
    for index, line in enumerate(lines[:1000]):
        # The comma comes last because it may be the decimal mark.
        for separator in ";\t| ,":
            fields = [field.strip() for field in _split([line], separator)[0] if field.strip()]
            count = sum(_NUMBER.fullmatch(field) is not None for field in fields)
            after_commas = separator == " " and fields[0].endswith(",")
            mostly_numbers = count >= 3 or (count == 2 and len(fields) <= 3)
            is_prose = separator == " " and count < len(fields) / 2
            if mostly_numbers and not (after_commas or is_prose or _COMMENT.match(line)):
                return index, separator
    raise TransferError("has no rows of numbers; give a text table of x, y and depth")


def _columns(preamble: list[str], separator: str, width: int) -> tuple[dict[str, int], int]:
    """The places of the two coordinates and the depth, in that order, and the table's width."""
    for line in reversed(preamble):
        names = _split([re.sub(r" +(?=[(\[])", "", line.lstrip("#% "))], separator)[0]
        roles = [_role(name) for name in names]
        for pair in (("x", "y"), ("lon", "lat")):
            for value in ("depth", "elevation"):
                if all(roles.count(role) == 1 for role in (*pair, value)):
                    return {role: roles.index(role) for role in (*pair, value)}, len(names)
        # What may be a header is never skipped as a title: its columns could be in another order.
        known_words = sum(_role(word) is not None for word in re.split(r"[\W_]+", line))
        as_wide = line is preamble[-1] and sum(map(bool, names)) == width
        if known_words >= 2 or as_wide:
            raise TransferError(
                f"has the header {line.strip()[:60]!r}; name one column each x, y (or lon, lat) "
                "and depth (positive down) or elevation (positive up), separated like the rows"
            )
    if width != 3:
        raise TransferError(f"has {width} columns and no header; name the columns x, y and depth")
    return {"x": 0, "y": 1, "depth": 2}, 3


def _role(name: str) -> str | None:
    for role, pattern in _COLUMN_NAMES.items():
        if re.fullmatch(f"(?:{pattern}){_UNIT}", name.strip(), re.IGNORECASE):
            return role
    return None


def _numbers(fields: list[str]) -> np.ndarray:
    """The values, with NaN for a field that is not a number or could be two different ones."""
    text = "\n".join(fields).lower().replace("d", "e")
    # 1,234 may mean either; the commas are decimal once any of them cannot be marking thousands.
    commas = (field.strip() for field in fields if "," in field)
    if "." not in text and not all(_THOUSANDS.fullmatch(field) for field in commas):
        text = text.replace(",", ".")
    return np.array([_number(field) for field in text.split("\n")])


def _number(field: str) -> float:
    try:
        return float(field)
    except ValueError:
        return np.nan
