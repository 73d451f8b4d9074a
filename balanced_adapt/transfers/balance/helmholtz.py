"""The elliptic solve behind the Helmholtz decomposition."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from balanced_adapt.base.arrays.derived import Derived
from balanced_adapt.base.arrays.numbering import DROP, KEEP, Numbering
from balanced_adapt.base.arrays.steps import Values, plain
from balanced_adapt.base.fem.basins import Basins
from balanced_adapt.base.fem.boundary import Boundary
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.ordering import in_order
from balanced_adapt.base.geometry import reference
from balanced_adapt.base.solvers.assembly import assemble, prolongation
from balanced_adapt.base.solvers.solver import SMALL, EllipticSolver

from .walls import Walls

TOLERANCE = 1e-10
"""The potential's relative error. It keeps a transfer linear to well within 1e-9."""

_LARGE = 100_000

Condition = Callable[[Cells, tuple[int, ...], int], Numbering]
"""Gives the unknowns of a potential, from the cells, the open tags and the degree."""


def level_on_walls(cells: Cells, open_tags: tuple[int, ...], degree: int) -> Numbering:
    """Constant along each wall, at a level that is free."""
    walls = Walls.of(cells, open_tags, degree)
    return walls.nodes.regrouped(_pinned(cells, walls.nodes, walls.fates()), walls.count)


def neumann(cells: Cells, open_tags: tuple[int, ...], degree: int) -> Numbering:
    """Free on the whole boundary."""
    return zero_where_open(cells, (), degree)


def zero_on_walls(cells: Cells, open_tags: tuple[int, ...], degree: int) -> Numbering:
    walls = Walls.of(cells, open_tags, degree)
    return walls.nodes.regrouped(_pinned(cells, walls.nodes, walls.fates(DROP)))


def zero_where_open(cells: Cells, open_tags: tuple[int, ...], degree: int) -> Numbering:
    nodes = cells.continuous(degree).numbering
    return nodes.regrouped(_pinned(cells, nodes, open_fates(cells, open_tags, degree)))


def open_fates(cells: Cells, open_tags: tuple[int, ...], degree: int) -> np.ndarray:
    """For `Numbering.regrouped`: drop the unknowns on open boundaries."""
    boundary, nodes = Boundary.of(cells), cells.continuous(degree).numbering
    if not open_tags:
        return np.full(nodes.size, KEEP)
    marks = np.zeros(nodes.ids.shape)
    marks[tuple(each[:, boundary.tagged(*open_tags)] for each in boundary.nodes(degree))] = 1
    return np.where(nodes.add(marks) > 0, DROP, KEEP)


def _pinned(cells: Cells, nodes: Numbering, fates: np.ndarray) -> np.ndarray:
    """Fix each basin's free constant: at a wall if it has one, and otherwise at a vertex.

    The choice goes by the numbers of vertices, so it is the same for every degree.
    """
    vertices = cells.continuous(1).numbering
    degree = reference.degree_of(len(nodes.ids))
    corners = [0, degree, len(nodes.ids) - 1]
    corner_fates = nodes.gather(fates)[corners].astype(int)
    ranking = vertices.ids + (corner_fates == KEEP) * vertices.starts[-1]
    chosen = Basins.of(cells).is_least(ranking)
    found = np.column_stack([nodes.ids[corners][chosen], corner_fates[chosen]])
    ids, chosen_fates = np.concatenate(cells.comm.allgather(found)).T
    fates[ids[nodes.owners(ids) == cells.comm.rank] - nodes.start] = DROP
    fates[np.isin(fates, chosen_fates[chosen_fates >= 0])] = DROP
    return fates


class Potential(Derived):
    """Finds the p that makes F = vector + grad p orthogonal to every admitted gradient.

    With a weight, F is vector + weight grad p.
    """

    def __init__(
        self,
        cells: Cells,
        open_tags: tuple[int, ...],
        degree: int,
        condition: Condition,
        tolerance: float = TOLERANCE,
        weight: np.ndarray | None = None,
    ) -> None:
        self._cells, self._degree, self._tolerance = cells.borrowed(), degree, tolerance
        self._open_tags, self._condition = open_tags, condition
        self._weight, self._first_use = weight, True

    def __call__(self, vector: Values, scale: float = 0.0) -> Values:
        """The cell values of p. The smaller the vector beside ``scale``, the less this costs."""
        size = self._cells.norm(vector)
        # Even a slight imbalance needs a rough solve, or it grows from one transfer to the next.
        negligible = min(self._tolerance * scale, 1e-4 * size)
        if vector is plain(vector) and size <= 1e-14 * scale:
            return np.zeros((len(reference.lattice(self._degree)), self._cells.count))
        return self.solve(-self._cells.gradient_load(vector, self._degree), negligible)

    def expect(self, solves: int) -> None:
        """Say that several are to come, so that one set-up can serve them all."""
        self._first_use = False
        self._system[1].expect(solves)

    def solve(self, load: Values, negligible: float) -> Values:
        """The p with (weight grad p, grad v) = load(v), for a load given in each cell."""
        numbering, solver = self._system
        unknowns = solver(numbering.add(load), negligible)
        # An adaptive run uses each donor once, so a large solver is kept only if it comes back.
        if self._first_use and numbering.starts[-1] > _LARGE:
            solver.release()
        self._first_use = False
        return numbering.gather(unknowns)

    @cached_property
    def _system(self) -> tuple[Numbering, EllipticSolver]:
        cells, degree, tags, condition = self._cells, self._degree, self._open_tags, self._condition
        fine, weight = condition(cells, tags, degree), self._weight
        if is_small := fine.starts[-1] < SMALL:
            fine = in_order(cells, fine)

        def coarse() -> tuple[PETSc.Mat, PETSc.Mat]:
            linear = condition(cells, tags, 1)
            embedding = prolongation(linear, fine, reference.projection(1, degree))
            return assemble(linear, *cells.stiffness(1, weight)), embedding

        return fine, EllipticSolver(
            fine,
            lambda: assemble(fine, *cells.stiffness(degree, weight)),
            coarse if degree > 1 else None,
            self._tolerance,
            cells.has_slivers,
            is_small,
        )
