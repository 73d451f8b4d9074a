"""What a reader tells the user: plain strings for the command line, and cautions for everyone."""

from __future__ import annotations

import warnings
from collections.abc import Iterable

from ..errors import TransferWarning


class Caution(str):
    """A remark on something that may not be what the user meant."""


def announced(remarks: Iterable[str], path: object) -> list[str]:
    """Warn of the cautions, and return the rest."""
    remarks = [type(each)(f"{path}: {each}") for each in remarks]
    for remark in remarks:
        if isinstance(remark, Caution):
            warnings.warn(str(remark), TransferWarning, stacklevel=3)
    return [each for each in remarks if not isinstance(each, Caution)]
