"""Walls, the connected runs of closed boundary edges, and projection along them."""

from functools import cached_property

import numpy as np

from balanced_adapt.base.arrays import kernel
from balanced_adapt.base.arrays.derived import Derived
from balanced_adapt.base.arrays.numbering import DROP, KEEP, Numbering
from balanced_adapt.base.arrays.phases import phase
from balanced_adapt.base.arrays.steps import Values, einsum, reshaped, step
from balanced_adapt.base.fem.boundary import Boundary
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.geometry import reference
from balanced_adapt.base.parallel import send
from balanced_adapt.base.solvers.assembly import assemble
from balanced_adapt.base.solvers.solver import Solver

from ..supermesh.shapes import NUDGE, Probe, Shapes
from ..supermesh.supermesh import Supermesh
from ..supermesh.tree import as_triangles


class Walls(Derived):
    """The walls of one mesh, for continuous scalars of one degree.

    A *trace* holds values along this rank's wall edges, shaped (nodes, edges).
    """

    def __init__(self, cells: Cells, open_tags: tuple[int, ...], degree: int) -> None:
        boundary = Boundary.of(cells)
        closed = ~boundary.tagged(*open_tags)
        self.cells, self.degree, self.open_tags = cells.borrowed(), degree, open_tags
        self.ends, self.lengths = boundary.ends[closed], boundary.lengths[closed]
        self.normals = boundary.normals[closed]
        nodes, edge_cells = (each[:, closed] for each in boundary.nodes(degree))
        self._flat = np.ascontiguousarray(nodes * cells.count + edge_cells, np.int32)

        self.nodes = cells.continuous(degree).numbering
        edges = Numbering(cells.comm, self.nodes.ids[nodes, edge_cells], self.nodes.size)
        self._on_wall = edges.add(np.ones(nodes.shape)) > 0
        self.along = edges.regrouped(np.where(self._on_wall, KEEP, DROP))
        self.count, self._wall_of_unknown = self.along.components()
        self._wall_of_edge = self.along.gather(self._wall_of_unknown)[0].astype(int)
        self._wall_lengths = self._totals(self.lengths)
        self._weights = reference.side_mass(degree).sum(axis=1)[:, None] * self.lengths

    def fates(self, wall: int | None = None) -> np.ndarray:
        """For `Numbering.regrouped`: merge each wall's unknowns, or give them all one fate."""
        fates = np.full(self.nodes.size, KEEP)
        fates[self._on_wall] = self._wall_of_unknown if wall is None else wall
        return fates

    @cached_property
    def tied(self) -> Numbering:
        """The functions that are constant along each wall, with one unknown for each."""
        return self.nodes.regrouped(self.fates(), self.count)

    @cached_property
    def interior(self) -> Numbering:
        """The functions that are zero on the walls."""
        return self.nodes.regrouped(self.fates(DROP))

    def trace(self, values: Values) -> Values:
        return kernel.gather(reshaped(values, (-1,)), self._flat)

    def lift(self, trace: Values) -> Values:
        """The cell values of the function with this trace that is zero at all other nodes."""
        indices = np.flatnonzero(self._on_wall).astype(np.int32)
        unknowns = kernel.scatter_add(self.along.average(trace), indices, self.nodes.size)
        return self.nodes.gather(unknowns)

    def level(self, trace: Values) -> Values:
        """The mean along each wall, as a trace."""
        ones, walls = np.ones(self._weights.shape), self._wall_of_edge

        def mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
            return (self._totals((values * weights).sum(axis=0)) / self._wall_lengths)[walls]

        return step(
            lambda x: ones * mean(x, self._weights),
            lambda y: self._weights * mean(y, ones),
            trace,
        )

    def ripple(self, values: Values) -> Values:
        """The trace, less its mean along each wall."""
        trace = self.trace(values)
        ripple = trace - self.level(trace)
        # A long sum rounds. A second pass leaves a level wall with no ripple at all.
        return ripple - self.level(ripple)

    def project(self, load: Values) -> Values:
        """The continuous trace that has these integrals against each edge's basis."""
        return self.along.gather(self._mass(self.along.add(load)))

    @cached_property
    def _mass(self) -> Solver:
        form = self.along, self.lengths[None], reference.side_mass(self.degree)[None]
        return Solver(self.along, lambda: assemble(*form))

    def _totals(self, per_edge: np.ndarray) -> np.ndarray:
        return self.cells.comm.allreduce(np.bincount(self._wall_of_edge, per_edge, self.count))


