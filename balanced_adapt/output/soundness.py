"""Refuses a state file whose mesh has been damaged, though no rank sees all of it."""

from __future__ import annotations

from os import PathLike
from typing import Any

import numpy as np
from mpi4py import MPI

from ..geometry.triangulation import Triangulation, edge_keys, signed_areas
from ..input.meshes.checks import are_flat
from ..parallel import refuse_if
from ..pieces.exchange import Names, Rows
from ..pieces.listing import at_corners


def check_tables(comm: MPI.Comm, path: str | PathLike[str], tables: Triangulation) -> None:
    """Collective."""

    def refuse_any(faulty: Any, fault: str) -> None:
        refuse_if(comm, np.any(faulty), f"{path} is damaged: it {fault}. Give an intact one.")

    refuse_any(not comm.allreduce(len(tables.triangles)), "has no triangles")
    count, links = comm.allreduce(len(tables.vertices)), [tables.triangles, tables.edges]
    for nodes in links + ([] if tables.twins is None else [tables.twins]):
        refuse_any((nodes < 0) | (nodes >= count), "refers to a node that is out of range")
    refuse_any(~(abs(tables.vertices) < 1e15), "has coordinates that are missing or not finite")
    used = Rows(comm, tables.triangles.ravel(), len(tables.vertices))
    refuse_any(~used.put(np.ones(tables.triangles.size, bool)), "has a node that is in no cell")

    corners, sides = at_corners(comm, tables.triangles, tables.vertices), tables.sides()
    refuse_any(are_flat(corners), "has a cell of zero area")
    edges = Names(comm, np.append(edge_keys(sides), edge_keys(tables.edges)))
    on_left = (sides[:, 0] < sides[:, 1]) == np.repeat(signed_areas(corners) > 0, 3)
    none = np.zeros(len(tables.edges), int)
    left, right = (edges.reduce(np.add, np.append(each, none)) for each in (on_left, ~on_left))
    refuse_any(np.maximum(left, right) > 1, "has cells that fold over each other")
    refuse_any(left + right == 0, "tags a line that is not an edge of any triangle")
