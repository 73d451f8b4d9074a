"""UGRID netCDF, from other models or from this package."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from netCDF4 import Dataset, Variable

from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.geometry.polygons import NO_CORNER

from ..frame import DEGREES, Labels
from ..glimpse import Glimpse, opened
from ..levels import BedValues
from ..messages import NO_TRIANGLES, NOT_2D, NOT_FLAT, UNKNOWN_NODE, Unplaced, check_size
from ..netcdf_labels import as_floats, attribute, axis_of, beds, read_crs
from ..projection import fits_degrees, utm_between
from .fort14 import with_netcdf_boundaries
from .raw_mesh import RawMesh, check_node_range, first_number

_MOST_CORNERS = 64


def is_netcdf(glimpse: Glimpse) -> bool:
    return glimpse.is_netcdf


def read_ugrid(path: Path, max_cells: int) -> RawMesh:
    with opened(path) as dataset:
        topology = _topology(dataset)
        faces = _linked(dataset, topology, "face_node_connectivity")[0]
        face_axis = _face_axis(topology, faces)
        x, y, labels = _axes(_linked(dataset, topology, "node_coordinates"))
        check_size(max_cells, cells=faces.shape[face_axis], nodes=max(x.size, y.size))
        if not faces.size:
            raise TransferError(NO_TRIANGLES)
        if faces.shape[1 - face_axis] > _MOST_CORNERS:
            raise TransferError(f"has cells of over {_MOST_CORNERS} corners; split them")

        vertices = np.column_stack([as_floats(x), as_floats(y)])
        if labels.units == DEGREES and attribute(x, "units").lower().startswith("rad"):
            vertices = np.degrees(vertices)
        labels = labels._replace(crs=read_crs(dataset, x))
        raw = RawMesh(vertices, _polygons(faces, face_axis, len(vertices)), labels)
        if labels.units != DEGREES and not labels.crs:
            raw = _placed_by_degrees(raw, dataset, x)
        if "restart" in dataset.groups:
            raw = _with_saved_tags(raw, dataset.groups["restart"])
        elif {"nbdv", "nbvv"} & set(dataset.variables):
            raw = with_netcdf_boundaries(raw, dataset)
        check_node_range(raw)
        return _with_bed(raw, dataset, x.dimensions[0], faces.dimensions[face_axis])


def _topology(dataset: Dataset) -> Variable:
    meshes = dataset.get_variables_by_attributes(cf_role="mesh_topology")
    solid = [mesh for mesh in meshes if attribute(mesh, "topology_dimension") == "3"]
    flat = [m for m in meshes if m not in solid and attribute(m, "face_node_connectivity")]
    if len(flat) == 1:
        return flat[0]
    if flat:
        names = ", ".join(mesh.name for mesh in flat)
        raise TransferError(f"has several 2D meshes ({names}); save the one you want by itself")
    absent = "has no 2D UGRID mesh topology; export it as UGRID, or read a grid with read_depth"
    raise TransferError(NOT_2D if solid else absent)


def _linked(dataset: Dataset, topology: Variable, role: str) -> list[Variable]:
    names = attribute(topology, role).split()
    if not names or not set(names) <= set(dataset.variables):
        raise TransferError(f"lacks the {role} of {topology.name}; give the file with the grid")
    return [dataset[name] for name in names]


def _face_axis(topology: Variable, faces: Variable) -> int:
    if (name := attribute(topology, "face_dimension")) in faces.dimensions:
        return faces.dimensions.index(name)
    rows, columns = faces.shape  # UGRID asks for face_dimension when transposed; not all comply
    return int(rows in (3, 4) and columns not in (3, 4))


def _axes(coordinates: list[Variable]) -> tuple[Variable, Variable, Labels]:
    """The x and y variables, planar ones if there is a choice."""
    named = {axis_of(variable): variable for variable in coordinates}
    planar = "x" in named and "y" in named
    if "lon" in named and "lat" in named and not planar:
        return named["lon"], named["lat"], Labels(DEGREES)
    if len(coordinates) == 3 and np.ptp(coordinates[2][:100_000]) > 0:
        raise TransferError(NOT_FLAT)
    x, y = (named["x"], named["y"]) if planar else coordinates[:2]
    units = attribute(x, "units")
    units = DEGREES if units.lower().startswith("deg") else units
    return x, y, Labels(units, planar_by_custom=planar)


def _placed_by_degrees(raw: RawMesh, dataset: Dataset, x: Variable) -> RawMesh:
    """A planar mesh may name no projection, and yet have longitudes and latitudes."""
    axes = {axis_of(v): v for v in dataset.variables.values() if v.dimensions == x.dimensions}
    if "lon" not in axes or "lat" not in axes:
        return raw
    degrees = np.column_stack([as_floats(axes["lon"]), as_floats(axes["lat"])])
    if not (fits_degrees(degrees) and np.ptp(degrees, axis=0).all()):
        return raw
    if crs := utm_between(degrees, raw.vertices):
        return replace(raw, labels=raw.labels._replace(crs=crs))
    return replace(raw, remarks=(Unplaced("it has latitudes, but no projection."),))


def _polygons(faces: Variable, face_axis: int, node_count: int) -> np.ndarray:
    nodes = as_floats(faces).T if face_axis else as_floats(faces)
    nodes = nodes - first_number(nodes, attribute(faces, "start_index"), node_count, usual=0)
    nodes[:, 3:][~(nodes[:, 3:] >= 0)] = NO_CORNER
    if ((nodes % 1 != 0) | (nodes > node_count)).any():  # fill values included
        raise TransferError(UNKNOWN_NODE)
    return nodes[:, : max(3, (nodes >= 0).any(axis=0).nonzero()[0].max() + 1)].astype(int)


def _with_saved_tags(raw: RawMesh, restart: Dataset) -> RawMesh:
    restart.set_auto_mask(False)
    open_tags = np.atleast_1d(getattr(restart, "open_boundaries", [])).astype(int)
    twins = np.asarray(restart["twins"][:]) if "twins" in restart.variables else None
    raw = replace(raw, open_boundaries=tuple(open_tags.tolist()), twins=twins)
    names, cells = ("cell_tags", "tagged_edges", "edge_tags"), len(raw.cells)
    if not set(names) & set(restart.variables):
        return raw
    shapes = [restart[name].shape if name in restart.variables else None for name in names]
    edges = shapes[2][0] if shapes[2] else 0
    if shapes != [(cells,), (edges, 2), (edges,)] or edges > 30 * cells:
        raise TransferError("has tags in its restart group that do not fit its mesh; save it again")
    cell_tags, *tagged = (restart[name][:].astype(int) for name in names)
    return replace(raw, cell_tags=cell_tags, tagged=np.column_stack(tagged))


def _with_bed(raw: RawMesh, dataset: Dataset, nodes: str, faces: str) -> RawMesh:
    """The most trusted bed that is complete, or else the most trusted one with gaps."""
    with_gaps = None
    remarks = raw.remarks
    # A depth that changes in time counts from the surface, so any fixed bed comes before it.
    for variable, way in sorted(beds(dataset, nodes), key=lambda each: each[0].ndim):
        leading, place = variable.dimensions[:-1], variable.dimensions[-1:]
        # Under any looser name, a depth that changes in time is that of the water column.
        may_change = attribute(variable, "standard_name").startswith("sea_floor_depth")
        if place not in ((nodes,), (faces,)) or not variable.size or (leading and not may_change):
            continue
        values = as_floats(variable, (0,) * len(leading) + (...,))
        if _may_be_the_surface(variable, values):
            remarks += (f"'{variable.name}' may be the sea surface, so it is not used as the bed.",)
            continue
        bed = BedValues(values, way, attribute(variable, "units"))
        if variable.name == "layers_bottom" and "restart" in dataset.groups:
            bed = bed._replace(values=_under_the_layers(raw, dataset["restart/heights"]))
        elif place == (faces,):
            bed = bed._replace(values=_mean_around_vertices(raw, bed.known()))
        known = np.isfinite(bed.values[raw.cells[:, :3]])
        if known.all():
            return replace(raw, bed=bed)
        if known.any():
            with_gaps = with_gaps or bed
    return replace(raw, bed=with_gaps, remarks=remarks)


def _under_the_layers(raw: RawMesh, heights: Variable) -> np.ndarray:
    """The depth of a layered state's mesh, of which the viewers' variable has only cell means."""
    depths = np.full(len(raw.vertices), np.nan)
    depths[raw.cells] = -np.minimum(heights[..., 0], heights[..., -1])
    return depths


def _may_be_the_surface(variable: Variable, values: np.ndarray) -> bool:
    labels = " ".join(attribute(variable, key) for key in ("name", "standard_name", "long_name"))
    bare = re.fullmatch(r"((mesh[^\s_]*_)?elevation\s*)+", labels.lower())
    return bool(bare and abs(np.nanmean(values)) < 2 and np.nanmax(np.abs(values)) < 15)


def _mean_around_vertices(raw: RawMesh, face_values: np.ndarray) -> np.ndarray:
    cell, place = np.nonzero((raw.cells != NO_CORNER) & np.isfinite(face_values)[:, None])
    corners, size = raw.cells[cell, place], len(raw.vertices)
    return np.bincount(corners, face_values[cell], size) / np.bincount(corners, minlength=size)
