"""An order of the unknowns on each rank in which a factorisation fills in little."""

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..arrays.numbering import Numbering
from ..geometry import reference
from ..solvers.assembly import assemble
from .cells import Cells


def for_elimination(cells: Cells, degree: int) -> Numbering:
    """Order the vertices alone, and put each other node just before the first that it lies by.

    That is quicker than ordering all nodes, and its factors take half the time.
    """
    return cells.derived(("elimination", degree), lambda: _ordered(cells, degree))


def _ordered(cells: Cells, degree: int) -> Numbering:
    nodes, vertices = (cells.continuous(each).numbering for each in (degree, 1))
    has, kind = PETSc.Sys.hasExternalPackage, "nd"
    if has("amd"):
        # Dissection pays on large, open seas. A ragged coast has already cut its sea up.
        large = cells.count > 50_000 and not cells.has_slivers
        kind = "metisnd" if large and has("metis") else "amd"
    turns = vertices.local
    if cells.count:
        own = Numbering(MPI.COMM_SELF, vertices.local, vertices.local.max() + 1)
        graph = assemble(own, cells.area[None], reference.mass(1, 1)[None])
        turns = np.argsort(graph.getOrdering(kind)[0].indices)[own.ids]
    beside = reference.projection(1, degree) > 0
    keys = nodes.pick(np.array([turns[each].min(axis=0) - each.sum() / 4 for each in beside]))
    return _sorted(nodes, keys)


def in_order(cells: Cells, nodes: Numbering) -> Numbering:
    """The same order, where nodes are fixed or tied together. A tie waits for its last node."""
    turns = for_elimination(cells, reference.degree_of(len(nodes.ids))).ids
    keys, is_own = np.zeros(nodes.size, np.int32), (nodes.local >= 0) & (nodes.local < nodes.size)
    np.maximum.at(keys, nodes.local[is_own], turns[is_own])
    return _sorted(nodes, keys)


def _sorted(nodes: Numbering, keys: np.ndarray) -> Numbering:
    places = np.empty(nodes.size)
    places[np.argsort(keys, kind="stable")] = nodes.start + 1 + np.arange(nodes.size)
    return Numbering(nodes.comm, nodes.gather(places) - 1, nodes.size)  # fixed nodes get zero
