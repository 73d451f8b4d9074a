"""Notices water that flows through a boundary which was taken for a wall."""

from __future__ import annotations

import numpy as np

from ..arguments.parameters import Parameter
from ..fem.boundary import Boundary
from ..fem.calculus import to_degree
from ..fem.cells import Cells
from ..geometry import reference
from ..notices import warn
from ..water.bed import depth_values

# A weak wall condition lets flow through single edges, but it cancels over a stretch of coast.
# Plain flow does not, and is not slight beside the flow along that boundary or in the basin.
_STRETCHES = 12
_SHARE_OF_LOCAL_SPEED = 0.3
_SHARE_OF_BASIN_SPEED = 0.1


def warn_of_leaks(
    cells: Cells, u: np.ndarray, open_tags: tuple[int, ...], depth: Parameter | None
) -> None:
    leaks = _leaks(cells, u, open_tags)
    if leaks.any() and depth is not None:
        # A wall stops the transport. Where the sea shoals to nothing, the velocity need not stop.
        degree = max(reference.degree_of(u.shape[-2]), 1)
        bed = depth_values(cells, depth, 1)
        bed = reference.basis(reference.degree_of(len(bed)), reference.lattice(degree)).T @ bed
        leaks &= _leaks(cells, bed * to_degree(u, degree), open_tags)
    leaking = [tag for tag, leaky in zip(Boundary.of(cells).tags, leaks, strict=False) if leaky]
    if leaking:
        remedy = f"pass open_boundaries={sorted([*open_tags, *leaking])}"
        where = f"the boundary with tag {', '.join(map(str, leaking))}"
    elif leaks[-1]:
        where, remedy = "a boundary without a tag", "tag it and list it in open_boundaries"
    else:
        return
    warn(
        cells.comm,
        f"Water flows through {where}, which is treated as a wall. If it is open, {remedy}.",
    )


def _leaks(cells: Cells, u: np.ndarray, open_tags: tuple[int, ...]) -> np.ndarray:
    """Whether this flow crosses the walls with each tag, and lastly those without one."""
    boundary = Boundary.of(cells)
    degree = max(reference.degree_of(u.shape[-2]), 1)
    nodes, _ = boundary.nodes(degree)
    on_edges = to_degree(u[..., boundary.cells], degree)[:, nodes, np.arange(nodes.shape[1])]
    flow = reference.side_mass(degree).sum(axis=1) @ on_edges * boundary.lengths
    outflow = (flow * boundary.normals.T).sum(axis=0)
    low, high = cells.box.low, cells.box.high
    boxes = ((boundary.ends.mean(axis=1) - low) / (high - low) * 0.999 * _STRETCHES).astype(int)
    stretches = boxes @ _STRETCHES ** np.arange(cells.dimension)

    def sums(edges: np.ndarray) -> list[float]:
        edges = edges & ~boundary.tagged(*open_tags)
        net = np.bincount(stretches[edges], outflow[edges], _STRETCHES**cells.dimension)
        return [np.linalg.norm(flow[:, edges], axis=0).sum(), boundary.lengths[edges].sum(), *net]

    groups = [*map(boundary.tagged, boundary.tags), ~boundary.tagged(*boundary.tags)]
    local, length, *net = cells.comm.allreduce(np.array([sums(each) for each in groups])).T
    through, speed = np.abs(net).sum(axis=0), cells.norm(u) / np.sqrt(cells.total(cells.area))
    limit = np.maximum(_SHARE_OF_LOCAL_SPEED * local, _SHARE_OF_BASIN_SPEED * speed * length)
    return through > limit
