"""Notices where water flows through the boundary, and so which sides are open."""

from collections.abc import Sequence
from itertools import compress
from weakref import WeakKeyDictionary

import numpy as np
from firedrake import Cofunction
from firedrake.mesh import MeshGeometry

from balanced_adapt.base.arguments.fields import Fields, checked_sources, is_state
from balanced_adapt.base.arguments.parameters import Parameter
from balanced_adapt.base.fem.boundary import NO_TAG, Boundary
from balanced_adapt.base.fem.calculus import to_degree
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.extrusion import is_layered
from balanced_adapt.base.fem.fields import Field
from balanced_adapt.base.fem.layers import Levels
from balanced_adapt.base.geometry import reference
from balanced_adapt.base.notices import warn

from ..water.bed import depth_values

# A weak wall condition lets flow through single edges, but it cancels over a stretch of coast.
# Plain flow does not, and is not slight beside the flow along that boundary or in the basin.
_STRETCHES = 12
_SHARE_OF_LOCAL_SPEED = 0.3
_SHARE_OF_BASIN_SPEED = 0.1
_last_found: WeakKeyDictionary[MeshGeometry, tuple[int, ...]] = WeakKeyDictionary()


def crossed_sides(
    cells: Cells, u: np.ndarray, open_tags: tuple[int, ...], depth: Parameter | None
) -> tuple[int, ...]:
    """The parts of the boundary, beside the open ones, that this flow plainly crosses."""
    leaks = _leaks(cells, u, open_tags)
    if leaks.any() and depth is not None:
        # A wall stops the transport. Where the sea shoals to nothing, the velocity need not stop.
        degree = max(reference.degree_of(u.shape[-2]), 1)
        bed = depth_values(cells, depth, 1)
        bed = reference.basis(reference.degree_of(len(bed)), reference.lattice(degree)).T @ bed
        leaks &= _leaks(cells, bed * to_degree(u, degree), open_tags)
    return tuple(compress(Boundary.of(cells).parts, leaks))


def warn_of_leaks(
    cells: Cells, u: np.ndarray, open_tags: tuple[int, ...], depth: Parameter | None
) -> None:
    if not (crossed := crossed_sides(cells, u, open_tags, depth)):
        return
    where, remedy = "a boundary without a tag", "tag it and list it in open_boundaries"
    if tags := [tag for tag in crossed if tag != NO_TAG]:
        where = f"the boundary with tag {', '.join(map(str, tags))}"
        remedy = f"pass open_boundaries={sorted([*open_tags, *tags])}"
    warn(
        cells.comm,
        f"Water flows through {where}, which is treated as a wall. If it is open, {remedy}.",
    )


def _leaks(cells: Cells, u: np.ndarray, open_tags: tuple[int, ...]) -> np.ndarray:
    """Whether this flow crosses the walls of each part of the boundary."""
    boundary = Boundary.of(cells)
    if not boundary.parts:
        return np.zeros(0, bool)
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

    groups = map(boundary.tagged, boundary.parts)
    local, length, *net = cells.comm.allreduce(np.array([sums(each) for each in groups])).T
    through, speed = np.abs(net).sum(axis=0), cells.norm(u) / np.sqrt(cells.total(cells.area))
    limit = np.maximum(_SHARE_OF_LOCAL_SPEED * local, _SHARE_OF_BASIN_SPEED * speed * length)
    return through > limit


def open_sides(
    sources: Sequence[Field], targets: Sequence[Field], depth: Parameter | None
) -> tuple[int, ...]:
    """Cofunctions show no flow, and so get those of the last transfer that they undo."""
    if isinstance(sources[0], Cofunction):
        return _last_found.get(Fields(targets, "target").plan, ())
    fields = checked_sources(sources)
    if not is_state(fields):
        return ()
    _last_found[fields.plan] = crossed_sides(fields.cells, _mean_flow(fields), (), depth)
    return _last_found[fields.plan]


def _mean_flow(fields: Fields) -> np.ndarray:
    u = fields[0]
    if not (fields.layers and is_layered(u)):
        return fields.cells.read(u)
    levels = Levels(fields.layers, u.function_space())
    return np.einsum("l,dlnc->dnc", levels.shares, levels.read(u)[:2])
