"""UGRID files as other models write them, and as this package does."""

import numpy as np
import pytest
from netCDF4 import Dataset
from pyproj import CRS

from balanced_adapt.base.errors import TransferError
from balanced_adapt.files.frame import Choices
from balanced_adapt.files.levels import DepthChoices
from balanced_adapt.files.meshes.mesh_file import read_mesh_file
from balanced_adapt.files.projection import coriolis_parameter

CORNERS = [[0.0, 0.0], [1000.1, 0.0], [1000.1, 700.0], [0.0, 700.0]]
CELLS = [[0, 1, 2], [0, 2, 3]]
TOPOLOGY = {
    "cf_role": "mesh_topology",
    "topology_dimension": 2,
    "node_coordinates": "x y",
    "face_node_connectivity": "faces",
}


def variable(dimensions, values, **attributes):
    return dimensions.split(), np.asarray(values), attributes


def add(group, variables):
    for name, (dimensions, values, attributes) in variables.items():
        for dimension, length in zip(dimensions, values.shape, strict=True):
            if dimension not in group.dimensions:
                group.createDimension(dimension, None if dimension == "time" else length)
        dtype, fill = "f8" if values.dtype == float else "i4", attributes.get("fill")
        created = group.createVariable(name, dtype, dimensions, fill_value=fill)
        created.setncatts(attributes)
        created[...] = values


@pytest.fixture
def write(tmp_path):
    def write(file_format="NETCDF4", **changes):
        x, y = np.transpose(CORNERS)
        variables = {
            "mesh": variable("", 0, **TOPOLOGY),
            "x": variable("node", x),
            "y": variable("node", y),
            "faces": variable("face corner", CELLS),
        }
        with Dataset(tmp_path / "grid", "w", format=file_format) as dataset:
            add(dataset, variables | changes)
        return tmp_path / "grid"

    return write


@pytest.mark.parametrize(
    "changes",
    [
        {"faces": variable("face corner", np.add(CELLS, 1), start_index=1)},
        {"faces": variable("face corner", np.add(CELLS, 1))},
        {"faces": variable("corner face", np.transpose(CELLS))},
        {"faces": variable("face corner", [[*cell, 999] for cell in CELLS], fill=999)},
        {"faces": variable("face corner", [[*cell, np.nan] for cell in CELLS])},
        {"network": variable("", 0, cf_role="mesh_topology", topology_dimension=1)},
    ],
)
def test_layouts_of_the_connectivity(write, changes):
    result = read_mesh_file(write(**changes))
    mesh = result.triangulation
    assert (mesh.vertices.tolist(), mesh.triangles.tolist()) == (CORNERS, CELLS)
    assert (result.bed, result.frame.crs, result.open_boundaries) == (None, None, ())


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"h": variable("node", [1, 2, 3, -4], standard_name="sea_floor_depth")}, [1, 2, 3, -4]),
        (
            {"h": variable("time node", [[1, 2, 3, 4]], standard_name="sea_floor_depth")},
            [1, 2, 3, 4],
        ),
        ({"z": variable("node", [-1, -2, -3, 4], standard_name="altitude")}, [1, 2, 3, -4]),
        ({"depth": variable("node", [-1, -2, -3, -4], positive="up")}, [1, 2, 3, 4]),
        (
            {
                "mesh2d_node_z": variable("node", [-999] * 4, fill=-999),
                "mesh2d_flowelem_bl": variable("face", [-10, -20]),
            },
            [15, 10, 15, 20],
        ),
        (
            {
                "depth": variable("time node", [[9, 9, 9, 9]]),
                "elevation": variable("node", [-1, -2, -3, -4]),
            },
            [1, 2, 3, 4],
        ),
    ],
)
def test_depth_is_positive_down_at_the_vertices(write, changes, expected):
    assert read_mesh_file(write(**changes)).bed.depths(DepthChoices()).tolist() == expected


