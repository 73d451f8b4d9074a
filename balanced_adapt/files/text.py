"""From bytes to text, and from its lines to tables of numbers."""

import re
from collections.abc import Generator, Sequence
from contextlib import suppress
from json import detect_encoding
from pathlib import Path

import numpy as np

from balanced_adapt.base.errors import TransferError

from .messages import UNKNOWN_NODE, truncated

NOT_TEXT = "is not plain text; unpack it, or export it again as text"

_PLAIN_FORMS = {
    "\r\n": "\n",
    "\r": "\n",
    "\ufeff": "",
    "\x1a": "",  # the end-of-file mark of DOS
    "\N{NO-BREAK SPACE}": " ",
    "\N{MINUS SIGN}": "-",
}
_LEADING_INTEGER = re.compile(r'[\s"]*(\d+)(?![\d.])')


def decode(content: bytes) -> str:
    """Text with plain line ends, from a whole file or from its start.

    Only titles and comments hold more than ASCII, so a legacy code page need not be identified:
    its letters become replacement characters, which no number contains.
    """
    return _plain(content.decode(detect_encoding(content), errors="replace"))


def pieces(path: Path, size: int = 2**22, ends: str = "\n") -> Generator[str, None, None]:
    """The decoded text of a large file, cut after one of the characters `ends`."""
    with path.open("rb") as file:
        encoding = detect_encoding(file.read(4))
    with path.open(encoding=encoding, errors="replace") as file:
        rest = ""
        while text := file.read(size):
            text = rest + _plain(text)
            cut = max(map(text.rfind, ends)) + 1
            if "\0" in text or len(text) - cut > size:
                raise TransferError(NOT_TEXT)
            rest = text[cut:]
            if cut:
                yield text[:cut]
        if rest:
            yield rest


def _plain(text: str) -> str:
    for form, plain in _PLAIN_FORMS.items():
        text = text.replace(form, plain)
    return text


def numbered_lines(text: str) -> tuple[list[int], list[str]]:
    """The lines that hold more than separators, and their numbers in the file."""
    if "\0" in text:
        raise TransferError(NOT_TEXT)
    lines = text.split("\n")
    numbers = [number for number, line in enumerate(lines, 1) if line.strip(' \t\f,;"')]
    if not numbers:
        raise TransferError("is empty; copy or export it again")
    return numbers, [lines[number - 1] for number in numbers]


class TextLines:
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
