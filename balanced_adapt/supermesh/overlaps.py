"""The overlaps of this rank's target cells with donor cells, and integrals over them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from . import kernel, reference
from .kernel import LANES
from .phases import phase
from .tree import Tree

_MOMENTS, _TRANSPOSE, _DISTANCE = range(3)


class Overlaps:
    """Works on plain arrays and never communicates. Fields are cell values."""

    @phase("search")
    def __init__(self, donors: Tree, targets: np.ndarray) -> None:
        self.donors, self.targets = donors.corners, np.ascontiguousarray(targets, float)
        count = len(targets)
        self.first = np.zeros(count + 1, np.int64)
        self.covered = np.empty(count)
        room = 3 * (count + min(len(self.donors), 4 * count)) + 64
        self.donor_of, self.ring = np.empty(room, np.int32), np.zeros(room + 1, np.int64)
        self.corners = np.empty((4 * room, 2))
        search, done = donors.search_arguments(), 0
        while True:
            arrays = self.first, self.donor_of, self.ring, self.corners, self.covered
            done = kernel.call(
                "intersect",
                *search,
                self.donors,
                self.targets,
                done,
                count,
                room,
                4 * room,
                *arrays,
            )
            if done == count:
                break
            room *= 2
            self.donor_of = _grown(self.donor_of, room)
            self.ring = _grown(self.ring, room + 1)
            self.corners = _grown(self.corners, 4 * room)
        self.donor_of = self.donor_of[: self.first[-1]]

    def drop_unused_donors(self) -> np.ndarray:
        """Renumber the donors that overlap something. Returns their old indices."""
        used = np.zeros(len(self.donors), bool)
        used[self.donor_of] = True
        kept = np.flatnonzero(used)
        self.donor_of = (np.cumsum(used, dtype=np.int32) - np.int32(1)).take(self.donor_of)
        self.donors = self.donors.take(kept, axis=0)
        return kept

    def take_targets_as_donors(self) -> None:
        """From now on, integrate each target's own field over its covered part."""
        self.donors = self.targets
        self.donor_of = np.repeat(np.arange(len(self.targets), dtype=np.int32), np.diff(self.first))

    def project(self, fields: Sequence[np.ndarray], degrees: Sequence[int]) -> list[np.ndarray]:
        """Project donor fields onto polynomials of these degrees in each target cell."""
        moments = [
            np.empty((*field.shape[:-2], len(reference.lattice(degree)), len(self.targets)))
            for field, degree in zip(fields, degrees, strict=True)
        ]
        self._integrate(_MOMENTS, [np.ascontiguousarray(field) for field in fields], moments)
        return [reference.inverse_mass(degree) @ moments.pop(0) for degree in degrees]

    def project_transpose(
        self, fields: Sequence[np.ndarray], donor_degrees: Sequence[int]
    ) -> list[np.ndarray]:
        weights = [reference.inverse_mass(reference.degree_of(y.shape[-2])) @ y for y in fields]
        results = [
            np.zeros((*field.shape[:-2], len(reference.lattice(degree)), len(self.donors)))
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
        channels = np.array(rows, np.uint64)
        degrees = channels[:, :2].astype(int)
        rule = _rule(int(2 * degrees.max() if mode == _DISTANCE else degrees.sum(axis=1).max()))
        sums = _aligned_vectors(sum(target[..., :1].size for target in targets))
        kernel.call(
            "integrate",
            *(mode, len(self.donors), self.donors, len(self.targets), self.targets),
            *(self.first, self.donor_of, self.ring, self.corners),
            *(len(rule), rule, len(channels), channels, sums, squares),
        )


def _grown(array: np.ndarray, length: int) -> np.ndarray:
    result = np.empty((length, *array.shape[1:]), array.dtype)
    result[: len(array)] = array
    return result


def _aligned_vectors(count: int) -> np.ndarray:
    """Scratch in which no vector straddles two cache lines."""
    memory = np.empty((count + 1) * LANES)
    return memory[-(memory.ctypes.data // memory.itemsize) % LANES :]


def _rule(degree: int) -> np.ndarray:
    """A quadrature rule as whole vectors of x, y and weight."""
    points, weights = reference.quadrature(degree)
    table = np.pad(np.vstack([points.T, weights]), ((0, 0), (0, -len(weights) % LANES)))
    return np.ascontiguousarray(table.reshape(3, -1, LANES).transpose(1, 0, 2))
