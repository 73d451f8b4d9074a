"""States, meshes and depths on the sphere, in files."""

import firedrake as fd
import meshio
import netCDF4
import numpy as np
import pytest
import uxarray
from PIL import Image
from spheres import area, globes, scalar, state
from support import ROOT, gathered
from ugrid_checks.check import check_dataset

import balanced_adapt as ba
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.geometry.sphere import from_degrees, solid_angles, to_degrees
from balanced_adapt.base.geometry.triangulation import signed_areas
from balanced_adapt.cli.main import main
from balanced_adapt.files.plots.views import View
from balanced_adapt.files.runs import ugrid
from demos.globes import RADIUS, at_rest, continent, coriolis, direction, globe


@pytest.mark.any_ranks
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.slow
def test_a_state_comes_back_whole(shared_path, degree):
    mesh = globe(300, degree, continent)
    fields, (first, second) = (*state(mesh), scalar(mesh)), (shared_path / x for x in "ab")
    ba.write_state(first, fields, f=coriolis, depth=4000.0)
    back = ba.read_state(first)
    assert back.mesh.coordinates.ufl_element() == mesh.coordinates.ufl_element()
    assert area(back.mesh) == pytest.approx(area(mesh), rel=1e-6 if degree > 1 else 1e-14)
    assert Cells.of(back.mesh).facing == 1 and set(gathered(back.mesh).edge_tags) == {1}
    ba.write_state(second, back.fields)
    before, after = map(ugrid.load, (first, second))
    assert np.array_equal(before.mesh.vertices, after.mesh.vertices)
    assert degree == 1 or np.array_equal(before.coordinates.values, after.coordinates.values)
    assert before.fields[0].values == pytest.approx(after.fields[0].values, abs=1e-13)
    assert np.array_equal(before.fields[1].values, after.fields[1].values)


def test_the_sample_of_format_4_opens():
    sample = ba.read_state(ROOT / "tests" / "samples" / "format-4.nc")
    for found, made in zip(sample.fields, state(sample.mesh), strict=True):
        assert fd.errornorm(made, found) < 1e-3 * fd.norm(made)


@pytest.fixture
def written(tmp_path):
    mesh = fd.IcosahedralSphereMesh(RADIUS, 2, degree=2)
    mesh.init_cell_orientations(fd.SpatialCoordinate(mesh))
    ba.write_state(tmp_path / "state.nc", state(mesh))
    return tmp_path / "state.nc"


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_ocean_tools_open_it_in_degrees(written):
    checker = check_dataset(written, print_summary=False)
    assert [record.getMessage() for record in checker.logger.report_statement_logrecords()] == []
    data = uxarray.open_dataset(written, written).isel(time=0)
    areas = data.uxgrid.face_areas.values
    assert areas.sum() == pytest.approx(4 * np.pi, rel=1e-5)
    corners = ugrid.load(written).mesh
    assert areas == pytest.approx(solid_angles(corners.vertices[corners.triangles]), rel=1e-4)
    lon, lat = np.radians([data.uxgrid.node_lon.values, data.uxgrid.node_lat.values])
    east, north = np.cos(lat) * (1 + np.cos(lat) * np.cos(lon)), np.sin(lat) * np.cos(lat)
    assert data["velocity_x_node"].values == pytest.approx(east, abs=0.02)
    assert data["velocity_y_node"].values == pytest.approx(north, abs=0.02)
    assert "northward" in data["velocity_y_face"].standard_name


def test_the_map_is_filled_once(written, tmp_path):
    ba.write_state(other := tmp_path / "other.nc", state(globes()[0]), time=1)
    for path in (written, other):
        shot = View.of_state(path)
        corners = shot.vertices[shot.triangles]
        weights = np.where(abs(corners[..., 0]).max(axis=1) > 180, 0.5, 1)  # those come twice
        assert weights @ abs(signed_areas(corners)) == pytest.approx(360 * 180, rel=0.02)
    assert not main(["plot", str(tmp_path), "--no-animation"])
    assert Image.open(tmp_path / "maps.png").width > 600


@pytest.mark.any_ranks
def test_a_mesh_in_degrees_goes_on_the_sphere_when_asked(shared_path):
    mesh = globe(300, 2, continent)
    ba.write_state(path := shared_path / "sea.nc", state(mesh))
    read = ba.read_mesh(path, radius=RADIUS, degree=2)
    assert area(read) == pytest.approx(area(mesh), rel=1e-9)
    assert Cells.of(read).facing == 1 and set(gathered(read).edge_tags) == {1}
    with pytest.raises(ba.TransferError, match="sphere"):
        ba.read_mesh(path)
    with pytest.raises(ba.TransferError, match="not in longitude and latitude"):
        ba.read_mesh(path, radius=RADIUS, crs="EPSG:32630")


def global_depth(shared_path, west):
    lon, lat = np.arange(west, west + 360.0, 3), np.linspace(-90, 90, 61)
    x, y, z = np.moveaxis(from_degrees(np.stack(np.meshgrid(lon, lat), axis=-1), 1), -1, 0)
    if fd.COMM_WORLD.rank == 0:
        with netCDF4.Dataset(shared_path / "bed.nc", "w") as dataset:
            for name, values, units in (("lon", lon, "east"), ("lat", lat, "north")):
                dataset.createDimension(name, len(values))
                dataset.createVariable(name, float, name)[:] = values
                dataset[name].units = f"degrees_{units}"
            heights = -1000 * (2 + np.sin(2 * x + y) * np.cos(z))
            dataset.createVariable("elevation", float, ("lat", "lon"))[:] = heights
    return ba.read_depth(shared_path / "bed.nc")


