"""From pieces to a Firedrake mesh, and back. Everything here is collective."""

import ctypes
import itertools
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from firedrake import (
    COMM_WORLD,
    Function,
    FunctionSpace,
    Mesh,
    SpatialCoordinate,
    VectorFunctionSpace,
)
from firedrake.mesh import DEFAULT_MESH_NAME, MeshGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyadjoint import no_annotations

from ..errors import TransferError
from ..geometry.reference import SIDE_ENDS
from ..geometry.sphere import onto
from ..geometry.triangulation import EMPTY, UNTAGGED, Triangulation
from ..parallel import Delivery, offsets, refuse_if
from ..pieces.exchange import Names, Rows
from ..pieces.listing import piece_of
from ..pieces.partition import bisected
from ..pieces.piece import BLANK, Piece
from .boundary import Boundary, labelled, tagged_regions
from .cells import Cells

FRAMES: WeakKeyDictionary[MeshGeometry, Any] = WeakKeyDictionary()
"""Where on Earth each mesh from a file lies. A remeshed one inherits this."""
_remeshes = itertools.count(1)
_Int = np.ctypeslib.as_ctypes_type(PETSc.IntType)
_library = ctypes.CDLL(PETSc.__file__)


def build_mesh(whole: Triangulation | None, comm: MPI.Comm = COMM_WORLD) -> MeshGeometry:
    """Distribute the triangulation that rank 0 holds."""
    nothing = replace(EMPTY, vertices=comm.bcast(whole and whole.vertices[:0]))
    return mesh_from(piece_of(comm, whole if whole and comm.rank == 0 else nothing))[0]


def mesh_from(
    piece: Piece, like: MeshGeometry | None = None, name: str | None = None
) -> tuple[MeshGeometry, np.ndarray]:
    """The mesh, with equal shares of cells, and the piece's values at its corners.

    It is the same whether the piece came from the remesher or from a file, so that a resumed run
    repeats an unbroken one. It takes its halo and the stem of its name from ``like``.
    """
    comm, piece = piece.comm, piece.renamed()
    if comm.size > 1:
        piece = piece.turned(piece.upright())  # so that the centres round alike
        piece = piece.mapped(Delivery(comm, bisected(piece, np.ones(len(piece)), comm.size)))
    piece = piece.in_order()
    vertices = Names(comm, piece.names)
    positions = piece.positions(vertices)
    plex = plex_of(piece, vertices, positions)
    distribution = {"partition": False}
    if like is not None:
        name = name or f"{first_name(like)}_remeshed_{comm.bcast(next(_remeshes))}"
        plex.setName(f"{name}_topology")
        distribution["overlap_type"] = like._distribution_parameters["overlap_type"]
    mesh = Mesh(
        plex, name=name or DEFAULT_MESH_NAME, comm=comm, distribution_parameters=distribution
    )
    if not (piece.periods.any() or piece.values.shape[2]):
        return mesh, piece.values
    # The cells keep their numbers in the plex when it grows a halo, but the vertices do not.
    cells, nodes = mesh.cell_closure[: len(piece), 6], mesh.coordinates.cell_node_map().values
    axes = zip(mesh.coordinates.dat.data_ro_with_halos.T, positions.T, strict=True)
    same = np.all(
        [x[nodes][..., None] == y[vertices.index[cells]][:, None] for x, y in axes], axis=0
    )
    assert same.any(axis=2).all()
    piece = piece[cells].turned(same.argmax(axis=2))
    return _unwrapped(mesh, piece.corners) if piece.periods.any() else mesh, piece.values


def _unwrapped(mesh: MeshGeometry, corners: np.ndarray) -> MeshGeometry:
    """The same topology, with the discontinuous coordinates by which Firedrake has periods."""
    coordinates = Function(VectorFunctionSpace(mesh, "DG", 1, variant="equispaced"))
    coordinates.dat.data[coordinates.cell_node_map().values] = corners
    return Mesh(coordinates, name=mesh.name)


