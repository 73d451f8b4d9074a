"""The layout of a state file, which docs/files.md describes, as plain arrays.

On several ranks, each has a share of the rows.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
from mpi4py import MPI

from balanced_adapt.base.geometry import sphere
from balanced_adapt.base.geometry.triangulation import Triangulation
from balanced_adapt.base.parallel import dealt, extremes
from balanced_adapt.base.pieces.exchange import share
from balanced_adapt.base.pieces.listing import looked_up

from ..messages import check_size, naming
from . import netcdf
from .netcdf import Variable, variable, write_in_pieces
from .soundness import check_shapes, check_tables

_PARAMETERS = {
    "f": ("coriolis_parameter", "coriolis_parameter", "s-1"),
    "depth": ("depth", "sea_floor_depth_below_geoid", "m"),
}
_Reader = Callable[[Any], np.ndarray]


@dataclass
class SavedField:
    name: str
    element: dict[str, Any]  # family, degree, variant and shape
    nodes: np.ndarray  # (nodes, 2), on the reference triangle
    values: np.ndarray  # (faces, nodes, components), for each level in turn
    at_vertices: Any = None  # (vertices, components), for viewers, for each layer in turn
    means: Any = None  # (faces, components), likewise
    vertical: dict[str, Any] | None = None  # family, degree and variant, on an extruded mesh
    labels: Any = field(default_factory=dict)  # attributes for viewers, or None to hide it

    @property
    def is_layered(self) -> bool:
        return self.vertical is not None and self.vertical["family"] != "Real"


@dataclass
class SavedState:
    mesh: Triangulation
    fields: list[SavedField]
    parameters: dict[str, float | SavedField]  # f and depth, where known
    time: float
    g: float
    open_boundaries: tuple[int, ...]
    strategy: str | None
    crs: str | None
    attributes: dict[str, Any] = field(default_factory=dict)
    heights: Any = None  # (faces, corners, interfaces), if the mesh is extruded
    start_date: datetime | None = None
    coordinates: SavedField | None = None  # if the cells are curved
    facing: int = 0  # on a sphere, as `Cells.facing`
    radius: float = 0.0  # likewise
    has_flow: bool = True  # whether the fields begin with a velocity and an elevation


def save(comm: MPI.Comm, path: str | PathLike[str], state: SavedState) -> None:
    """Collective. Each rank gives its rows."""
    mesh = state.mesh
    points = points_of(comm, mesh.vertices, mesh.triangles)
    variables = list(mesh_variables(mesh.triangles, points, state.radius))
    variables += [*_views(comm, state, points), *_restart(state)]
    shares = {"node": len(mesh.vertices), "face": len(mesh.triangles)}
    shares["tagged_edge"] = len(mesh.edges)
    write_in_pieces(comm, partial(_creating, path, state), variables, shares)


@contextmanager
def _creating(path: str | PathLike[str], state: SavedState) -> Iterator[Any]:
    has_tensors = any(len(each.element["shape"]) > 1 for each in state.fields)
    version = 2 if has_tensors or state.mesh.twins is not None else 1
    version = 4 if state.radius else version if state.heights is None else 3
    title = "Ocean state on an adapted mesh"
    with netcdf.creating(path, title, [state.time], version, state.start_date) as dataset:
        dataset.Conventions += " UGRID-1.0"
        dataset.gravity = state.g
        if state.strategy is not None:
            dataset.strategy = state.strategy
        netcdf.put_projection(dataset, state.crs)
        group = dataset.createGroup("restart")
        group.field_count = np.int32(len(state.fields))
        if state.facing:
            group.facing = np.int32(state.facing)
        if state.open_boundaries:
            group.open_boundaries = np.array(state.open_boundaries, np.int32)
        group.setncatts({k: v for k, v in state.parameters.items() if isinstance(v, float)})
        group.createGroup("attributes").setncatts(state.attributes)
        yield dataset


def points_of(comm: MPI.Comm, vertices: np.ndarray, triangles: np.ndarray) -> dict[str, np.ndarray]:
    return {"node": vertices, "face": looked_up(comm, triangles, vertices).mean(1)}


def location(place: str, crs: str | None, radius: float) -> dict[str, Any]:
    """The attributes of a variable on the nodes or the faces."""
    found = {"mesh": "mesh", "location": place, "coordinates": f"mesh_{place}_x mesh_{place}_y"}
    return found | ({"grid_mapping": "sphere" if radius else "crs"} if radius or crs else {})


def mesh_variables(
    triangles: np.ndarray, points: dict[str, np.ndarray], radius: float
) -> Iterator[Variable]:
    if radius:
        earth = {"grid_mapping_name": "latitude_longitude", "earth_radius": radius}
        yield variable("sphere", [], 0, **earth)
    yield variable(
        *("mesh", [], 0),
        cf_role="mesh_topology",
        long_name="triangular mesh",
        topology_dimension=np.int32(2),
        node_coordinates="mesh_node_x mesh_node_y",
        face_coordinates="mesh_face_x mesh_face_y",
        face_node_connectivity="mesh_face_nodes",
        face_dimension="face",
    )
    for place, where in points.items():
        where = sphere.to_degrees(where) if radius else where
        for axis, values, attributes in zip("xy", where.T, netcdf.axes(radius > 0), strict=True):
            yield variable(f"mesh_{place}_{axis}", [place], values, **attributes)
    yield variable(
        *("mesh_face_nodes", ["face", "corner"], triangles),
        cf_role="face_node_connectivity",
        long_name="nodes of each face, anticlockwise",
        start_index=np.int32(0),
    )


def _views(comm: MPI.Comm, state: SavedState, points: dict[str, np.ndarray]) -> Iterator[Variable]:
    where = partial(location, crs=state.crs, radius=state.radius)
    if state.heights is not None:
        yield from layer_variables(comm, state.heights, where("face"))
    taken: set[str] = set()
    for index, saved in enumerate(state.fields):
        if saved.labels is None:
            continue
        labels = _labels(index if state.has_flow else None, saved)
        if index == 0 and state.radius and state.has_flow:
            labels = [(f"velocity_{axis}", netcdf.velocity_on_sphere(axis)) for axis in "xy"]
            at_vertices, means = (
                np.einsum("pd,drp->pr", vectors, sphere.east_north(points[place]))
                for vectors, place in ((saved.at_vertices, "node"), (saved.means, "face"))
            )
            saved = replace(saved, at_vertices=at_vertices, means=means)
        for component, (name, attributes) in enumerate(labels):
            name = netcdf.variable_name(name, taken, f"_{index}")
            taken.add(name)
            on_nodes, on_faces = attributes | where("node"), attributes | where("face")
            if saved.is_layered:
                record = saved.means[:, component :: len(labels)].T[None]
                on_faces["coordinates"] += " layer_z"
                yield Variable(f"{name}_face", ["time", "layer", "face"], record, on_faces)
                continue
            # Viewers list variables by long name, and would merge two that share one.
            on_faces["long_name"] = f"cell mean of {attributes['long_name']}"
            at_nodes, means = (x[None, :, component] for x in (saved.at_vertices, saved.means))
            yield Variable(f"{name}_node", ["time", "node"], at_nodes, on_nodes)
            yield Variable(f"{name}_face", ["time", "face"], means, on_faces)
    for key, value in state.parameters.items():
        name, standard_name, units = _PARAMETERS[key]
        values = value if isinstance(value, float) else value.at_vertices[:, 0]
        values = np.broadcast_to(values, len(state.mesh.vertices))
        names = {"standard_name": standard_name, "long_name": name.replace("_", " ")}
        yield variable(name, ["node"], values, units=units, **names, **where("node"))


def _labels(index: int | None, saved: SavedField) -> list[tuple[str, dict[str, str]]]:
    count = int(np.prod(saved.element["shape"])) if saved.is_layered else saved.values.shape[2]
    if index == 0:
        return [(f"velocity_{x}", netcdf.velocity(x, saved.is_layered)) for x in "xyz"[:count]]
    if index == 1:
        return [("elevation", netcdf.ELEVATION)]
    name, labels = netcdf.variable_name(saved.name), {"long_name": saved.name, **saved.labels}
    if count == 1:
        return [(name, labels)]
    places = (" ".join(map(str, x)) for x in np.ndindex(saved.element["shape"] or count))
    return [
        (f"{name}_{i}", labels | {"long_name": f"{labels['long_name']}, component {place}"})
        for i, place in enumerate(places)
    ]


def _restart(state: SavedState) -> Iterator[Variable]:
    mesh, from_zero = state.mesh, {"start_index": np.int32(0)}
    yield variable("restart/tagged_edges", ["tagged_edge", "end"], mesh.edges, **from_zero)
    yield variable("restart/edge_tags", ["tagged_edge"], mesh.edge_tags)
    yield variable("restart/cell_tags", ["face"], mesh.cell_tags)
    if state.radius:
        yield variable("restart/vertices", ["node", "axis"], mesh.vertices, units="m")
    if mesh.twins is not None:
        yield variable("restart/twins", ["node"], mesh.twins, **from_zero)
    if state.heights is not None:
        yield variable("restart/heights", ["face", "corner", "interface"], state.heights, units="m")
    numbered = {f"field_{index}": saved for index, saved in enumerate(state.fields)}
    numbered |= {"coordinates": state.coordinates} if state.coordinates else {}
    for key, saved in (numbered | state.parameters).items():
        if isinstance(saved, float):
            continue
        yield variable(f"restart/{key}_nodes", [f"{key}_node", "end"], saved.nodes)
        dimensions = ["face", f"{key}_node", f"{key}_component"]
        element = {**saved.element, "shape": " ".join(map(str, saved.element["shape"]))}
        element |= {f"vertical_{name}": value for name, value in (saved.vertical or {}).items()}
        yield variable(f"restart/{key}", dimensions, saved.values, long_name=saved.name, **element)


def load(
    path: str | PathLike[str], max_cells: int | None = None, comm: MPI.Comm = MPI.COMM_SELF
) -> SavedState:
    """Collective. Each rank gets an equal share of the rows."""

    @contextmanager
    def shares() -> Iterator[Callable[[int], SavedState]]:
        with netcdf.opening(path) as dataset:
            if max_cells is not None:
                cells, nodes = (len(dataset.dimensions[each]) for each in ("face", "node"))
                with naming(path):
                    check_size(max_cells, cells=cells, nodes=nodes)
            check_shapes(dataset)
            yield lambda rank: _get_state(dataset, lambda x: x[share(len(x), rank, comm.size)])

    state = dealt(comm, shares)
    check_tables(comm, path, state.mesh)
    return state


def _get_state(dataset: Any, rows: _Reader) -> SavedState:
    group = dataset["restart"]
    parameters: dict[str, float | SavedField] = {}
    for key in _PARAMETERS:
        if key in group.variables:
            parameters[key] = _get_field(group, key, rows)
        elif key in group.ncattrs():
            parameters[key] = float(group.getncattr(key))
    return SavedState(
        get_mesh(dataset, rows),
        [_get_field(group, f"field_{index}", rows) for index in range(group.field_count)],
        parameters,
        float(dataset["time"][0]),
        float(dataset.gravity),
        tuple(np.atleast_1d(getattr(group, "open_boundaries", [])).tolist()),
        getattr(dataset, "strategy", None),
        dataset["crs"].crs_wkt if "crs" in dataset.variables else None,
        get_attributes(dataset),
        rows(group["heights"]) if "heights" in group.variables else None,
        datetime.fromisoformat(dataset["time"].units.removeprefix("seconds since ")),
        _get_field(group, "coordinates", rows) if "coordinates" in group.variables else None,
        int(np.sign(getattr(group, "facing", 0))),
        float(dataset["sphere"].earth_radius) if "sphere" in dataset.variables else 0.0,
    )


def get_mesh(dataset: Any, rows: _Reader = lambda x: x[:]) -> Triangulation:
    group = dataset["restart"]
    if "vertices" in group.variables:
        vertices = rows(group["vertices"])
    else:
        vertices = np.column_stack([rows(dataset[f"mesh_node_{axis}"]) for axis in "xy"])
    return Triangulation(
        vertices,
        rows(dataset["mesh_face_nodes"]),
        rows(group["cell_tags"]),
        rows(group["tagged_edges"]),
        rows(group["edge_tags"]),
        rows(group["twins"]) if "twins" in group.variables else None,
    )


def get_attributes(dataset: Any) -> dict[str, Any]:
    group = dataset["restart/attributes"]
    return {key: np.asarray(group.getncattr(key)).tolist() for key in group.ncattrs()}


def _get_field(group: Any, key: str, rows: _Reader) -> SavedField:
    stored = group[key]
    element = {
        "family": stored.family,
        "degree": int(stored.degree),
        "variant": stored.variant,
        "shape": tuple(map(int, stored.getncattr("shape").split())),
    }
    values, shape = rows(stored), element["shape"]
    if netcdf.format_of(group.parent) == 1 and len(shape) > 1:  # there the first index runs fastest
        values = values[..., np.arange(values.shape[-1]).reshape(shape[::-1]).T.ravel()]
    saved = SavedField(stored.long_name, element, group[f"{key}_nodes"][:], values)
    if "vertical_family" in stored.ncattrs():
        saved.vertical = {x: stored.getncattr(f"vertical_{x}") for x in ("family", "variant")}
        saved.vertical["degree"] = int(stored.vertical_degree)
    return saved


def layer_variables(
    comm: MPI.Comm, heights: np.ndarray, on_faces: dict[str, str]
) -> Iterator[Variable]:
    """Collective. ``heights`` are shaped (faces, corners, interfaces)."""
    z = heights.mean(axis=1).T
    bed, surface = z.min(axis=0), z.max(axis=0)
    sigmas = (z - surface) / (surface - bed)
    sigma = comm.allreduce(sigmas.sum(axis=1)) / comm.allreduce(len(bed))
    bounds = np.column_stack([sigma[:-1], sigma[1:]])
    layer = variable("layer", ["layer"], bounds.mean(axis=1), positive="up", axis="Z")
    edges = variable("layer_bounds", ["layer", "bound"], bounds)
    layer.attributes.update(long_name="mean sigma of each layer", units="1", bounds=edges.path)
    # Otherwise CF's formula would give wrong heights.
    if np.ptp(extremes(comm, sigmas, 1), axis=0).max() < 1e-6:
        layer.attributes["standard_name"] = "ocean_sigma_coordinate"
        layer.attributes["computed_standard_name"] = "altitude"
        for each in (layer, edges):
            terms = f"sigma: {each.path} eta: layers_top depth: layers_bottom"
            each.attributes["formula_terms"] = terms
    yield from (layer, edges)

    def height(name: str, dimensions: list[str], values: np.ndarray, **labels: str) -> Variable:
        return variable(name, [*dimensions, "face"], values, **labels, units="m", **on_faces)

    yield height(
        *("layers_top", ["time"], surface[None]),
        standard_name="sea_surface_height_above_geoid",
        long_name="top of the mesh",
    )
    yield height(
        *("layers_bottom", [], -bed),
        standard_name="sea_floor_depth_below_geoid",
        long_name="depth of the mesh",
    )
    yield height(
        *("layer_z", ["time", "layer"], (z[None, 1:] + z[None, :-1]) / 2),
        standard_name="altitude",
        long_name="height",
        positive="up",
    )
