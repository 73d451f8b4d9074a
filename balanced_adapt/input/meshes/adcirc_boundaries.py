"""ADCIRC's lists of boundaries. Of those under "land", many pass water."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...errors import TransferError
from ...geometry.triangulation import edge_keys
from ...labels import counted
from ..refusals import UNKNOWN_NODE
from ..remarks import Caution
from .boundaries import LAND_TAG, with_open_paths, with_twins
from .raw_mesh import RawMesh

if TYPE_CHECKING:
    from netCDF4 import Dataset

PAIRED = 4, 24, 5, 25, 64, 94
"""The types that list a node on each of two faces."""

_WALLS = 0, 10, 20, 1, 11, 21
_FIRST_RIVER, _RADIATING, _PERIODIC = 2001, 1005, 1006
_KINDS = {
    _FIRST_RIVER: ("river", (2, 12, 22, 32, 52)),
    1001: ("overflow barrier", (3, 13, 23)),
    1002: ("weir", (4, 24)),
    1003: ("culverted weir", (5, 25)),
    1004: ("vertical step", (64,)),
    _RADIATING: ("radiating side", (30, 40, 41)),
    _PERIODIC: ("periodic side", (94,)),
    1007: ("unknown side", ()),
}


class Segment(NamedTuple):
    kind: int  # ADCIRC's IBTYPE
    faces: Sequence[np.ndarray]  # the indices of the nodes along each


def passes_water(kind: int) -> bool:
    return kind not in _WALLS


def with_passages(raw: RawMesh, segments: Sequence[Segment]) -> RawMesh:
    """Each kind gets a tag, and each river its own. Those that need a given flow are walls."""
    tagged, keys = raw.tagged.copy(), edge_keys(raw.tagged[:, :2])
    found: dict[str, list[int]] = defaultdict(list)
    pairs = [np.empty((0, 2), int)]
    for kind, faces in segments:
        # A hundred more means that the water brings salt or heat.
        tag = next((tag for tag, (_, kinds) in _KINDS.items() if kind % 100 in kinds), 1007)
        name = _KINDS[tag][0]
        tag += len(found[name]) * (tag == _FIRST_RIVER)
        found[name].append(tag)
        if tag == _PERIODIC and len(faces) == 2:
            pairs.append(np.column_stack(faces))
        for nodes in faces:
            along = np.isin(keys, edge_keys(np.column_stack([nodes[:-1], nodes[1:]])))
            tagged[along & (tagged[:, 2] == LAND_TAG), 2] = tag
    raw = replace(raw, tagged=tagged)
    if found.pop(_KINDS[_PERIODIC][0], None):
        raw = with_twins(raw, np.vstack(pairs))
    if found.pop(_KINDS[_RADIATING][0], None) and _RADIATING in tagged[:, 2]:
        opened = *raw.open_boundaries, _RADIATING
        raw = replace(raw, open_boundaries=opened, radiating=(_RADIATING,))
    if not found:
        return raw
    caution = Caution(
        f"its land boundaries include {', '.join(_listed(*each) for each in found.items())}. Water "
        "passes these in ADCIRC. Here they are walls, unless you open them by their tags."
    )
    return replace(raw, remarks=(*raw.remarks, caution))


def _listed(name: str, tags: list[int]) -> str:
    which = f"tag {tags[0]}" if tags[0] == tags[-1] else f"tags {tags[0]} to {tags[-1]}"
    return f"{counted(len(tags), name)} ({which})"


def with_netcdf_boundaries(raw: RawMesh, dataset: Dataset) -> RawMesh:
    """The second face of a weir is in `ibconn`. ADCIRC writes none for its other pairs."""

    def paths(counts: str, nodes: str) -> list[np.ndarray]:
        """The nodes stand end to end, or in older files in a table."""
        if not {counts, nodes} <= set(dataset.variables):
            return []
        if dataset[nodes].size > 1000 * len(raw.vertices) or dataset[counts].size > len(
            raw.vertices
        ):
            raise TransferError(UNKNOWN_NODE)
        lengths, table = (np.ma.filled(dataset[x][:], 0).astype(int) for x in (counts, nodes))
        if table.ndim == 1:
            return np.split(table - 1, np.cumsum(lengths))[:-1]
        by_rows = dataset[nodes].dimensions[0] == dataset[counts].dimensions[0]
        return [row[:n] - 1 for row, n in zip(table if by_rows else table.T, lengths, strict=True)]

    fronts, backs = paths("nvell", "nbvv"), paths("nvell", "ibconn")
    kinds: Any = (
        np.ma.filled(dataset["ibtype"][: len(fronts)], 0) if "ibtype" in dataset.variables else []
    )
    segments = [
        Segment(kind, [fronts[i], *backs[i : i + (kind in PAIRED)]])
        for i, kind in enumerate(map(int, kinds))
        if passes_water(kind)
    ]
    return with_passages(with_open_paths(raw, paths("nvdll", "nbdv")), segments)
