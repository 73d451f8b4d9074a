"""The layout of a state file, as plain arrays. docs/output-files.md describes it."""

from __future__ import annotations

import re
from os import PathLike
from typing import Any

import numpy as np

from ..errors import TransferError
from ..geometry.triangulation import Triangulation
from ..input.meshes.checks import check_triangulation
from ..input.refusals import check_size, naming
from . import netcdf
from .netcdf import put
from .saved import SavedField, SavedState
from .sigma import put_layers

_PARAMETERS = {
    "f": ("coriolis_parameter", "coriolis_parameter", "s-1"),
    "depth": ("depth", "sea_floor_depth_below_geoid", "m"),
}


def save(path: str | PathLike[str], state: SavedState) -> None:
    has_tensors = any(len(each.element["shape"]) > 1 for each in state.fields)
    version = 2 if has_tensors or state.whole.twins is not None else 1
    version = version if state.heights is None else 3
    title = "Ocean state on an adapted mesh"
    with netcdf.creating(path, title, [state.time], version, state.start_date) as dataset:
        dataset.Conventions += " UGRID-1.0"
        dataset.gravity = state.g
        if state.strategy is not None:
            dataset.strategy = state.strategy
        shared = {"mesh": "mesh", **netcdf.put_projection(dataset, state.crs)}
        _put_mesh(dataset, state.whole)
        _put_views(dataset, state, shared)
        _put_restart(dataset.createGroup("restart"), state)


def _put_mesh(dataset: Any, whole: Triangulation) -> None:
    put(
        *(dataset, "mesh", [], 0),
        cf_role="mesh_topology",
        long_name="triangular mesh",
        topology_dimension=np.int32(2),
        node_coordinates="mesh_node_x mesh_node_y",
        face_coordinates="mesh_face_x mesh_face_y",
        face_node_connectivity="mesh_face_nodes",
        face_dimension="face",
    )
    centres = whole.vertices[whole.triangles].mean(axis=1)
    for place, points in (("node", whole.vertices), ("face", centres)):
        for axis, values in zip("xy", points.T, strict=True):
            put(dataset, f"mesh_{place}_{axis}", [place], values, **netcdf.coordinate(axis))
    put(
        *(dataset, "mesh_face_nodes", ["face", "corner"], whole.triangles),
        cf_role="face_node_connectivity",
        long_name="nodes of each face, anticlockwise",
        start_index=np.int32(0),
    )


def _put_views(dataset: Any, state: SavedState, shared: dict[str, str]) -> None:
    def where(place: str) -> dict[str, str]:
        return {**shared, "location": place, "coordinates": f"mesh_{place}_x mesh_{place}_y"}

    if state.heights is not None:
        put_layers(dataset, state.heights, where("face"))
    for index, saved in enumerate(state.fields):
        labels = _labels(index, saved)
        for component, (name, attributes) in enumerate(labels):
            while f"{name}_face" in dataset.variables:
                name += f"_{index}"
            if saved.is_layered:
                record = saved.means[:, component :: len(labels)].T[None]
                attributes = attributes | where("face")
                attributes["coordinates"] += " layer_z"
                put(dataset, f"{name}_face", ["time", "layer", "face"], record, **attributes)
                continue
            for place, values in (("node", saved.at_vertices), ("face", saved.means)):
                record = values[None, :, component]
                put(
                    dataset,
                    f"{name}_{place}",
                    ["time", place],
                    record,
                    **attributes,
                    **where(place),
                )
            # Viewers list variables by long name, and would merge two that share one.
            dataset[f"{name}_face"].long_name = f"cell mean of {attributes['long_name']}"
    for key, value in state.parameters.items():
        name, standard_name, units = _PARAMETERS[key]
        values = value if isinstance(value, float) else value.at_vertices[:, 0]
        values = np.broadcast_to(values, len(state.whole.vertices))
        names = {"standard_name": standard_name, "long_name": name.replace("_", " ")}
        put(dataset, name, ["node"], values, units=units, **names, **where("node"))


def _labels(index: int, saved: SavedField) -> list[tuple[str, dict[str, str]]]:
    count = int(np.prod(saved.element["shape"])) if saved.is_layered else saved.values.shape[2]
    if index == 0:
        return [(f"velocity_{x}", netcdf.velocity(x, saved.is_layered)) for x in "xyz"[:count]]
    if index == 1:
        return [("elevation", netcdf.ELEVATION)]
    name = re.sub(r"^(?![A-Za-z])|[^A-Za-z0-9_]", "x_", saved.name)
    if count == 1:
        return [(name, {"long_name": saved.name})]
    places = (" ".join(map(str, x)) for x in np.ndindex(saved.element["shape"] or count))
    return [
        (f"{name}_{i}", {"long_name": f"{saved.name}, component {place}"})
        for i, place in enumerate(places)
    ]


