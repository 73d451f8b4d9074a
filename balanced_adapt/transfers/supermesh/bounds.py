"""Brings a projected field back inside the donor's range, and keeps its integral."""

from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake import Function

from balanced_adapt.base.arrays.numbering import Numbering
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.basins import Basins
from balanced_adapt.base.fem.calculus import ratio
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.fields import coefficients, mesh_of, store
from balanced_adapt.base.fem.spaces import FluxSpace, Space
from balanced_adapt.base.geometry import reference
from balanced_adapt.base.parallel import extremes

_SWEEPS = 30


def can_limit(space: Space) -> bool:
    return not isinstance(space, FluxSpace) and space.degree <= (3 if space.nodal else 1)


def clipped_if_within(source: Function, target: Function) -> bool:
    """Whether its values at the nodes lie in the source's range, but for rounding, which goes."""
    (low, high), (least, greatest) = (
        extremes(mesh_of(each).comm, coefficients(each)) for each in (source, target)
    )
    rounding = 1e-11 * max(abs(low), abs(high))
    is_within = low - rounding <= least and greatest <= high + rounding
    if is_within:
        store(target, coefficients(target).clip(low, high))
    return is_within


def value_range(cells: Cells, field: Function) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value of each component."""
    return range_of(cells.space(field.function_space()), coefficients(field))


def range_of(space: Space, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    samples = [space.to_exact(unknowns)]
    if space.degree == 1:
        # A linear field's nodes may lie inside its cells. The narrower range holds at both.
        samples.append(space.read(unknowns))
    lows, highs = zip(*(extremes(space.geometry.comm, x, (-2, -1)) for x in samples), strict=True)
    return np.max(lows, axis=0), np.min(highs, axis=0)


def limit_to(cells: Cells, field: Function, low: np.ndarray, high: np.ndarray) -> None:
    """Limit each component in place. Nothing changes far from an overshoot."""
    limiter = Limiter(cells, field)
    values = limiter.to_nodes @ cells.read(field)
    for each in np.ndindex(values.shape[:-2]):
        values[each] = limiter(values[each], float(low[each]), float(high[each]))
    cells.write(field, np.linalg.inv(limiter.to_nodes) @ values)


class Limiter:
    """Clips node values, and puts what was cut off into the nearest cells that have room."""

    def __init__(self, cells: Cells, field: Function) -> None:
        space = cells.space(field.function_space())
        if not can_limit(space):
            raise TransferError(
                f"bounded=True cannot limit a field in {field.ufl_element()}. Use a Lagrange "
                "space of degree 3 or less, or move that field in a call of its own."
            )
        # Bounds at the corners hold all over a linear field.
        nodes = space.nodes if space.degree > 1 else reference.lattice(space.degree)
        self.to_nodes = reference.snap(reference.basis(space.degree, nodes).T)
        self._weights = np.linalg.inv(self.to_nodes).T @ cells.weights(space.degree)
        self._cells, self._vertices = cells, cells.continuous(1).numbering
        self._shared = space.numbering if space.continuous else None

    def __call__(self, values: np.ndarray, low: float, high: float) -> np.ndarray:
        cells, clipped = self._cells, np.clip(values, low, high)
        surplus, values = self._integrals(values - clipped), clipped
        negligible = 1e-16 * max(abs(low), abs(high)) * cells.total(cells.area)
        strayed = np.zeros(cells.count)  # averaging keeps integrals exactly only on flat cells
        for _ in range(_SWEEPS):
            if cells.total(abs(surplus)) <= negligible:
                break
            room = np.where(surplus > 0, high, low) - values
            change = _share(surplus, self._integrals(room)) * room
            surplus = surplus - self._integrals(change)
            shared = self._averaged(self._shared, change) if self._shared else change
            values, strayed = values + shared, strayed + self._integrals(change - shared)
            density = self._averaged(self._vertices, np.tile(surplus / cells.area, (3, 1)))
            surplus = density.mean(axis=0) * cells.area
        # Whatever found no room nearby is spread over its basin.
        basins = Basins.of(cells, continuous=self._shared is not None)
        surplus = basins.totals(surplus + strayed)
        room = np.where(surplus > 0, high, low) - values
        values = values + _share(surplus, basins.totals(self._integrals(room))) * room
        return np.clip(values, low, high)

    def _integrals(self, values: np.ndarray) -> np.ndarray:
        return np.einsum("nc,nc->c", self._weights, values)

    def _averaged(self, nodes: Numbering, values: np.ndarray) -> np.ndarray:
        """Continuous values with the same integral."""
        areas = np.broadcast_to(self._cells.area, values.shape)
        return nodes.gather(nodes.add(values * areas) / nodes.add(areas))


def spread(
    values: np.ndarray,
    wanted: np.ndarray,
    totals: Callable[[np.ndarray], np.ndarray],
    bodies: np.ndarray,
    low: Any,
    high: Any,
) -> np.ndarray:
    """Change values within their bounds, until each body of water has the `totals` wanted."""
    # Water at either end of the range, such as clean water, is the last to change.
    for ends_too in (False, True):
        missing = wanted - totals(values)
        up = (missing > 0)[bodies]
        room = np.where(up, high - values, values - low).clip(0)
        if not ends_too:
            room *= (np.where(up, values - low, high - values) / (high - low or 1)).clip(0, 1)
        capacity = totals(room)
        shares = ratio(missing, capacity)
        values = values + shares.clip(-1, 1)[bodies] * room
    return values


def _share(amount: np.ndarray, capacity: np.ndarray) -> np.ndarray:
    fits = abs(amount) < abs(capacity)
    return np.divide(amount, capacity, out=1.0 * (amount != 0), where=fits)
