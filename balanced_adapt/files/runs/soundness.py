"""Refuses a state file that has been damaged, though no rank sees all of it."""

from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
from mpi4py import MPI

from balanced_adapt.base.geometry.triangulation import Triangulation, edge_keys, signed_areas
from balanced_adapt.base.parallel import extremes, refuse_if
from balanced_adapt.base.pieces.exchange import Names, Rows
from balanced_adapt.base.pieces.listing import looked_up

from ..meshes.raw_mesh import are_flat


def check_shapes(dataset: Any) -> None:
    """Variables whose lengths disagree would be shared out wrongly. Raises a `ValueError`."""
    group = dataset["restart"]
    nodes, faces, edges = (
        len(dataset["mesh_node_x"]),
        len(group["cell_tags"]),
        len(group["edge_tags"]),
    )
    shapes: dict[str, tuple[int, ...]] = {"mesh_node_x": (nodes,), "mesh_node_y": (nodes,)}
    links = {"mesh_face_nodes": (faces, 3), "restart/tagged_edges": (edges, 2)}
    whole_numbers = links | {"restart/cell_tags": (faces,), "restart/edge_tags": (edges,)}
    for name, variable in group.variables.items():
        if name == "twins":
            whole_numbers["restart/twins"] = (nodes,)
        elif name == "vertices":
            shapes["restart/vertices"] = nodes, 3
        elif name == "heights":
            shapes["restart/heights"] = faces, 3, variable.shape[-1]
        elif f"{name}_nodes" in group.variables:
            count = len(group[f"{name}_nodes"])
            shapes[f"restart/{name}_nodes"] = count, 2
            shapes[f"restart/{name}"] = faces, count, variable.shape[-1]
    for name, shape in (shapes | whole_numbers).items():
        if dataset[name].shape != shape:
            raise ValueError(f"{name} has the shape {dataset[name].shape}, and not {shape}")
        if name in whole_numbers and np.dtype(dataset[name].dtype).kind not in "iu":
            raise ValueError(f"{name} does not hold integers")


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

    corners = looked_up(comm, tables.triangles, tables.vertices)
    refuse_any(are_flat(corners), "has a cell of zero area")
    if (twins := tables.twins) is not None:
        jumps = abs(tables.vertices - looked_up(comm, twins, tables.vertices))
        misses = np.minimum(jumps, extremes(comm, jumps, 0)[1] - jumps)
        rounding = 1e-8 * np.ptp(extremes(comm, tables.vertices, 0), axis=0)
        refuse_any(misses > rounding, "joins nodes that are not a period apart")
        refuse_any(looked_up(comm, twins, twins) != twins, "joins nodes in a chain")
        triangles, edges = (looked_up(comm, each, twins) for each in links)
        tables = replace(tables, triangles=triangles, edges=edges)
    sides = tables.sides()
    refuse_any(sides[:, 0] == sides[:, 1], "has a cell that spans a whole period")
    names = Names(comm, np.append(edge_keys(sides), edge_keys(tables.edges)))
    on_left = (sides[:, 0] < sides[:, 1]) == np.repeat(signed_areas(corners) > 0, 3)
    none = np.zeros(len(tables.edges), int)
    left, right = (names.reduce(np.add, np.append(each, none)) for each in (on_left, ~on_left))
    refuse_any(np.maximum(left, right) > 1, "has cells that fold over each other")
    refuse_any(left + right == 0, "tags a line that is not an edge of any triangle")
