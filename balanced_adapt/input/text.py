"""The one place where bytes become text."""

from __future__ import annotations

from collections.abc import Generator
from json import detect_encoding
from pathlib import Path

from ..errors import TransferError

NOT_TEXT = "is not plain text; unpack it, or export it again as text"

_PLAIN_FORMS = {
    "\r\n": "\n",
    "\r": "\n",
    "\ufeff": "",
    "\x1a": "",  # the end-of-file mark of DOS
    "\N{NO-BREAK SPACE}": " ",
    "\N{MINUS SIGN}": "-",
}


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