def test_degrees_are_found_by_their_units_in_either_order(write):
    path = write(
        x=variable("node", [30, 30, 31, 31], units="degrees_north"),
        y=variable("node", [0, 1, 1, 0], units="degrees_east"),
    )
    result = read_mesh_file(path)
    assert result.frame.geographic
    coriolis = coriolis_parameter(result.frame.crs, result.triangulation.vertices)
    assert coriolis[:2] == pytest.approx(7.292115e-5)


@pytest.mark.parametrize("open_tags", [(), (7,), (7, 8)])
def test_a_state_file_keeps_its_tags_and_projection(write, open_tags):
    wkt = CRS("EPSG:32630").to_wkt()
    path = write(projection=variable("", 0, crs_wkt=wkt))
    with Dataset(path, "a") as dataset:
        restart = dataset.createGroup("restart")
        tags = {
            "tagged_edges": variable("edge two", [[0, 1], [2, 0]]),
            "edge_tags": variable("edge", [7, 8]),
            "cell_tags": variable("cell", [-1, 4]),
        }
        add(restart, tags)
        if open_tags:
            restart.open_boundaries = np.array(open_tags, dtype="i4")
    result = read_mesh_file(path, Choices(units="m"))
    mesh = result.triangulation
    assert mesh.edges[:2].tolist() == [[0, 1], [2, 0]]
    assert mesh.edge_tags.tolist() == [7, 8, 1000, 1000, 1000]
    assert (mesh.cell_tags.tolist(), result.open_boundaries) == ([-1, 4], open_tags)
    assert (result.frame.crs, result.frame.geographic, mesh.vertices.tolist()) == (
        wkt,
        False,
        CORNERS,
    )


@pytest.mark.parametrize(
    "file_format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]
)
@pytest.mark.parametrize("records", [0, 1, 2])
def test_a_cut_file_is_refused(write, capfd, file_format, records):
    fields = {f"field{n}": variable("time node", np.ones((3, 4))) for n in range(records)}
    path = write(file_format, **fields)
    assert read_mesh_file(path).triangulation.triangles.tolist() == CELLS
    content = path.read_bytes()
    for length in (10, 100, len(content) // 2, len(content) - 1):
        path.write_bytes(content[:length])
        with pytest.raises(TransferError, match="is truncated"):
            read_mesh_file(path)
    assert capfd.readouterr() == ("", "")


def test_a_huge_claim_is_refused_before_it_is_read(write):
    path = write(mesh=variable("", 0, **TOPOLOGY | {"face_node_connectivity": "huge"}))
    with Dataset(path, "a") as dataset:
        dataset.createDimension("many", 10**11)
        dataset.createVariable("huge", "i4", ("many", "corner"), chunksizes=(100, 3))
    with pytest.raises(TransferError, match="raise max_cells"):
        read_mesh_file(path)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"faces": variable("face corner", [[0, 1, 3, 2]])}, "fold"),
        ({"faces": variable("face corner", [[0, 1, 4]])}, "out of range"),
        ({"faces": variable("face corner", [[0, 1, -1]], fill=-1)}, "out of range"),
        ({"faces": variable("face corner", CELLS, start_index=1)}, "= 1, but counts .* from 0"),
        ({"faces": variable("face corner", np.add(CELLS, 1), start_index=0)}, "counts .* from 1"),
        ({"mesh": variable("", 0)}, "no 2D UGRID mesh"),
        ({"mesh": variable("", 0, **TOPOLOGY | {"topology_dimension": 3})}, "3D mesh"),
        ({"mesh": variable("", 0, **TOPOLOGY | {"node_coordinates": "a b"})}, "lacks the node_"),
        ({"other": variable("", 0, **TOPOLOGY)}, "several 2D meshes"),
        (
            {
                "mesh": variable("", 0, **TOPOLOGY | {"node_coordinates": "x y z"}),
                "z": variable("node", [0, 0, 500, 0]),
            },
            "sphere",
        ),
    ],
)
def test_faults_are_named(write, changes, cause):
    with pytest.raises(TransferError, match=f"grid: .*{cause}"):
        read_mesh_file(write(**changes))
