"""PETSc's mesh from cells that are spread over the ranks already."""

from __future__ import annotations

import ctypes
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..geometry.reference import SIDE_ENDS
from ..geometry.triangulation import UNTAGGED
from ..parallel import offsets
from ..pieces.exchange import Names, Rows
from ..pieces.piece import BLANK, Piece

_Int = np.ctypeslib.as_ctypes_type(PETSc.IntType)
_library = ctypes.CDLL(PETSc.__file__)


def plex_of(piece: Piece, vertices: Names, positions: np.ndarray) -> Any:
    """Its points are the cells, then the distinct vertices, whose names must count from zero."""
    table = Rows(piece.comm, vertices.distinct).put(positions)
    plex = _from_cells(piece.comm, np.ascontiguousarray(piece.names, PETSc.IntType), table)
    for label in ("Face Sets", "Cell Sets"):
        plex.createLabel(label)
    cells, sides, slots = np.nonzero(piece.labels != BLANK)
    ends = vertices.index[cells[:, None], SIDE_ENDS[sides]] + len(piece)
    edges = np.array([plex.getJoin(each)[0] for each in ends.astype(PETSc.IntType)], int)
    tags = piece.labels[cells, sides, slots]
    for tag in np.unique(tags):
        _label(plex, "Face Sets", tag, edges[tags == tag])
    for tag in np.setdiff1d(piece.regions, UNTAGGED):
        _label(plex, "Cell Sets", tag, np.flatnonzero(piece.regions == tag))
    return plex


def _call(function: str, plex: Any, *arguments: Any) -> None:
    """For the functions that petsc4py lacks."""
    if code := getattr(_library, function)(ctypes.c_void_p(plex.handle), *arguments):
        raise PETSc.Error(code)


def _from_cells(comm: MPI.Comm, cells: np.ndarray, positions: np.ndarray) -> Any:
    plex = PETSc.DMPlex().create(comm)
    plex.setDimension(2)
    counts = map(_Int, (len(cells), len(positions), offsets(comm, len(positions))[-1], 3))
    owners = ctypes.c_void_p()
    _call(
        "DMPlexBuildFromCellListParallel", plex, *counts, cells.ctypes, ctypes.byref(owners), None
    )
    try:
        plex.interpolate()
        place = "DMPlexBuildCoordinatesFromCellListParallel"
        _call(place, plex, _Int(positions.shape[1]), owners, positions.ctypes)
    finally:
        _library.PetscSFDestroy(ctypes.byref(owners))
    return plex


def _label(plex: Any, label: str, value: int, points: np.ndarray) -> None:
    members = PETSc.IS().createGeneral(np.unique(points).astype(PETSc.IntType), comm=MPI.COMM_SELF)
    plex.getLabel(label).setStratumIS(value, members)
