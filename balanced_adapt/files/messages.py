"""What all readers tell the user: refusals that name the file, cautions, and remarks."""

import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from mpi4py import MPI

from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.notices import warn

CURVED = "has curved (second-order or higher) cells; mesh it with -order 1"
NOT_FLAT = (
    "is a sphere or another surface in 3D; give a planar or longitude/latitude mesh, or read a "
    "sphere with read_mesh(..., radius=...)"
)
NOT_2D = "is a 3D mesh; give the horizontal mesh of triangles"
NO_TRIANGLES = "has no triangles; give a 2D mesh (in Gmsh, put it in a Physical Surface)"
UNKNOWN_NODE = "refers to a node that is out of range; check the node numbers"


def truncated(where: str) -> TransferError:
    return TransferError(f"is truncated {where}; copy or export the whole file again")


def check_size(max_cells: int, *, cells: int = 0, nodes: int = 0) -> None:
    # Three nodes to a cell is the most that a mesh can use; the rest allows for a few unused ones.
    if cells > max_cells or nodes > 3 * max_cells + 1000:
        claim = f"{cells:,} cells" if cells > max_cells else f"{nodes:,} nodes"
        raise TransferError(
            f"claims {claim}, too many for the limit of {max_cells:,} cells; "
            "raise max_cells if that is meant"
        )


@contextmanager
def reading(name: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield the path of a file with content, while `naming` it."""
    path = Path(name)
    with naming(path):
        if path.is_dir():
            raise TransferError("is a folder; name a file in it")
        if not path.is_file():
            raise TransferError("no such file; check the path")
        if path.stat().st_size == 0:
            raise TransferError("is empty; copy or export it again")
        yield path


@contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn any failure into one line that names the file."""
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            yield
    except Exception as error:  # the libraries report damage with every type there is
        if isinstance(error, TransferError):
            cause = str(error)
        elif isinstance(error, PermissionError):
            cause = "may not be read; check its permissions"
        elif isinstance(error, MemoryError):
            cause = "claims more than fits in memory; check that it is whole, or cut out a region"
        else:
            cause = f"is truncated or damaged ({error!r:.100}); copy or export it again"
        raise TransferError(" ".join(f"{path}: {cause}".splitlines())) from error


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
