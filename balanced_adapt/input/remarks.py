"""What a reader tells the user: plain strings for the command line, and cautions for everyone."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from ..notices import warn

if TYPE_CHECKING:
    from mpi4py import MPI


class Caution(str):
    """A remark on something that was read rightly, but may surprise the user."""


class Unplaced(str):
    """A remark that a file lies somewhere on Earth, in a projection that is not known."""


def announced(comm: MPI.Comm, remarks: Iterable[str], path: object) -> list[str]:
    """Warn of the cautions, and return the rest."""
    remarks = [type(each)(f"{path}: {each}") for each in remarks]
    for remark in remarks:
        if isinstance(remark, Caution):
            warn(comm, str(remark))
    return [each for each in remarks if not isinstance(each, Caution)]
