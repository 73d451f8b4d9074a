"""Tags for the boundary, from the ways in which formats and users mark its open parts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.geometry.polygons import sides_of
from balanced_adapt.base.geometry.triangulation import edge_keys, linked_groups, lowest_linked

from ..projection import fits_degrees
from .raw_mesh import RawMesh, check_node_range

LAND_TAG = 1000
"""The tag of every boundary edge that is in no open segment."""


def boundary_of(raw: RawMesh) -> np.ndarray:
    """The edges with a cell on one side only, each in the direction of its cell."""
    check_node_range(raw)
    sides = sides_of(raw.cells)
    joined = sides if raw.twins is None else raw.twins[sides]
    _, first, counts = np.unique(edge_keys(joined), return_index=True, return_counts=True)
    return sides[first[counts == 1]]


def with_tagged_coast(raw: RawMesh) -> RawMesh:
    """Thetis has walls only where there is a tag."""
    edges = boundary_of(raw)
    bare = edges[~np.isin(edge_keys(edges), edge_keys(raw.tagged[:, :2]))]
    tagged = np.column_stack([bare, np.full(len(bare), _free_tag(raw, LAND_TAG))])
    return replace(raw, tagged=np.vstack([raw.tagged, tagged]))


def with_twins(raw: RawMesh, pairs: np.ndarray) -> RawMesh:
    """Make the mesh periodic, with the two vertices of each pair as one."""
    if not len(pairs):
        raise TransferError("has periodic sides, but does not pair their nodes; export it again")
    return replace(raw, twins=lowest_linked(pairs[:, 0], pairs[:, 1], len(raw.vertices)))


def with_open_paths(raw: RawMesh, paths: Sequence[np.ndarray]) -> RawMesh:
    """Tag k goes to the edges between successive nodes of the kth path."""
    edges = boundary_of(raw)
    keys, tags = edge_keys(edges), np.full(len(edges), LAND_TAG)
    for tag, nodes in enumerate(_few(paths), 1):
        segment = edge_keys(np.column_stack([nodes[:-1], nodes[1:]]))
        if not np.isin(segment, keys).all():
            raise TransferError(
                f"open boundary {tag} does not follow the edge of the mesh; list its nodes in order"
            )
        tags[np.isin(keys, segment)] = tag
        if len(nodes) > 2:  # SCHISM does not repeat the first node of a ring
            tags[keys == edge_keys(nodes[None, [0, -1]])] = tag
    return _with_tags(raw, edges, tags)


def with_open_nodes(
    raw: RawMesh, groups: Sequence[np.ndarray], walls: Sequence[int] = ()
) -> RawMesh:
    """Tag k goes to the boundary edges with both ends in the kth group, which opens unless k is
    among the ``walls``.

    Groups that take in the whole outer boundary only outline the mesh, and open nothing.
    """
    edges = boundary_of(raw)
    tags = np.full(len(edges), LAND_TAG)
    for tag, nodes in enumerate(_few(groups), 1):
        tags[np.isin(edges, nodes).all(axis=1)] = tag
    raw = _with_tags(raw, edges, tags)
    if walls:
        return replace(raw, open_boundaries=tuple(x for x in raw.open_boundaries if x not in walls))
    loops = linked_groups(edges[:, 0], edges[:, 1], len(raw.vertices))[edges[:, 0]]
    if not len(edges) or LAND_TAG in tags[loops == loops[raw.vertices[edges[:, 0], 0].argmin()]]:
        return raw
    remark = (
        f"its marked nodes go all round, so the boundaries {list(raw.open_boundaries)} are taken "
        "for walls, unless you list some in open_boundaries."
    )
    return replace(raw, open_boundaries=(), remarks=(*raw.remarks, remark))


def with_open_boxes(
    raw: RawMesh, boxes: Sequence[Sequence[float]], in_degrees: bool
) -> tuple[RawMesh, int]:
    """Give the least free tag, and no other, to the boundary edges with a midpoint in any box."""
    edges, vertices = boundary_of(raw), raw.vertices
    if raw.planar_vertices is not None and not fits_degrees(np.reshape(boxes, (-1, 2))):
        vertices, in_degrees = raw.planar_vertices, False
    start, end = vertices[edges.T]
    step, chosen = end - start, np.zeros(len(edges), bool)
    if in_degrees:
        step[:, 0] = (step[:, 0] + 180) % 360 - 180
    rounding = 1e-3 * np.linalg.norm(step, axis=1, keepdims=True)
    for box in boxes:
        offsets, size = start + step / 2 - box[:2] + rounding, np.subtract(box[2:], box[:2])
        if in_degrees and size[0] < 360:
            offsets[:, 0], size[0] = offsets[:, 0] % 360, size[0] % 360
        inside = ((offsets >= 0) & (offsets <= size + 2 * rounding)).all(axis=1)
        if not inside.any():
            extent = " ".join(f"{x:.8g}" for x in (*start.min(axis=0), *start.max(axis=0)))
            raise TransferError(
                f"has no boundary edge whose midpoint is in the box "
                f"{' '.join(f'{x:.8g}' for x in box)}; give XMIN YMIN XMAX YMAX in the file's own "
                f"coordinates, in which the mesh spans {extent}"
            )
        chosen |= inside
    tag = _free_tag(raw, 1)
    others = raw.tagged[~np.isin(edge_keys(raw.tagged[:, :2]), edge_keys(edges[chosen]))]
    tagged = np.vstack([others, np.column_stack([edges[chosen], np.full(chosen.sum(), tag)])])
    still_open = [each for each in raw.open_boundaries if each in others[:, 2]]
    return replace(raw, tagged=tagged, open_boundaries=(*still_open, tag)), tag


def _free_tag(raw: RawMesh, least: int) -> int:
    return int(np.setdiff1d(least + np.arange(len(raw.tagged) + 1), raw.tagged[:, 2])[0])


def _few(parts: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
    if len(parts) >= LAND_TAG:
        raise TransferError(f"has {LAND_TAG} or more open boundaries; join some of them")
    return parts


def _with_tags(raw: RawMesh, edges: np.ndarray, tags: np.ndarray) -> RawMesh:
    open_tags = tuple(np.setdiff1d(tags, [LAND_TAG]).tolist())
    return replace(raw, tagged=np.column_stack([edges, tags]), open_boundaries=open_tags)
