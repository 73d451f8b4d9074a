"""ESRI ASCII grids: a few lines of header, then heights from north to south."""

import re
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import lru_cache
from itertools import chain, islice
from pathlib import Path

import numpy as np

from balanced_adapt.base.errors import TransferError

from ..glimpse import Glimpse
from ..levels import DepthChoices
from ..messages import truncated
from ..prj import beside
from ..text import pieces
from ..units import metres_in
from .grid import Grid, Read

_KEYS = "ncols|nrows|[xy]llcorner|[xy]llcent(?:er|re)|cellsize|d[xy]|nodata(?:_value)?"
_ENTRY = re.compile(rf'(?im)^[ \t"]*({_KEYS})[ \t",;=:]+([^\s";]*[^\s",;])[ \t",;]*$')
_MISCOUNTED = "or damaged, for it does not hold ncols times nrows values"


def is_esri(glimpse: Glimpse) -> bool:
    return {"ncols", "nrows"} <= {key.lower() for key, _ in _ENTRY.findall(glimpse.text)}


def read_esri(path: Path, choices: DepthChoices) -> Grid:
    entries = list(_ENTRY.finditer(Glimpse(path).text))
    header = {each[1].lower(): float(each[2].replace(",", ".")) for each in entries}
    counts = header["ncols"], header["nrows"]
    if not all(count >= 2 and count % 1 == 0 for count in counts):
        raise TransferError("needs whole ncols and nrows of 2 or more; correct its header")
    if counts[0] * counts[1] > path.stat().st_size / 2:
        raise truncated("before its last row")
    x, y = (_axis(header, name, int(count)) for name, count in zip("xy", counts, strict=True))
    no_data = header.get("nodata_value", header.get("nodata", np.nan))

    @contextmanager
    def opening() -> Iterator[Read]:
        with closing(pieces(path, ends="\n \t;")) as text:
            start = next(text)
            rows = enumerate(_rows(chain([start[entries[-1].end() :]], text), len(x), len(y)))

            @lru_cache(1)  # a window across the seam of longitude asks twice
            def strip(first: int, stop: int) -> np.ndarray:
                wanted = (row for index, row in rows if index >= first)
                values = np.array([_numbers(row) for row in islice(wanted, stop - first)])
                return np.where(values == no_data, np.nan, values)

            yield lambda wanted, columns: strip(wanted.start, wanted.stop)[:, columns]
            for _ in rows:  # the rest must be counted too
                pass

    prj = beside(path)
    metres = metres_in(prj.units)
    axes = x * (metres or 1), y[::-1] * (metres or 1)
    return Grid(*axes, prj.crs, opening, "up", prj.height_units, choices, bool(metres))


def _axis(header: dict[str, float], name: str, count: int) -> np.ndarray:
    step = header.get("cellsize", header.get(f"d{name}", np.nan))
    first = header.get(f"{name}llcenter", header.get(f"{name}llcentre"))
    if first is None:
        first = header.get(f"{name}llcorner", np.nan) + step / 2
    if not (step > 0 and np.isfinite(first)):
        raise TransferError(f"lacks a cellsize or an {name}llcorner; correct its header")
    return first + step * np.arange(count)


def _rows(text: Iterator[str], width: int, height: int) -> Iterator[list[str]]:
    """Lines need not match rows. A value too many or too few would shift every row after it."""
    words = chain.from_iterable(map(_words, text))
    for _ in range(height):
        row = list(islice(words, width))
        if len(row) < width:
            raise truncated(_MISCOUNTED)
        yield row
    if next(words, None):
        raise truncated(_MISCOUNTED)


def _words(text: str) -> list[str]:
    if "," in text:
        decimal = "." not in text and re.search(r"\d,\d+[ \t;]+[-\d]", text)
        text = text.replace(",", "." if decimal else " ")
    return text.replace(";", " ").replace('"', " ").split()


def _numbers(words: list[str]) -> np.ndarray:
    try:
        return np.array(words, float)
    except ValueError as error:
        raise TransferError(f"has a value that is not a number ({error!s:.80}); mend it") from None
