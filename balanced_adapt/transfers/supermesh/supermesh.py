"""Projection and collocation between two meshes, on any number of ranks."""

import weakref
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
from mpi4py import MPI

from balanced_adapt.base.arrays.derived import Deriving
from balanced_adapt.base.arrays.numbering import Route
from balanced_adapt.base.arrays.phases import phase
from balanced_adapt.base.arrays.steps import Later, Values, reshaped, steps
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.calculus import Geometry
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.geometry import reference
from balanced_adapt.base.geometry.sphere import ROUGHNESS
from balanced_adapt.base.parallel import refuse_if

from .overlaps import Overlaps
from .shapes import NUDGE, Probe, Shapes

Donor = TypeVar("Donor", bound=Geometry)
SAME_OUTLINE = 1e-9
"""A `Supermesh.mismatch` below this is rounding."""
_ROUNDING = 3e-14
_PAIRS = 4


class Overlay(Deriving, Generic[Donor]):
    """The intersection of any triangles with a target mesh. Every method is collective."""

    def __init__(self, donor: Donor, target: Cells) -> None:
        if MPI.Comm.Compare(donor.comm, target.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise TransferError(
                "The meshes live on different MPI communicators. Build both with the same comm."
            )
        if abs(donor.radius - target.radius) > 2 * ROUGHNESS * target.radius:
            first, second = (
                f"a sphere of radius {each.radius:.9g}" if each.radius else "a plane"
                for each in (donor, target)
            )
            raise TransferError(
                f"One mesh lies on {first}, and the other on {second}. Build both on one surface, "
                "in the same units."
            )
        self.donor, self.target, self.comm = donor, target, donor.comm
        # A plain donor that spans one period can be tiled over a periodic target too.
        fits = donor.box.high - donor.box.low <= target.periods * (1 + 1e-9)
        self.periods = np.where(donor.periods > 0, donor.periods, fits * target.periods)

    @cached_property
    def donor_shapes(self) -> Shapes:
        return Shapes.of(self.donor).tiled(self.periods, self.target.box)

    @cached_property
    def _intersection(self) -> tuple[Overlaps, Route | None]:
        if self.comm.size == 1 and self.donor_shapes.origins is None:
            overlaps, route = Overlaps.find(self.donor_shapes.tree, self.target.corners), None
            self.received = self.donor.count
        else:
            tree, ranks, indices = self.donor_shapes.near(Shapes.of(self.target))
            self.received = len(ranks)
            overlaps = Overlaps.find(tree, self.target.corners)
            with phase("exchange"):
                used = overlaps.drop_unused_donors()
                route = Route(self.comm, self.donor.count, ranks[used], indices[used])
        return overlaps, route

    @property
    def overlaps(self) -> Overlaps:
        return self._intersection[0]

    @phase("exchange")
    def _fetch(self, values: Values) -> Values:
        route = self._intersection[1]
        return values if route is None else route(values)

    @cached_property
    def mismatch(self) -> tuple[float, float]:
        """The share of the target's area that is not covered, and of the donor's that is lost."""
        refuse_if(
            self.comm,
            (self.overlaps.covered > 1 + 1e-6).any(),
            "Cells of the donor mesh lie on top of each other. Untangle the mesh.",
        )
        common = self.target.total(self.target.shadows * self.overlaps.covered)
        target, donor = (cells.total(cells.shadows) for cells in (self.target, self.donor))
        return max(1 - common / target, 0.0), max(1 - common / donor, 0.0)

    def require_overlap(self) -> None:
        if not self.comm.allreduce(len(self.overlaps.donor_of)):
            raise TransferError(
                f"The meshes do not overlap: one spans {self.donor.box}, the other "
                f"{self.target.box}. Give both the same units and projection."
            )

    def project(self, fields: Sequence[Values], degrees: Sequence[int]) -> list[Values]:
        """Project donor fields onto polynomials in each target cell, all in one pass.

        Where the donor does not reach, its nearest values stand in.
        """
        results = _project(self.overlaps, [self._fetch(field) for field in fields], degrees)
        if self._gaps is None:
            return results
        cells, covered_parts = self._gaps
        nearest = [
            self._collocate(field, reference.lattice(degree), cells)
            for field, degree in zip(fields, degrees, strict=True)
        ]
        covered = _project(covered_parts, nearest, degrees)
        return [
            _added_at(result, cells, whole - part)
            for result, whole, part in zip(results, nearest, covered, strict=True)
        ]

    @cached_property
    def _gaps(self) -> tuple[np.ndarray, Overlaps] | None:
        """The target cells that are not wholly covered, and the parts of them that are."""
        partial = abs(1 - self.overlaps.covered) > _ROUNDING
        if not self.comm.allreduce(int(partial.any())):
            return None
        return np.flatnonzero(partial), self.overlaps.covered_parts(partial)

    def collocate(self, field: Values, nodes: np.ndarray) -> Values:
        """The donor's nearest value to these reference nodes of each target cell."""
        return self._collocate(field, nodes, slice(None))

    def _collocate(self, field: Values, nodes: np.ndarray, cells: np.ndarray | slice) -> Values:
        def locate() -> Probe:
            points, scouts = (
                self.target.points(places, cells).reshape(-1, self.target.dimension)
                for places in (nodes, nodes + NUDGE * (1 / 3 - nodes))
            )
            with phase("search"):
                return Probe(self.comm, self.donor.count, self.donor_shapes.locate(points, scouts))

        values = self.derived((nodes.tobytes(), type(cells)), locate).in_cells(field)
        return reshaped(values, (*values.shape[:-1], len(nodes), values.shape[-1] // len(nodes)))

    def distance(self, donor: np.ndarray, target: np.ndarray) -> float:
        """The L2 distance between two fields, over the area that both cover."""
        squares = self.overlaps.mean_square_difference(self._fetch(donor), target)
        return float(np.sqrt(max(self.target.total(squares * self.target.area), 0.0)))


Supermesh = Overlay[Cells]
"""The usual case, in which the donor is a mesh too."""


def _project(overlaps: Overlaps, fields: Sequence[Values], degrees: Sequence[int]) -> list[Values]:
    donor_degrees = [reference.degree_of(field.shape[-2]) for field in fields]
    return steps(
        lambda x: overlaps.project(x, degrees),
        lambda y: overlaps.project_transpose(y, donor_degrees),
        fields,
    )


def _added_at(values: Values, cells: np.ndarray, extra: Values) -> Values:
    """Add to some cells, in place: no one else holds the array yet."""

    def add(arrays: list[np.ndarray]) -> list[np.ndarray]:
        arrays[0][..., cells] += arrays[1]
        return arrays[:1]

    return steps(add, lambda y: [y[0], y[0][..., cells]], [values, extra])[0]


class Projector:
    """The first result that is needed sets off the pass, for all that have been asked for."""

    def __init__(self, supermesh: Supermesh) -> None:
        self.supermesh, self.donor, self.target = supermesh, supermesh.donor, supermesh.target
        self._waiting: list[tuple[Values, int, list[Values]]] = []

    def __call__(self, field: Values, degree: int) -> Later:
        """The donor's field, projected onto polynomials of this degree in each target cell."""
        box: list[Values] = []
        self._waiting.append((field, degree, box))
        return Later(self._take, box)

    def _take(self, box: list[Values]) -> Values:
        if not box:
            fields, degrees, boxes = zip(*self._waiting, strict=True)
            self._waiting.clear()
            for each, result in zip(boxes, self.supermesh.project(fields, degrees), strict=True):
                each.append(result)
        return box.pop()


class SupermeshCache:
    """The last few pairs of meshes. A pair goes as soon as either of its meshes does."""

    def __init__(self) -> None:
        self._entries: dict[tuple[int, int], tuple[Supermesh, list[weakref.ref]]] = {}

    def get(self, donor: Cells, target: Cells) -> Supermesh:
        key, owner = (id(donor), id(target)), weakref.ref(self)
        found = self._entries.get(key)
        # Ranks collect garbage at different moments, so they must agree on what is still here.
        if donor.comm.allreduce(found is not None, MPI.LAND) and found is not None:
            return found[0]

        def forget(_: Any) -> None:
            if (cache := owner()) is not None:
                cache._entries.pop(key, None)  # noqa: SLF001

        supermesh = Supermesh(donor, target)
        self._entries[key] = supermesh, [weakref.ref(x.mesh(), forget) for x in (donor, target)]
        for old in list(self._entries)[:-_PAIRS]:
            self._entries.pop(old, None)
        return supermesh
