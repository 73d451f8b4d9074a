"""Mends the slivers that Mmg leaves by fixed vertices, and would let grow worse at each remesh.

Each mend replaces a few cells by a star from one vertex, if that improves the worst of them.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from balanced_adapt.base.geometry.triangulation import Triangulation

from .fans import Fans
from .lengths import shapes
from .patch import Changed

_POOR, _GAIN, _ROUNDS = 0.45, 1.05, 6
_ROOT_3 = 3**0.5


class _Star(NamedTuple):
    """A cell from the ``apex`` to each side of the ``rim``, in place of the ``old`` cells."""

    old: list[int]
    rim: list[tuple[int, int, int]]  # two ends, and the old cell
    apex: int
    place: complex
    bypassed: tuple[int, int, int] | None = None


def without_slivers(
    mesh: Triangulation, tensors: np.ndarray, is_fixed: np.ndarray, is_on_cut: np.ndarray
) -> Changed:
    """Lines keep their course, and no vertex of the cut gains an edge to another."""
    corners = (each.take(mesh.triangles, axis=0) for each in (mesh.vertices, tensors))
    poor = np.flatnonzero(shapes(*corners) < _POOR).tolist()
    if not poor:
        return Changed(mesh, np.arange(len(mesh.vertices)))
    mender = _Mender(mesh, tensors, is_fixed, is_on_cut)
    for _ in range(_ROUNDS):
        poor = [new for index in poor for new in mender.mend(index)]
    points = np.array(mender.places)
    return mender.fans.result(np.column_stack([points.real, points.imag]))


class _Mender:
    def __init__(
        self, mesh: Triangulation, tensors: np.ndarray, is_fixed: np.ndarray, is_on_cut: np.ndarray
    ) -> None:
        self.fans, self.places = Fans(mesh), (mesh.vertices @ [1, 1j]).tolist()
        self._tensors, self._is_fixed, self._is_on_cut = tensors, is_fixed, is_on_cut
        self._on_lines: defaultdict[int, set[int]] = defaultdict(set)  # the neighbours along them
        for a, b in mesh.edges.tolist():
            self._on_lines[a].add(b)
            self._on_lines[b].add(a)

    def mend(self, index: int) -> range:
        """Returns the new cells."""
        fans, places, cell = self.fans, self.places, self.fans.cells[index]
        if index not in fans[cell[0]]:
            return range(0)
        xx, xy, yy = self._tensors[cell].sum(axis=0).tolist()
        # z + skew z̄ is a map in which this metric is isotropic.
        skew = complex(xx - yy, 2 * xy) / (xx + yy + 2 * (xx * yy - xy * xy) ** 0.5)

        def shape(a: complex, b: complex, c: complex) -> float:
            u, v = b - a, c - a
            u, v = u + skew * u.conjugate(), v + skew * v.conjugate()
            product = u.conjugate() * v
            return _ROOT_3 * product.imag / (abs(u) ** 2 + abs(v) ** 2 - product.real)

        def present(old: int) -> float:
            a, b, c = fans.cells[old]
            return shape(places[a], places[b], places[c])

        if present(index) >= _POOR:
            return range(0)
        best, to_beat = None, 0.0
        for star in self._stars(index):
            worst = 1.0
            for a, b, _ in star.rim:
                if (worst := min(worst, shape(star.place, places[a], places[b]))) <= to_beat:
                    break
            else:
                is_allowed = star.rim and not self._is_on_cut[star.apex]
                if is_allowed and any(worst > _GAIN * present(old) for old in star.old):
                    best, to_beat = star, worst
            if to_beat > _POOR:
                break
        return self._put(best) if best else range(0)

    def _stars(self, index: int) -> Iterator[_Star]:
        """Swap a side of this cell, or move one of its vertices, or merge it with a neighbour."""
        fans, places = self.fans, self.places
        for vertex in fans.cells[index]:
            a, b = fans.facing(vertex, index)
            if frozenset((a, b)) not in fans.lines:
                (other,) = (fans[a] & fans[b]) - {index}
                (far,) = set(fans.cells[other]) - {a, b}
                yield _Star(
                    [index, other], [(a, far, other), (far, b, other)], vertex, places[vertex]
                )
            if self._is_fixed[vertex]:
                continue
            old, along = sorted(fans[vertex]), sorted(self._on_lines[vertex])
            rim = [(*fans.facing(vertex, each), each) for each in old]
            neighbours = along or [start for start, _, _ in rim]
            middle = sum(places[each] for each in neighbours) / len(neighbours)
            yield _Star(old, rim, vertex, middle)
            yield _Star(old, rim, vertex, (middle + places[vertex]) / 2)
            for each in neighbours:
                rest = [side for side in rim if each not in side[:2]]
                bypassed = (along[0], vertex, along[1]) if along else None
                yield _Star(old, rest, each, places[each], bypassed)

    def _put(self, star: _Star) -> range:
        fans, first = self.fans, len(self.fans.cells)
        self.places[star.apex] = star.place
        new = [[star.apex, a, b] for a, b, _ in star.rim]
        fans.replace(star.old, new, [fans.regions[old] for *_, old in star.rim])
        if star.bypassed:
            a, b, c = star.bypassed
            fans.bypass(a, b, c)
            self._on_lines[a] ^= {b, c}
            self._on_lines[c] ^= {b, a}
        return range(first, len(fans.cells))
