"""FVCOM's netCDF. Of x, y and lon, lat, the pair that the model did not use may be zeros."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from netCDF4 import Dataset

from balanced_adapt.base.errors import TransferError

from ..frame import DEGREES, Labels
from ..glimpse import Glimpse, opened
from ..levels import BedValues
from ..messages import UNKNOWN_NODE, check_size
from ..netcdf_labels import as_floats, attribute
from ..projection import fits_degrees, is_known, utm_between
from .boundaries import with_open_nodes
from .raw_mesh import RawMesh, first_number


def is_fvcom(glimpse: Glimpse) -> bool:
    return "nele" in glimpse.dimensions.get("nv", ()) and "nbdv" not in glimpse.dimensions


def read_fvcom(path: Path, max_cells: int) -> RawMesh:
    with opened(path) as dataset:
        nv = dataset["nv"]
        check_size(max_cells, cells=nv.size // 3)
        cells = as_floats(nv) if nv.dimensions[0] == "nele" else as_floats(nv).T
        if cells.shape[1:] != (3,) or ((cells % 1 != 0) | (abs(cells) > 2**31)).any():
            raise TransferError(UNKNOWN_NODE)
        degrees, planar = (_pair(dataset, names, max_cells) for names in (("lon", "lat"), "xy"))
        if degrees is not None and not fits_degrees(degrees):  # metres under the wrong names
            degrees, planar = None, degrees if planar is None else planar
        vertices = planar if degrees is None else degrees
        if vertices is None:
            raise TransferError("has neither x and y nor lon and lat; give the file with the grid")
        first = first_number(cells, attribute(nv, "start_index"), len(vertices), usual=1)
        cells, bed = (cells - first).astype(int), None
        if (h := dataset.variables.get("h")) is not None and h.shape[-1:] == (len(vertices),):
            bed = BedValues(
                as_floats(h, (0,) * (h.ndim - 1) + (...,)), "down", attribute(h, "units")
            )
        other = None if planar is None or fits_degrees(planar) else planar
        if degrees is None:
            raw = RawMesh(vertices, cells, _planar_labels(dataset), bed)
        elif other is not None and (crs := utm_between(degrees, other)):
            raw = RawMesh(other, cells, Labels("m", crs), bed)
        else:
            raw = RawMesh(vertices, cells, Labels(DEGREES), bed, planar_vertices=other)
        return _with_openings(raw, dataset)


def _with_openings(raw: RawMesh, dataset: Dataset) -> RawMesh:
    """Only restart files list the open boundary, and none says where the rivers are."""
    if rivers := re.search(r"[1-9]\d*", attribute(dataset, "River_Forcing")):
        remark = f"it does not say where its {rivers[0]} rivers come in, so their mouths are coast."
        raw = replace(raw, remarks=(remark,))
    nodes = dataset.variables.get("obc_nodes")
    if nodes is None or not 0 < nodes.size <= len(raw.vertices):
        return raw
    return with_open_nodes(raw, [as_floats(nodes).ravel() - 1])


def _pair(dataset: Dataset, names: str | tuple[str, str], max_cells: int) -> np.ndarray | None:
    if not set(names) <= set(dataset.variables):
        return None
    check_size(max_cells, nodes=max(dataset[name].size for name in names))
    points = np.column_stack([as_floats(dataset[name]) for name in names])
    return points if (np.ptp(points, axis=0) > 0).all() else None


def _planar_labels(dataset: Dataset) -> Labels:
    # FVCOM's own strings lack the plus signs of PROJ.
    words = attribute(dataset, "CoordinateProjection").split()
    crs = " ".join(f"+{word.lstrip('+')}" if "=" in word else word for word in words)
    units = attribute(dataset["x"], "units") if "x" in dataset.variables else ""
    units = DEGREES if units.lower().startswith("deg") else units
    return Labels(units, crs if crs and is_known(crs) else None, planar_by_custom=True)