def mesh_like(old: Cells, piece: Piece, name: str | None = None) -> MeshGeometry:
    """With the old one's halo and tolerance, and on a sphere its degree and orientation."""
    like: Any = old.mesh()
    mesh = curved(mesh_from(piece, like, name)[0], like.coordinates.ufl_element(), old.radius)
    mesh.tolerance = like.tolerance
    return oriented(mesh, old.facing)


def first_name(mesh: MeshGeometry) -> str:
    """That of the mesh from which remeshing began."""
    return re.sub(r"_remeshed_\d+$", "", mesh.name)


@no_annotations
def curved(flat: MeshGeometry, element: Any, radius: float) -> MeshGeometry:
    """With coordinates in this element, whose nodes lie on the sphere."""
    if element.degree() == 1:
        return flat
    coordinates = Function(FunctionSpace(flat, element)).interpolate(SpatialCoordinate(flat))
    coordinates.dat.data[:] = onto(coordinates.dat.data_ro, radius)
    return Mesh(coordinates, name=flat.name)


@no_annotations
def oriented(mesh: MeshGeometry, facing: int) -> MeshGeometry:
    if facing:
        mesh.init_cell_orientations(facing * SpatialCoordinate(mesh))
    return mesh


def piece_from(cells: Cells) -> Piece:
    """This rank's cells, in Firedrake's order."""
    mesh: Any = cells.mesh()
    regions, masks = np.full(cells.count, UNTAGGED, np.int32), tagged_regions(cells)
    for tag, mask in masks.items():
        regions[mask] = tag
    refuse_if(
        cells.comm,
        np.any(sum(masks.values()) > 1),
        "A cell has several tags, and only one could be kept. Give each cell one at most.",
    )
    masks = labelled(mesh.topology_dm, "Face Sets", mesh.cell_closure[: cells.count, 3:6])
    slots = cells.comm.allreduce(int(np.max(sum(masks.values()), initial=0)), MPI.MAX)
    labels, filled = np.full((cells.count, 3, slots), BLANK), np.zeros((cells.count, 3), int)
    for tag in sorted(masks, reverse=True):
        sides = np.nonzero(masks[tag])
        labels[*sides, filled[sides]] = tag
        filled[sides] += 1
    names = np.ascontiguousarray(cells.continuous(1).numbering.ids.T, int)
    arrays = names, cells.corners, regions, labels.astype(np.int32), np.empty((cells.count, 3, 0))
    piece = Piece(cells.comm, cells.periods, *arrays, cells.radius)
    return piece.tidied() if cells.periods.any() else piece


def agreed(cells: Cells, corner_values: np.ndarray) -> np.ndarray:
    """From cell values of degree 1 to their mean round each vertex, as (cells, 3, ...)."""
    vertices = cells.continuous(1).numbering
    return vertices.with_ghosts(vertices.average(corner_values)).T[vertices.local.T]


def retagged(mesh: MeshGeometry, old: Sequence[int], new: Sequence[int]) -> MeshGeometry:
    """The mesh with its boundaries ``old`` carrying the tags ``new``, and no others doing so."""
    cells, old = Cells.of(mesh), list(dict.fromkeys(old))
    Boundary.of(cells).require(old)
    if set(old) == set(new):
        return mesh
    if len(old) != len(new):
        raise TransferError(
            f"The open boundaries {list(old)} do not pair up with the state's, {list(new)}. Give "
            "--open-boundaries with as many tags."
        )
    # Whatever held one of the new tags takes an old one that has become free.
    displaced, freed = sorted(set(new) - set(old)), sorted(set(old) - set(new))
    piece = piece_from(cells)
    labels = piece.labels.copy()
    for before, after in zip([*old, *displaced], [*new, *freed], strict=True):
        labels[piece.labels == before] = after
    return mesh_from(replace(piece, labels=labels))[0]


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