@pytest.mark.any_ranks
@pytest.mark.parametrize("west", [-180, 0])
def test_a_global_grid_is_laid_on_the_sphere(shared_path, west):
    depth = global_depth(shared_path, west)
    for mesh in (globe(1200, is_land=lambda x: x[:, 0] > -0.5), globe(1200)):
        assert depth(mesh).dat.data_ro == pytest.approx(
            1000 * scalar(mesh, "CG").dat.data_ro, abs=25
        )


@pytest.mark.any_ranks
def test_depths_are_read_again_for_a_sea_beyond_the_first(shared_path):
    """In space, the box round the first sea holds the second, and a globe's holds a smaller one."""
    depth = global_depth(shared_path, -180)
    belt = globe(12000, 1, lambda x: (abs(x[:, 2]) > 0.8) | (x[:, 0] < -0.75 * np.hypot(*x.T[:2])))
    beyond = globe(12000, 1, lambda x: x @ direction(178, 46) < 0.997)
    for mesh in (belt, beyond, globe(1200), fd.IcosahedralSphereMesh(RADIUS / 2, 3)):
        assert depth(mesh).dat.data_ro == pytest.approx(
            1000 * scalar(mesh, "CG").dat.data_ro, abs=25
        )


@pytest.mark.parametrize(("west", "east", "north"), [(-180, 180, 30), (0, 360, 30), (0, 90, 90)])
def test_vertices_repeated_on_the_date_line_or_a_pole_are_joined(tmp_path, west, east, north):
    mesh = fd.RectangleMesh(24, 4, east, north, originX=west, originY=-30)
    ba.write_state(tmp_path / "belt.nc", at_rest(mesh))
    with netCDF4.Dataset(tmp_path / "belt.nc", "a") as dataset:
        dataset["mesh_node_x"].units = "degrees_east"
        dataset["mesh_node_y"].units = "degrees_north"
    read = ba.read_mesh(tmp_path / "belt.nc", radius=RADIUS, degree=2)
    assert read.num_vertices() == 25 * 5 - (24 if north == 90 else 5)
    zone = np.radians(east - west) * (np.sin(np.radians(north)) + 0.5) * RADIUS**2
    assert area(read) == pytest.approx(zone, rel=0.03)
    assert set(gathered(read).edge_tags) == ({1, 2, 3} if north == 90 else {3, 4})


def write_fort14(path, degrees, triangles, depths):
    nodes = [f"{i} {x:.9f} {y:.9f} {z}" for i, (x, y, z) in enumerate(np.c_[degrees, depths], 1)]
    cells = [f"{i} 3 {a} {b} {c}" for i, (a, b, c) in enumerate(triangles + 1, 1)]
    path.write_text("\n".join(["sea", f"{len(cells)} {len(nodes)}", *nodes, *cells, ""]))
    return path


def test_a_globe_that_repeats_its_vertices_in_every_face_is_one_sea(tmp_path):
    whole = gathered(fd.OctahedralSphereMesh(RADIUS, 2))
    degrees = to_degrees(whole.vertices[whole.triangles.ravel()])
    degrees += np.random.default_rng(0).uniform(-1e-5, 1e-5, degrees.shape)  # also past the poles
    loose = np.arange(len(degrees)).reshape(-1, 3)
    path = write_fort14(tmp_path / "globe.ll", degrees, loose, np.ones(len(degrees)))
    read = gathered(ba.read_mesh(path, radius=RADIUS))
    assert len(read.vertices) == len(whole.vertices) and not len(read.boundary())
    with pytest.raises(ba.TransferError, match=r"read_mesh\(..., radius=...\)"):
        ba.read_mesh(path)


@pytest.mark.parametrize("name", ["globe.msh", "globe.h5"])
@pytest.mark.parametrize("size", [1.0, RADIUS])
def test_a_sphere_in_cartesian_coordinates_is_read(tmp_path, name, size):
    mesh, path = fd.IcosahedralSphereMesh(size, 2), tmp_path / name
    if name.endswith(".h5"):
        with fd.CheckpointFile(str(path), "w") as file:
            file.save_mesh(mesh)
    else:
        whole = gathered(mesh)
        meshio.write_points_cells(
            path, whole.vertices, [("triangle", whole.triangles)], file_format="gmsh22"
        )
    read = ba.read_mesh(path, radius=RADIUS)
    assert area(read) == pytest.approx(area(mesh) * (RADIUS / size) ** 2, rel=1e-12)
    with pytest.raises(ba.TransferError, match="radius="):
        ba.read_mesh(path)


@pytest.mark.parametrize("spacing", [300, 30, 3])
def test_a_harbour_on_the_sphere_has_its_depths(tmp_path, spacing):
    whole = gathered(fd.SquareMesh(20, 20, 20))
    i, j = whole.vertices.T
    depths = 20 + 10 * np.sin(i / 2) * np.cos(j / 2)
    degrees = [10, 40] + whole.vertices * spacing / [85180, 111195]
    path = write_fort14(tmp_path / "harbour.ll", degrees, whole.triangles, depths)
    bed = ba.read_depth(path)(ba.read_mesh(path, radius=RADIUS))
    assert np.sort(bed.dat.data_ro) == pytest.approx(np.sort(depths), abs=1)


def test_the_transfer_command_names_what_to_do_instead(written, tmp_path, capsys):
    assert main(["transfer", str(written), str(written), str(tmp_path / "new.nc")])
    assert "read_mesh(..., radius=...)" in capsys.readouterr().err
    assert not (tmp_path / "new.nc").exists()
