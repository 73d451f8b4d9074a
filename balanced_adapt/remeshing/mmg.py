"""One call of Mmg, through mmgpy, on one patch."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from ..errors import TransferError
from ..geometry.triangulation import Triangulation
from .budget import GRADATION
from .mmg_process import worker


def run_mmg(
    mesh: Triangulation,
    metric: np.ndarray,
    frozen: tuple[np.ndarray, np.ndarray, np.ndarray],
    insert: bool,
    is_cut: bool,
    max_cells: float,
) -> tuple[Triangulation, np.ndarray, np.ndarray]:
    """The new mesh, the frozen vertex that each of its vertices is or else -1, and its metric.

    A row of ``metric`` is a tensor's three entries, or a size.
    ``frozen`` lists vertices, edges and cells. Without ``insert``, the others only move or swap.
    """
    fixed_vertices, frozen_edges, frozen_cells = frozen
    # Mmg gives small references of its own to edges that it finds, and those of edges to vertices.
    first_edge = mesh.cell_tags.max() + 101
    first_vertex = first_edge + mesh.edge_tags.max() + 1
    references = np.zeros(len(mesh.vertices), int)
    references[fixed_vertices] = first_vertex + fixed_vertices
    calls: list[tuple[str, tuple[Any, ...]]] = [
        ("set_mesh_size", (len(mesh.vertices), len(mesh.triangles), 0, len(mesh.edges))),
        ("set_vertices", (mesh.vertices, references)),
        ("set_triangles", (mesh.triangles.astype(np.int32), mesh.cell_tags + 1)),
        ("set_edges", (mesh.edges.astype(np.int32), mesh.edge_tags + first_edge)),
    ]
    marks = {
        "set_corners": fixed_vertices,
        "set_required_vertices": fixed_vertices,
        "set_required_edges": frozen_edges,
        "set_required_triangles": frozen_cells,
    }
    calls += [(name, (ids.astype(np.int32),)) for name, ids in marks.items() if len(ids)]
    field = "tensor" if metric.shape[1] == 3 else "metric"
    calls.append(("set_field", (field, np.ascontiguousarray(metric))))
    options = {"verbose": -1, "hausd": 1.0, "hgrad": GRADATION, "noinsert": int(not insert)}
    # Mmg would split each edge from coast to coast, and so make slivers in every creek. Across a
    # cut it must, or two patches might both have that edge.
    options["nofem"] = int(not is_cut)
    # No estimate of the cells is safe for every metric, so Mmg's memory is limited as well.
    megabytes = 50 + max(max_cells, len(mesh.triangles)) // 1000
    if megabytes < os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**21:
        options["mem"] = int(megabytes)  # otherwise Mmg's own limit, half the machine's, is lower
    # These keep fixed vertices from imposing sizes of their own.
    answer = worker(calls, options | {"nosizreq": 1, "hgradreq": -1}, field)
    if isinstance(answer, str):
        raise failure(answer)

    (vertices, references), (triangles, regions), (edges, kinds), metric = answer
    ours, origins = kinds >= first_edge, np.maximum(references - first_vertex, -1)
    new = Triangulation(vertices, triangles, regions - 1, edges[ours], kinds[ours] - first_edge)
    areas, kept = new.signed_areas(), np.flatnonzero(origins >= 0)
    if areas.min() <= 0 or not (
        np.array_equal(np.sort(origins[kept]), fixed_vertices)
        and abs(vertices[kept] - mesh.vertices[origins[kept]]).max(initial=0) < 1e-14
        and abs(areas.sum() / mesh.signed_areas().sum() - 1) < 1e-9
    ):
        raise failure("it folded a cell or moved the coast")
    return new, origins, metric.reshape(len(vertices), -1)


def failure(cause: str) -> TransferError:
    return TransferError(
        f"Mmg could not remesh: {cause}. Try a smoother metric, or a mesh without slivers."
    )
