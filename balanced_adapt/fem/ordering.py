"""An order of the unknowns in which a factorisation on one rank fills in little."""

from __future__ import annotations

import numpy as np
from firedrake.petsc import PETSc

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
    if cells.comm.size > 1:
        return nodes
    has, kind = PETSc.Sys.hasExternalPackage, "nd"
    if has("amd"):
        # Dissection pays on large, open seas. A ragged coast has already cut its sea up.
        large = cells.count > 50_000 and not cells.has_slivers
        kind = "metisnd" if large and has("metis") else "amd"
    graph = assemble(vertices, cells.area[None], reference.mass(1, 1)[None])
    turns = np.argsort(graph.getOrdering(kind)[0].indices)[vertices.ids]
    beside = reference.projection(1, degree) > 0
    keys = nodes.pick(np.array([turns[each].min(axis=0) - each.sum() / 4 for each in beside]))
    return _sorted(nodes, keys)


def in_order(cells: Cells, nodes: Numbering) -> Numbering:
    """The same order, where nodes are fixed or tied together. A tie waits for its last node."""
    if cells.comm.size > 1:
        return nodes
    turns = for_elimination(cells, reference.degree_of(len(nodes.ids))).ids
    keys = np.zeros(nodes.size + 1, np.int32)
    np.maximum.at(keys, nodes.ids.ravel(), turns.ravel())
    return _sorted(nodes, keys[:-1])


def _sorted(nodes: Numbering, keys: np.ndarray) -> Numbering:
    places = np.full(nodes.size + 1, -1, np.int32)  # the last is for the fixed nodes
    places[np.argsort(keys, kind="stable")] = np.arange(nodes.size)
    return Numbering(nodes.comm, places[nodes.ids], nodes.size)
