"""The numbers that a run notes with each state."""

from collections.abc import Sequence

import numpy as np
from firedrake import Function

from balanced_adapt.base.arguments.fields import is_state
from balanced_adapt.base.arguments.parameters import Parameter
from balanced_adapt.base.fem.cells import Cells, cell_count
from balanced_adapt.base.fem.extrusion import common_plan, extruded_mesh
from balanced_adapt.transfers.balance.diagnostics import imbalance, volume
from balanced_adapt.transfers.water.energy import energy


def measure(
    fields: Sequence[Function], f: Parameter | None, g: float, depth: Parameter | None
) -> dict[str, float]:
    """The series of ``diagnostics.nc``. One that needs what is not known is NaN."""
    cells = Cells.of(plan := common_plan(fields))
    found = dict.fromkeys(("imbalance", "volume", "energy"), np.nan)
    if is_state(fields) and not extruded_mesh(fields[:2]):
        u, eta = fields[:2]
        found["volume"] = volume(eta)
        if f is not None and eta.ufl_element().degree() > 0:
            found["imbalance"] = imbalance(u, eta, f=f, g=g)
        if depth is not None:
            found["energy"] = energy(u, eta, depth=depth, g=g)
    return found | {"area": cells.total(cells.area), "cells": cell_count(plan)}
