"""Brings a projected field back inside the donor's range, and keeps its integral."""

from __future__ import annotations

import numpy as np
from firedrake import Function
from mpi4py import MPI

from ..errors import TransferError
from . import reference
from .cells import Cells
from .spaces import LagrangeSpace, coefficients
from .supermesh import Supermesh

_SWEEPS = 30


def limit(supermesh: Supermesh, source: Function, target: Function) -> None:
    """Limit each component of ``target`` in place. Nothing changes far from an overshoot."""
    cells = supermesh.target
    space = cells.space(target.function_space())
    if not isinstance(space, LagrangeSpace) or space.degree > 3:
        raise TransferError(
            f"bounded=True cannot limit a field in {target.ufl_element()}. Use a Lagrange space "
            "of degree 3 or less, or move that field in a call of its own."
        )
    samples = [supermesh.donor.read(source)]
    if supermesh.donor.space(source.function_space()).nodal:
        # Nodes need not lie on the lattice. The narrower range holds whichever a user looks at.
        samples.append(coefficients(source))
    values = cells.read(target)
    for component in np.ndindex(values.shape[:-2]):
        parts = [each[component] for each in samples]
        low = max(cells.comm.allreduce(each.min(initial=np.inf), MPI.MIN) for each in parts)
        high = min(cells.comm.allreduce(each.max(initial=-np.inf), MPI.MAX) for each in parts)
        values[component] = _redistribute(cells, space, values[component], low, high)
    cells.write(target, values)


def _redistribute(
    cells: Cells, space: LagrangeSpace, values: np.ndarray, low: float, high: float
) -> np.ndarray:
    """Clip, and put what was cut off into the nearest cells that have room for it."""
    vertices = cells.continuous(1).numbering
    patch_areas = vertices.add(np.tile(cells.area, (3, 1)))
    tie = _Tie(cells, space)
    clipped = np.clip(values, low, high)
    surplus, values = cells.integrals(values - clipped), clipped
    negligible = 1e-16 * max(abs(low), abs(high)) * cells.total(cells.area)

    def room(amount: np.ndarray) -> np.ndarray:
        return np.where(amount > 0, high, low) - values

    def share(amount: np.ndarray, capacity: np.ndarray) -> np.ndarray:
        fits = abs(amount) < abs(capacity)
        return np.divide(amount, capacity, out=np.ones(cells.count), where=fits) * (amount != 0)

    for _ in range(_SWEEPS):
        if cells.total(abs(surplus)) <= negligible:
            break
        gaps = room(surplus)
        change = share(surplus, cells.integrals(gaps)) * gaps
        values, surplus = values + tie(change), surplus - cells.integrals(change)
        at_vertices = vertices.add(np.tile(surplus, (3, 1))) / patch_areas
        surplus = vertices.gather(at_vertices).mean(axis=0) * cells.area
    # Whatever found no room nearby is spread over its basin.
    surplus = cells.basin_totals(surplus)
    gaps = room(surplus)
    values = values + share(surplus, cells.basin_totals(cells.integrals(gaps))) * gaps
    return np.clip(values, low, high)


class _Tie:
    """Makes a change continuous, if the space is, without altering its integral."""

    def __init__(self, cells: Cells, space: LagrangeSpace) -> None:
        self._nodes = cells.continuous(space.degree).numbering if space.continuous else None
        if self._nodes is not None:
            self._areas = np.tile(cells.area, (len(reference.lattice(space.degree)), 1))
            self._totals = self._nodes.add(self._areas)

    def __call__(self, change: np.ndarray) -> np.ndarray:
        if self._nodes is None:
            return change
        return self._nodes.gather(self._nodes.add(change * self._areas) / self._totals)
