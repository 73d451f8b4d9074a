"""The connected pieces of a mesh. Everything here is collective."""

from __future__ import annotations

import numpy as np
from firedrake import H1, Function
from mpi4py import MPI

from ..arrays.numbering import DROP, KEEP, Numbering
from ..arrays.steps import Values, step
from ..geometry import reference
from .boundary import Boundary
from .cells import Cells

_MIDDLES_OF_SIDES = [1, 3, 4]  # in the lattice of degree 2


class Basins:
    """``of_cells`` numbers each cell's basin, from 0 to below ``count``."""

    def __init__(self, cells: Cells, links: Numbering) -> None:
        self._cells = cells.borrowed()
        self.count, labels = links.components()
        self.of_cells = links.gather(labels)[0].astype(int)

    @classmethod
    def of(cls, cells: Cells, continuous: bool = True) -> Basins:
        """A vertex joins two cells for a continuous field. For any other it takes an edge."""

        def find() -> Basins:
            if continuous:
                return cls(cells, cells.continuous(1).numbering)
            return cls(cells, _edges(cells)) if _is_pinched(cells) else cls.of(cells)

        return cells.derived((cls, continuous), find)

    def totals(self, per_cell: np.ndarray) -> np.ndarray:
        """For each cell, the sum over its basin."""
        sums = np.bincount(self.of_cells, per_cell, self.count)
        return self._cells.comm.allreduce(sums)[self.of_cells]

    def mean(self, values: Values) -> Values:
        """The mean over each basin, as cell values."""
        cells, ones = self._cells, np.ones(values.shape)
        weights = cells.load(ones, reference.degree_of(len(ones))) / self.totals(cells.area)
        return step(
            lambda x: ones * self.totals((weights * x).sum(axis=0)),
            lambda y: weights * self.totals(y.sum(axis=0)),
            values,
        )

    def are_closed(self, open_tags: tuple[int, ...]) -> np.ndarray:
        """For each cell, whether its basin has walls all round."""
        boundary = Boundary.of(self._cells)
        opening = boundary.cells[boundary.tagged(*open_tags)]
        return self.totals(np.bincount(opening, minlength=self._cells.count)) == 0

    def is_least(self, ranking: np.ndarray) -> np.ndarray:
        """Which of these whole numbers, shaped (nodes, cells), are the least in their basin."""
        least = np.full(self.count, np.iinfo(np.int64).max)
        np.minimum.at(least, self.of_cells, ranking.min(axis=0))
        self._cells.comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
        return ranking == least[self.of_cells]


def is_continuous(field: Function) -> bool:
    return field.ufl_element().sobolev_space == H1


def _is_pinched(cells: Cells) -> bool:
    """Whether the coast passes twice through any vertex."""
    vertices = cells.continuous(1).numbering
    ends = np.zeros(vertices.ids.shape)
    np.add.at(ends, Boundary.of(cells).nodes(1), 1)
    return bool(cells.comm.allreduce(int((vertices.add(ends) > 2).any())))


def _edges(cells: Cells) -> Numbering:
    nodes = cells.continuous(2).numbering
    marks = np.zeros(nodes.ids.shape)
    marks[_MIDDLES_OF_SIDES] = 1
    edges = nodes.regrouped(np.where(nodes.add(marks) > 0, KEEP, DROP))
    return Numbering(cells.comm, edges.ids[_MIDDLES_OF_SIDES], edges.size)
