"""Notices water that flows through a boundary which was taken for a wall."""

from __future__ import annotations

import warnings

import numpy as np

from ..errors import TransferWarning
from ..supermesh import reference
from ..supermesh.boundary import Boundary
from ..supermesh.cells import Cells
from ..supermesh.geometry import to_degree

# A weak wall condition lets some flow through too. Plain flow is a good share of the flow along
# that boundary, and is not slight beside the flow in the basin.
_SHARE_OF_LOCAL_SPEED = 0.5
_SHARE_OF_BASIN_SPEED = 0.3


def warn_of_leaks(cells: Cells, u: np.ndarray, open_tags: tuple[int, ...]) -> None:
    boundary = Boundary.of(cells)
    degree = max(reference.degree_of(u.shape[-2]), 1)
    nodes, _ = boundary.nodes(degree)
    on_edges = to_degree(u[..., boundary.cells], degree)[:, nodes, np.arange(nodes.shape[1])]
    mean = reference.side_mass(degree).sum(axis=1) @ on_edges
    terms = [(mean * boundary.normals.T).sum(axis=0) ** 2, (mean**2).sum(axis=0)]
    terms = np.array([*terms, np.ones(len(boundary.cells))]) * boundary.lengths
    terms = terms * ~boundary.tagged(*open_tags)
    masks = [boundary.tagged(tag) for tag in boundary.tags] + [~boundary.tagged(*boundary.tags)]
    through, local, length = cells.comm.allreduce(np.array(masks) @ terms.T).T
    basin = cells.norm(u) ** 2 / cells.total(cells.area) * length
    limit = np.maximum(_SHARE_OF_LOCAL_SPEED**2 * local, _SHARE_OF_BASIN_SPEED**2 * basin)
    leaking = [tag for tag, leaks in zip(boundary.tags, through > limit, strict=False) if leaks]
    if leaking:
        remedy = f"pass open_boundaries={sorted([*open_tags, *leaking])}"
        where = f"the boundary with tag {', '.join(map(str, leaking))}"
    elif through[-1] > limit[-1]:
        where, remedy = "a boundary without a tag", "tag it and list it in open_boundaries"
    else:
        return
    warnings.warn(
        f"Water flows through {where}, which is treated as a wall. If it is open, {remedy}.",
        TransferWarning,
        stacklevel=2,
    )