class WallProjection(Derived):
    """Wall values depend on wall values alone, through an exact projection, so none can grow."""

    @phase("search")
    def __init__(self, supermesh: Supermesh, donor: Walls, target: Walls) -> None:
        comm = supermesh.comm
        self._donor, self._target = donor, target
        old, new = (Shapes(comm, as_triangles(_inside(walls))) for walls in (donor, target))
        old = old.tiled(supermesh.periods, supermesh.target.box)
        # A wall along the donor's periodic seam has no counterpart: the field itself is read.
        self._cut_open = bool(((supermesh.donor.periods > 0) & (target.cells.periods == 0)).any())
        self._idle = new.box.empty or (old.box.empty and not self._cut_open)
        if self._idle:
            return

        self._edges, self._positions, self._weights = _gauss_points(old, new, donor, target)
        start, end = target.ends[self._edges].transpose(1, 0, 2)
        points = start + self._positions[:, None] * (end - start)
        scouts = points - (NUDGE * target.lengths[:, None] * target.normals)[self._edges]
        if self._cut_open:
            places = supermesh.donor_shapes.locate(points, scouts)
            self._probe = Probe(comm, supermesh.donor.count, places)
            return
        places = old.locate(points, scouts)
        self._probe = Probe(comm, len(donor.lengths), places)
        # An island that the donor lacks must not take on the ripples of a distant coast.
        reach = self._probe.on_segments(np.array([donor.lengths] * 2))
        self._near = places.distances < np.maximum(reach, target.lengths[self._edges])

    def ripple(self, values: Values) -> Values:
        """The target's trace, up to a constant on each wall, of a donor's field."""
        if self._idle:
            return self._nothing(values)
        if self._cut_open:
            return self._project(self._probe.in_cells(values))
        return self._project(self._probe.on_segments(self._donor.ripple(values)) * self._near)

    def level(self, values: Values) -> Values:
        """The level of a donor's field on each wall, as a trace on the target."""
        if self._idle:
            return self._nothing(values)
        if self._cut_open:
            return self._target.level(self.ripple(values))
        read = self._probe.on_segments(self._donor.level(self._donor.trace(values)))
        return self._target.level(self._project(read))

    def _nothing(self, values: Values) -> Values:
        shape = self._target.along.ids.shape
        return step(lambda _: np.zeros(shape), lambda _: np.zeros(values.shape), values)

    def _project(self, at_points: Values) -> Values:
        basis = reference.side_basis(self._target.degree, self._positions)
        terms = einsum("np,p->np", basis * self._weights, at_points)
        load = kernel.scatter_add(terms, self._edges, len(self._target.lengths))
        return self._target.project(load)


def _inside(walls: Walls) -> np.ndarray:
    """The edges, moved a hair into the water, so that the two faces of a thin wall differ."""
    return walls.ends - (NUDGE * walls.lengths[:, None] * walls.normals)[:, None]


def _gauss_points(
    old: Shapes, new: Shapes, donor: Walls, target: Walls
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Edges, positions and weights of a rule on edges cut at the feet of the donor's vertices."""
    vertices = old.corners[:, :2].reshape(-1, 2)
    feet = new.locate(vertices, vertices)
    _, edges, cuts = send(old.comm, feet.ranks, feet.indices, feet.coordinates.sum(axis=1))
    every = np.arange(len(target.lengths))
    edges = np.concatenate([edges, every, every])
    cuts = np.concatenate([cuts, np.zeros(len(every)), np.ones(len(every))])
    order = np.lexsort((cuts, edges))
    edges, cuts = edges[order], cuts[order]
    pieces = np.flatnonzero((np.diff(edges) == 0) & (np.diff(cuts) > 0))
    widths = np.diff(cuts)[pieces, None]
    positions, weights = reference.side_quadrature(max(donor.degree, target.degree) + 1)
    return (
        np.repeat(edges[pieces], len(weights)).astype(np.int32),
        (cuts[pieces, None] + widths * positions).ravel(),
        (widths * weights * target.lengths[edges[pieces], None]).ravel(),
    )
