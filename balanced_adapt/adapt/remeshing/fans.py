"""A triangulation in which the cells round a vertex can be replaced, a few at a time."""

from collections.abc import Iterable, Sequence

import numpy as np

from balanced_adapt.base.geometry.triangulation import Triangulation

from .patch import Changed


class Fans(dict[int, set[int]]):
    """The cells round each vertex, found when first asked for. Cells are anticlockwise."""

    def __init__(self, mesh: Triangulation) -> None:
        self._first = mesh.triangles
        self.cells: list[list[int]] = mesh.triangles.tolist()
        self.regions: list[int] = mesh.cell_tags.tolist()
        self.lines: dict[frozenset[int], int] = dict(
            zip(map(frozenset, mesh.edges.tolist()), mesh.edge_tags.tolist(), strict=True)
        )
        corners = mesh.triangles.ravel()
        self._by_vertex = np.argsort(corners) // 3
        self._starts = np.append(0, np.bincount(corners).cumsum())
        self._removed: list[int] = []

    def __missing__(self, vertex: int) -> set[int]:
        start, end = self._starts[vertex : vertex + 2]
        self[vertex] = set(self._by_vertex[start:end].tolist())
        return self[vertex]

    def facing(self, vertex: int, index: int) -> tuple[int, int]:
        """The side of this cell that is opposite the vertex."""
        place = (cell := self.cells[index]).index(vertex)
        return cell[place - 2], cell[place - 1]

    def ring(self, vertex: int, first: int) -> list[int]:
        """The neighbours of a vertex, anticlockwise from one of them."""
        following = dict(self.facing(vertex, index) for index in self[vertex])
        ring = [first]
        while following.get(ring[-1], first) != first:
            ring.append(following[ring[-1]])
        return ring

    def replace(self, old: Iterable[int], new: Sequence[list[int]], regions: Sequence[int]) -> None:
        for index in list(old):
            for vertex in self.cells[index]:
                self[vertex].remove(index)
            self._removed.append(index)
        for index, cell in enumerate(new, len(self.cells)):
            for vertex in cell:
                self[vertex].add(index)
        self.cells += new
        self.regions += regions

    def bypass(self, a: int, b: int, c: int) -> None:
        """Let the line through these three leave the second out."""
        del self.lines[frozenset((a, b))]
        self.lines[frozenset((a, c))] = self.lines.pop(frozenset((b, c)))

    def result(self, points: np.ndarray) -> Changed:
        added = np.array(self.cells[len(self._first) :], int).reshape(-1, 3)
        cells = np.delete(np.vstack([self._first, added]), self._removed, axis=0)
        is_kept = np.bincount(cells.ravel(), minlength=len(points)) > 0
        numbers = is_kept.cumsum() - 1
        edges = numbers[np.array([sorted(edge) for edge in self.lines])]
        tags = np.delete(self.regions, self._removed), edges, np.array(list(self.lines.values()))
        return Changed(Triangulation(points[is_kept], numbers[cells], *tags), is_kept.nonzero()[0])
