"""The energy of a state, and how to restore it after a transfer."""

from collections.abc import Sequence

import numpy as np
from firedrake import Constant, Function, assemble, dx, inner
from pyadjoint import no_annotations

from balanced_adapt.base.arguments.fields import check_one_layer
from balanced_adapt.base.arguments.parameters import GRAVITY, Parameter, positive
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.basins import Basins, is_continuous
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.fields import coefficients, mesh_of, store

from ..supermesh.supermesh import SAME_OUTLINE, Supermesh
from .bed import depth_on


@no_annotations
def energy(u: Function, eta: Function, *, depth: Parameter, g: float = GRAVITY) -> float:
    """Energy over density, ½ ∫ H |u|² + g η² dA, in m⁵/s².

    ``u`` is in m/s, ``eta`` and the ``depth`` H in m, and ``g`` in m/s².

    >>> u, eta = eddy(fd.UnitSquareMesh(4, 4))
    >>> round(ba.energy(u.assign(1), eta.assign(2), depth=5, g=10), 9)
    25.0
    """
    check_one_layer(u, eta, "energy")
    thickness = depth_on(depth, mesh_of(u))
    if isinstance(thickness, float):
        thickness = Constant(thickness)  # so that one compiled form serves every value
    return float(assemble((thickness * inner(u, u) + Constant(positive("g", g)) * eta**2) * dx)) / 2


def restore_energy(
    supermesh: Supermesh,
    old: Sequence[Function],
    new: Sequence[Function],
    depth: Parameter,
    g: float,
) -> None:
    """Scale (u, eta - mean eta) by one number, which keeps balance and each basin's volume.

    Where the coastlines differ, so does the energy of rest, and only the remainder is restored.
    """
    wanted, old_mean = _available(supermesh.donor, old[0], old[1], depth, g)
    present, mean = _available(supermesh.target, new[0], new[1], depth, g)
    cells = supermesh.target
    rest = g * cells.total(cells.area * mean**2) / 2
    # Some strategies change the volume, and with it the energy of rest.
    shortfall = g * supermesh.donor.total(supermesh.donor.area * old_mean**2) / 2 - rest
    if max(supermesh.mismatch) <= SAME_OUTLINE and abs(shortfall) > 1e-13 * rest:
        wanted += shortfall
    if not min(wanted, present) >= 0:
        raise TransferError(
            "The energy cannot be restored. Give a positive depth, and use a strategy that keeps "
            "the volume."
        )
    # The motion of a lake at rest is rounding, and has no ratio worth restoring.
    if min(wanted, present) > 1e-24 * rest:
        factor = np.sqrt(wanted / present)
        store(new[0], factor * coefficients(new[0]))
        cells.write(new[1], mean + factor * (cells.read(new[1]) - mean))


def _available(
    cells: Cells, u: Function, eta: Function, depth: Parameter, g: float
) -> tuple[float, np.ndarray]:
    """The energy above that of rest, and the mean level of each cell's basin."""
    values = cells.read(eta)
    mean = Basins.of(cells, is_continuous(eta)).mean(values)[0]
    departure = Function(eta.function_space())
    cells.write(departure, values - mean)
    return energy(u, departure, depth=depth, g=g), mean
