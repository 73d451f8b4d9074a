"""The lines of a text mesh, as tables of numbers. What follows the numbers is a comment."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..errors import TransferError
from .refusals import UNKNOWN_NODE, truncated
from .text import numbered_lines

_LEADING_INTEGER = re.compile(r'[\s"]*(\d+)(?![\d.])')


class Rows:
    def __init__(self, text: str, skip: int = 0) -> None:
        """`skip` is the number of the last line to pass over."""
        self.numbers, self.lines = numbered_lines(text)
        self.position = self.numbers.index(skip) + 1 if skip else 0

    def at_end(self) -> bool:
        return all(line.lstrip()[:1] in "!#" for line in self.lines[self.position :])

    def take(self, count: int, section: str) -> range:
        if not 0 <= count <= len(self.lines) - self.position:
            raise truncated(f"in the {section}")
        self.position += count
        return range(self.position - count, self.position)

    def integers(self, count: int, section: str) -> list[int]:
        values = []
        for row in self.take(count, section):
            if not (match := _LEADING_INTEGER.match(self.lines[row])):
                raise self.fault(row, "a whole number", section)
            values.append(int(match[1]))
        return values

    def table(self, rows: Sequence[int], columns: int, dtype: type, section: str) -> np.ndarray:
        if not len(rows):
            return np.empty((0, columns), dtype)
        table = self._parse(rows, columns, dtype)
        if table is not None:
            return table
        if len(rows) > 1:  # find the line at fault, or the change of separator
            halves = rows[: len(rows) // 2], rows[len(rows) // 2 :]
            return np.vstack([self.table(half, columns, dtype, section) for half in halves])
        if rows[0] == len(self.lines) - 1:
            raise truncated(f"in the {section}")
        raise self.fault(rows[0], f"{columns} numbers", section)

    def _parse(self, rows: Sequence[int], columns: int, dtype: type) -> np.ndarray | None:
        block = "\n".join([self.lines[row] for row in rows])
        for form, plain in (("D", "e"), ("d", "e"), ("#", "!"), ('"', "")):
            block = block.replace(form, plain)

        def load(text: str, separator: str | None, exactly: bool = False) -> np.ndarray | None:
            wanted = None if exactly else range(columns)
            with suppress(ValueError):
                table: np.ndarray = np.loadtxt(
                    text.split("\n"), dtype, "!", separator, usecols=wanted, ndmin=2
                )
                return table if table.shape == (len(rows), columns) else None
            return None

        # One separator at a time, so that a decimal comma fails and does not shift the columns.
        for separator in (None, ",", ";"):
            if (table := load(block, separator)) is not None:
                return table
        if (table := load(re.sub(r"[,;](?!\S)|(?<!\S)[,;]", " ", block), None)) is not None:
            return table
        if "." not in block and (table := load(block.replace(",", "."), ";")) is not None:
            return table
        return load(block.replace(",", " "), None, exactly=dtype is float)

    def fault(self, row: int, expected: str, section: str) -> TransferError:
        return TransferError(
            f"line {self.numbers[row]}, in the {section}, should start with {expected} but reads "
            f"{self.lines[row].strip()[:60]!r}; correct it or the count above it"
        )


class NodeNumbers:
    """From a file's numbers for its nodes, which may have gaps, to their indices."""

    def __init__(self, numbers: np.ndarray) -> None:
        self._order = np.argsort(numbers)
        self._ascending = numbers[self._order]
        if (np.diff(self._ascending) == 0).any():
            raise TransferError("gives two nodes the same number; renumber the mesh")

    def __call__(self, wanted: np.ndarray) -> np.ndarray:
        places = np.searchsorted(self._ascending, wanted).clip(max=len(self._order) - 1)
        if not len(self._order) or (self._ascending[places] != wanted).any():
            raise TransferError(UNKNOWN_NODE)
        return self._order[places]
