"""Joins the vertices that a file gives more than once, where no wall can be meant."""

from dataclasses import replace

import numpy as np

from balanced_adapt.base.geometry.points import PointTree
from balanced_adapt.base.geometry.polygons import NO_CORNER, sides_of, split
from balanced_adapt.base.geometry.triangulation import edge_keys, linked_groups, lowest_linked

from .boundaries import boundary_of
from .raw_mesh import RawMesh, without_unused_vertices

_ROUNDING = 1e-3  # of the longest side at a vertex
_POLAR = 89.9


def with_repeats_joined(raw: RawMesh, places: np.ndarray) -> RawMesh:
    """``places`` are the vertices in the plane or on the sphere.

    In the plane, and within one piece of a sphere, a slit may be a dam. There, vertices are joined
    only if no cells share any, or across the date line, or at a pole.
    """
    is_on_sphere, count = places.shape[1] == 3, len(places)
    if not is_on_sphere and count < (raw.cells != NO_CORNER).sum():
        return raw
    sides, coast = sides_of(raw.cells), boundary_of(raw)
    first, second = _at_one_place(places, sides, np.unique(coast))
    pieces, (lon, lat) = linked_groups(sides[:, 0], sides[:, 1], count), raw.vertices.T
    is_one = pieces[first] != pieces[second]
    if is_on_sphere:
        is_one |= (abs(lon[first] - lon[second]) > 180) | (abs(lat[first]) > _POLAR)
    if not is_one.any():
        return raw
    merged = lowest_linked(first[is_one], second[is_one], count)
    triangles, parents = split(places, raw.cells)
    has_area = np.diff(np.sort(merged[triangles])).all(axis=1)
    raw = replace(
        raw,
        cells=merged[triangles[has_area]],
        cell_tags=None if raw.cell_tags is None else raw.cell_tags[parents[has_area]],
        tagged=np.column_stack([merged[raw.tagged[:, :2]], raw.tagged[:, 2]]),
        twins=None,
        remarks=(
            *raw.remarks,
            f"{count - len(np.unique(merged)):,} repeated vertices were joined.",
        ),
    )
    healed = np.setdiff1d(edge_keys(merged[coast]), edge_keys(boundary_of(raw)))
    tagged = raw.tagged[~np.isin(edge_keys(raw.tagged[:, :2]), healed)]
    still_open = tuple(tag for tag in raw.open_boundaries if tag in tagged[:, 2])
    return without_unused_vertices(replace(raw, tagged=tagged, open_boundaries=still_open))


def _at_one_place(places: np.ndarray, sides: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Pairs of different vertices, shaped (2, pairs)."""
    longest = np.zeros(len(places))
    np.maximum.at(longest, sides, np.linalg.norm(np.subtract(*places[sides.T]), axis=1)[:, None])
    tree = PointTree(places[among])
    pairs = [
        (vertex, other)
        for vertex in among
        for other in among[tree.within(places[vertex], float(_ROUNDING * longest[vertex]))]
        if other != vertex
    ]
    return np.array(pairs, int).reshape(-1, 2).T
