"""A Firedrake space's basis and unknowns, as arrays."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from ..arrays.numbering import Numbering
from ..geometry import reference
from .calculus import Geometry


def numbering_of(space: Any, geometry: Geometry, order: np.ndarray | slice) -> Numbering:
    ids = space.cell_node_map().values.T[order]
    if geometry.comm.size > 1:
        ids = space.dof_dset.scalar_lgmap.indices.take(ids)
    return Numbering(geometry.comm, ids, space.node_set.size)


def one_component(space: Any) -> Any:
    element = space.finat_element
    return getattr(element, "base_element", element)


def tabulate(space: Any, places: np.ndarray) -> np.ndarray:
    """The element's basis at reference places: (..., places, basis functions)."""
    return _tabulated(one_component(space), tuple(map(tuple, places)))


@lru_cache(256)
def _tabulated(element: Any, places: tuple[tuple[float, ...], ...]) -> np.ndarray:
    table = element.fiat_equivalent.tabulate(0, np.array(places))[0, 0]
    return reference.snap(np.moveaxis(table, 0, -1))
