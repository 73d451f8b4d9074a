"""The overlaps of this rank's target cells with donor cells, and integrals over them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from balanced_adapt.base.arrays.phases import phase
from balanced_adapt.base.geometry import reference

from .tree import LIBRARIES, Tree

_MOMENTS, _TRANSPOSE, _DISTANCE = range(3)


class Overlaps:
    """Works on plain arrays and never communicates. Fields are cell values."""

    def __init__(
        self, donors: np.ndarray, targets: np.ndarray, first: np.ndarray, donor_of: np.ndarray
    ) -> None:
        """The donors of target t are ``donor_of[first[t]:first[t + 1]]``."""
        self.donors, self.targets = donors, np.ascontiguousarray(targets, float)
        self.first, self.donor_of = first, donor_of
        self._own = False
        self._covered: np.ndarray | None = None

    @classmethod
    @phase("search")
    def find(cls, donors: Tree, targets: np.ndarray) -> Overlaps:
        count, targets = len(targets), np.ascontiguousarray(targets, float)
        first, donor_of = np.zeros(count + 1, np.int64), np.empty(8 * count, np.int32)
        given, done = (*donors.search_arguments(), donors.corners, targets), 0
        while True:
            room = len(donor_of), first, donor_of
            done = donors.kernel.call("find_overlaps", *given, done, count, *room)
            if done == count:
                return cls(donors.corners, targets, first, donor_of[: first[-1]])
            donor_of = np.resize(donor_of, 2 * len(donor_of))

    @property
    def covered(self) -> np.ndarray:
        """The share of each target that donors fill. Any pass over the overlaps finds it."""
        if self._covered is None:
            self._integrate(_MOMENTS, [], [])
        assert self._covered is not None
        return self._covered

    def drop_unused_donors(self) -> np.ndarray:
        """Renumber the donors that overlap something. Returns their old indices."""
        used = np.zeros(len(self.donors), bool)
        used[self.donor_of] = True
        if used.sum() > 0.9 * len(used):  # fetching the rest costs less than renumbering
            return np.arange(len(used))
        kept = np.flatnonzero(used)
        self.donor_of = (np.cumsum(used, dtype=np.int32) - np.int32(1)).take(self.donor_of)
        self.donors = self.donors.take(kept, axis=0)
        return kept

    def covered_parts(self, chosen: np.ndarray) -> Overlaps:
        """Overlaps that integrate a field on the chosen targets over the part that donors cover."""
        counts = np.diff(self.first)
        first, donor_of = (
            np.append(0, counts[chosen].cumsum()),
            self.donor_of[chosen.repeat(counts)],
        )
        parts = Overlaps(self.donors, self.targets[chosen], first, donor_of)
        parts._own = True
        return parts

    def project(self, fields: Sequence[np.ndarray], degrees: Sequence[int]) -> list[np.ndarray]:
        """Project donor fields onto polynomials of these degrees in each target cell."""
        moments = [
            np.empty((*field.shape[:-2], len(reference.lattice(degree)), len(self.targets)))
            for field, degree in zip(fields, degrees, strict=True)
        ]
        self._integrate(_MOMENTS, [np.ascontiguousarray(field) for field in fields], moments)
        for values, degree in zip(moments, degrees, strict=True):
            values[...] = reference.inverse_mass(degree) @ values
        return moments

    def project_transpose(
        self, fields: Sequence[np.ndarray], donor_degrees: Sequence[int]
    ) -> list[np.ndarray]:
        weights = [reference.inverse_mass(reference.degree_of(y.shape[-2])) @ y for y in fields]
        count = len(self.targets if self._own else self.donors)
        results = [
            np.zeros((*field.shape[:-2], len(reference.lattice(degree)), count))
            for field, degree in zip(fields, donor_degrees, strict=True)
        ]
        self._integrate(_TRANSPOSE, results, [np.ascontiguousarray(each) for each in weights])
        return results

    def mean_square_difference(self, donor: np.ndarray, target: np.ndarray) -> np.ndarray:
        """For each target cell, the integral over its covered part divided by its area."""
        squares = np.zeros(len(self.targets))
        pair = [np.ascontiguousarray(donor)], [np.ascontiguousarray(target)]
        self._integrate(_DISTANCE, *pair, squares)
        return squares

    @phase("integrate")
    def _integrate(
        self,
        mode: int,
        donors: Sequence[np.ndarray],
        targets: Sequence[np.ndarray],
        squares: np.ndarray | None = None,
    ) -> None:
        rows = sorted(
            (
                reference.degree_of(donor.shape[-2]),
                reference.degree_of(target.shape[-2]),
                donor[component].ctypes.data,
                target[component].ctypes.data,
            )
            for donor, target in zip(donors, targets, strict=True)
            for component in np.ndindex(donor.shape[:-2])
        )
        channels = np.array(rows, np.uint64).reshape(-1, 4)
        degrees = channels[:, :2].astype(int)
        orders = 2 * degrees.max(axis=1) if mode == _DISTANCE else degrees.sum(axis=1)
        kernel, covered = LIBRARIES[self.targets.shape[-1]], np.empty(len(self.targets))
        rule = _rule(int(orders.max(initial=0)), lanes := kernel.call("lane_count"))
        sums = _aligned_vectors(sum(target[..., :1].size for target in targets), lanes)
        kernel.call(
            "integrate",
            *(mode, self._own, len(self.donors), self.donors, len(self.targets), self.targets),
            *(self.first, self.donor_of, len(rule), rule),
            *(len(channels), channels, sums, covered, squares),
        )
        self._covered = covered


def _aligned_vectors(count: int, lanes: int) -> np.ndarray:
    """Scratch in which no vector straddles two cache lines."""
    memory = np.empty((count + 1) * lanes)
    return memory[-(memory.ctypes.data // memory.itemsize) % lanes :]


def _rule(degree: int, lanes: int) -> np.ndarray:
    """A quadrature rule as whole vectors of x, y and weight."""
    points, weights = reference.quadrature(degree)
    table = np.pad(np.vstack([points.T, weights]), ((0, 0), (0, -len(weights) % lanes)))
    return np.ascontiguousarray(table.reshape(3, -1, lanes).transpose(1, 0, 2))
