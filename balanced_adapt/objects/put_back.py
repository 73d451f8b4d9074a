"""Undoes what a forecast changes in the user's own objects and files."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI
from pyadjoint import stop_annotating

from ..errors import TransferError
from .files import writes_undone
from .members import Place
from .snapshot import Snapshot


@contextmanager
def put_back(comm: MPI.Comm, roots: Mapping[str, Any]) -> Iterator[None]:
    """Restores all that these reach, with the global variables of their functions. Collective."""
    with stop_annotating(), writes_undone():
        before = Snapshot(dict(roots), with_globals=True)
        try:
            yield
        finally:
            stuck = before.restore()
    if names := named(comm, stuck):
        raise TransferError(
            f"Looking ahead has changed {names}, which cannot be put back. Let the forcing depend "
            "on the time alone, or on data that can be copied; or pass metric='present'."
        )


def named(comm: MPI.Comm, places: Iterable[Place]) -> str:
    """Those of any rank. Collective."""
    names = [".".join(map(str, x)).replace("callback/", "").replace("/", ".") for x in places]
    return ", ".join(dict.fromkeys(name for each in comm.allgather(names) for name in each))