def _put_restart(group: Any, state: SavedState) -> None:
    whole = state.whole
    put(group, "tagged_edges", ["tagged_edge", "end"], whole.edges, start_index=np.int32(0))
    put(group, "edge_tags", ["tagged_edge"], whole.edge_tags)
    put(group, "cell_tags", ["face"], whole.cell_tags)
    if whole.twins is not None:
        put(group, "twins", ["node"], whole.twins, start_index=np.int32(0))
    if state.heights is not None:
        put(group, "heights", ["face", "corner", "interface"], state.heights, units="m")
    group.field_count = np.int32(len(state.fields))
    if state.open_boundaries:
        group.open_boundaries = np.array(state.open_boundaries, np.int32)
    numbered = {f"field_{index}": saved for index, saved in enumerate(state.fields)}
    for key, saved in (numbered | state.parameters).items():
        if isinstance(saved, float):
            group.setncattr(key, saved)
            continue
        put(group, f"{key}_nodes", [f"{key}_node", "end"], saved.nodes)
        dimensions = ["face", f"{key}_node", f"{key}_component"]
        element = {**saved.element, "shape": " ".join(map(str, saved.element["shape"]))}
        element |= {f"vertical_{name}": value for name, value in (saved.vertical or {}).items()}
        put(group, key, dimensions, saved.values, long_name=saved.name, **element)
    group.createGroup("attributes").setncatts(state.attributes)


def load(path: str | PathLike[str], max_cells: int | None = None) -> SavedState:
    with netcdf.opening(path) as dataset:
        if max_cells is not None:
            cells, nodes = (len(dataset.dimensions[each]) for each in ("face", "node"))
            with naming(path):
                check_size(max_cells, cells=cells, nodes=nodes)
        group, whole = dataset["restart"], get_mesh(dataset)
        _check(path, whole)
        parameters: dict[str, float | SavedField] = {}
        for key in _PARAMETERS:
            if key in group.variables:
                parameters[key] = _get_field(group, key)
            elif key in group.ncattrs():
                parameters[key] = float(group.getncattr(key))
        return SavedState(
            whole,
            [_get_field(group, f"field_{index}") for index in range(group.field_count)],
            parameters,
            float(dataset["time"][0]),
            float(dataset.gravity),
            tuple(np.atleast_1d(getattr(group, "open_boundaries", [])).tolist()),
            getattr(dataset, "strategy", None),
            dataset["crs"].crs_wkt if "crs" in dataset.variables else None,
            get_attributes(dataset),
            group["heights"][:] if "heights" in group.variables else None,
        )


def get_mesh(dataset: Any) -> Triangulation:
    group = dataset["restart"]
    return Triangulation(
        np.column_stack([dataset["mesh_node_x"][:], dataset["mesh_node_y"][:]]),
        dataset["mesh_face_nodes"][:],
        group["cell_tags"][:],
        group["tagged_edges"][:],
        group["edge_tags"][:],
        twins=group["twins"][:] if "twins" in group.variables else None,
    )


def _check(path: str | PathLike[str], whole: Triangulation) -> None:
    try:
        check_triangulation(whole)
        if len(np.unique(whole.triangles)) < len(whole.vertices):
            raise TransferError("has a node that is in no cell")
    except TransferError as error:
        fault = str(error).partition(";")[0]
        raise TransferError(f"{path} is damaged: it {fault}. Give an intact one.") from None


def get_attributes(dataset: Any) -> dict[str, Any]:
    group = dataset["restart/attributes"]
    return {key: np.asarray(group.getncattr(key)).tolist() for key in group.ncattrs()}


def _get_field(group: Any, key: str) -> SavedField:
    variable = group[key]
    element = {
        "family": variable.family,
        "degree": int(variable.degree),
        "variant": variable.variant,
        "shape": tuple(map(int, variable.getncattr("shape").split())),
    }
    values, shape = variable[:], element["shape"]
    if netcdf.format_of(group.parent) == 1 and len(shape) > 1:  # there the first index runs fastest
        values = values[..., np.arange(values.shape[-1]).reshape(shape[::-1]).T.ravel()]
    saved = SavedField(variable.long_name, element, group[f"{key}_nodes"][:], values)
    if "vertical_family" in variable.ncattrs():
        saved.vertical = {x: variable.getncattr(f"vertical_{x}") for x in ("family", "variant")}
        saved.vertical["degree"] = int(variable.vertical_degree)
    return saved
