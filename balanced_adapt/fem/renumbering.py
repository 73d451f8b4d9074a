"""Two steps of Firedrake's set-up of a mesh, by whole arrays.

Its own take one Python object for each point, and two fifths of the set-up's time. These give the
same results, for triangles.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from firedrake.cython import dmcommon
from firedrake.petsc import PETSc

from .plex import cones
from .releases import installed

# Another release may number its meshes otherwise, and so is left to do it.
_IS_COMPARED = installed() == "2026.10.0"


@contextmanager
def quickly() -> Iterator[None]:
    """Within this, a mesh is set up with the functions below."""
    own = dmcommon.get_entity_classes, dmcommon.plex_renumbering
    if _IS_COMPARED:
        dmcommon.get_entity_classes, dmcommon.plex_renumbering = class_ends, permutation
    try:
        yield
    finally:
        dmcommon.get_entity_classes, dmcommon.plex_renumbering = own


def class_ends(plex: Any) -> np.ndarray:
    """For vertices, edges and cells: how many are core, how many owned, and how many in all."""
    classes = _classes(plex)
    strata = (classes[slice(*plex.getDepthStratum(depth))] for depth in range(3))
    return np.array([np.bincount(each, minlength=3).cumsum() for each in strata])


def permutation(plex: Any, _: Any, order: np.ndarray | None) -> Any:
    """The points by class, and within that as they are met in the cells' closures."""
    edges, ends = cones(plex)
    cells = np.arange(len(edges)) if order is None else order[order < len(edges)]
    edges = edges[cells]
    first, second = (x[edges - plex.getDepthStratum(1)[0]] for x in ends.T)
    # A closure lists each edge's vertex that it shares with the edge before.
    is_first = (first == np.roll(first, 1, axis=1)) | (first == np.roll(second, 1, axis=1))
    met = np.column_stack([cells, edges, np.where(is_first, first, second)]).ravel()
    classes, turns = _classes(plex), np.arange(len(met), dtype=PETSc.IntType)
    earliest = np.full(len(classes), len(met), PETSc.IntType)
    np.minimum.at(earliest, met, turns)
    points = met[earliest[met] == turns].astype(PETSc.IntType)
    return PETSc.IS().createGeneral(points[np.argsort(classes[points], kind="stable")], plex.comm)


def _classes(plex: Any) -> np.ndarray:
    classes = np.zeros(plex.getChart()[1], np.int8)
    for index, label in enumerate(("pyop2_owned", "pyop2_ghost"), 1):
        if plex.getStratumSize(label, 1):
            classes[plex.getStratumIS(label, 1).indices] = index
    return classes
