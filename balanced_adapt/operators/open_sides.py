"""The open boundaries of a transfer that was given none."""

from __future__ import annotations

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np
from firedrake import Cofunction
from firedrake.mesh import MeshGeometry

from ..arguments.fields import Fields, checked_sources
from ..arguments.parameters import Parameter
from ..arguments.roles import is_state
from ..balance.leaks import crossed_sides
from ..fem.extrusion import is_layered
from ..fem.fields import Field
from ..fem.layers import Levels

_last_found: WeakKeyDictionary[MeshGeometry, tuple[int, ...]] = WeakKeyDictionary()


def open_sides(
    sources: Sequence[Field], targets: Sequence[Field], depth: Parameter | None
) -> tuple[int, ...]:
    """Cofunctions show no flow, and so get those of the last transfer that they undo."""
    if isinstance(sources[0], Cofunction):
        return _last_found.get(Fields(targets, "target").plan, ())
    fields = checked_sources(sources)
    if not is_state(fields):
        return ()
    _last_found[fields.plan] = crossed_sides(fields.cells, _mean_flow(fields), (), depth)
    return _last_found[fields.plan]


def _mean_flow(fields: Fields) -> np.ndarray:
    u = fields[0]
    if not (fields.layers and is_layered(u)):
        return fields.cells.read(u)
    levels = Levels(fields.layers, u.function_space())
    return np.einsum("l,dlnc->dnc", levels.shares, levels.read(u)[:2])
