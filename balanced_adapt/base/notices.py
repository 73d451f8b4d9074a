"""Tells the user something once, however many ranks there are."""

from __future__ import annotations

import io
import os
import sys
import warnings
from contextlib import nullcontext, redirect_stderr
from typing import TYPE_CHECKING

from .errors import TransferWarning

if TYPE_CHECKING:
    from mpi4py import MPI

# All that can stand between the user's call and a warning.
_LIBRARIES = {
    *("balanced_adapt", "lazy_loader", "rich"),
    *("firedrake", "pyadjoint", "animate", "goalie", "thetis"),
    *("collections", "contextlib", "functools", "importlib"),
}


def is_first_rank(comm: MPI.Comm | None = None) -> bool:
    """In this communicator, or else in the whole job. It does not start MPI."""
    if comm is not None:
        return comm.rank == 0
    if "mpi4py.MPI" in sys.modules:
        return sys.modules["mpi4py.MPI"].COMM_WORLD.rank == 0
    # Before MPI is loaded, only the launcher's variables tell.
    return all(os.environ.get(key, "0") == "0" for key in ("OMPI_COMM_WORLD_RANK", "PMI_RANK"))


def warn(comm: MPI.Comm | None, message: str) -> None:
    """A `TransferWarning` at the user's line, which only the first rank prints.

    Call it on every rank, so that a filter which makes it an error stops them all.
    """
    frame = sys._getframe()  # noqa: SLF001
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame = frame.f_back
    place = frame.f_code.co_filename, frame.f_lineno, frame.f_globals.get("__name__", "<string>")
    registry = frame.f_globals.setdefault("__warningregistry__", {})
    with nullcontext() if is_first_rank(comm) else redirect_stderr(io.StringIO()):
        warnings.warn_explicit(message, TransferWarning, *place, registry)
