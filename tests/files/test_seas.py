"""One sea, in every form, comes out of `run` as that sea or as a refusal that names the cure."""

import re
import sys
from pathlib import Path

import firedrake as fd
import meshio
import numpy as np
import pytest
import seas
from pyproj import CRS
from seas import CENTRE, DEGREES, DEPTHS, MIXED, POINTS, UTM, fort14, gmsh, table, to, ugrid
from test_text_meshes import SAVED_AS

import balanced_adapt as ba
from balanced_adapt.cli.main import main
from balanced_adapt.files.depths.survey import open_depths
from balanced_adapt.files.levels import DepthChoices
from balanced_adapt.files.meshes.mesh_file import read_mesh_file
from balanced_adapt.shallow_water.model import at_rest

PACKAGE = Path(ba.__file__).parent
FOOT, US_FOOT = 0.3048, 1200 / 3937
LON, LAT = to(DEGREES).T
ZEROS = np.zeros(35)
IN_FEET = {"depth": ("node", DEPTHS / FOOT, {"units": "ft"})}
BOTH = seas.fvcom(x=POINTS[:, 0], y=POINTS[:, 1], lon=LON, lat=LAT)
EAST_BOX = "--open-box 619000 4459000 621000 4481000"


def with_values(values, changes):
    values = values.copy()
    values[list(changes)] = list(changes.values())
    return values


def periodic(pairs):
    rows = (f"{first} {second}" for first, second in pairs)
    return ["$Periodic", "1", "1 4 2", str(len(pairs)), *rows, "$EndPeriodic"]


def checkpoint(quadrilateral):
    def write(path):
        mesh = fd.RectangleMesh(6, 4, 3e4, 2e4, quadrilateral=quadrilateral, name="bight")
        mesh.coordinates.dat.data[:] += POINTS[0]
        depth = fd.Function(fd.FunctionSpace(mesh, "CG", 1), name="bathymetry_2d")
        depth.dat.data[:] = seas.bed(mesh.coordinates.dat.data_ro)
        with fd.CheckpointFile(str(path), "w") as file:
            file.save_function(depth)

    return write


@pytest.fixture
def run(tmp_path, capsys):
    def run(mesh, depth, flags):
        files = ["--mesh", seas.save(tmp_path / "mesh", mesh)]
        files += ["--depth", seas.save(tmp_path / "depth", depth)] if depth else []
        command = ["run", *flags.split(), *files, "--adapts", 0, "--output", tmp_path / "out"]
        return main(list(map(str, command))), *capsys.readouterr()

    return run


# The mesh, the depths, the flags, and what must be said. "tide" has the east side open, and
# "Projection: unknown" is the one excuse for an f that is not the latitude's.
FLAT = "Projection: unknown"
SEAS = {
    "clean": (
        gmsh(),
        table(),
        f"tide --crs {UTM} --open-boundaries 1",
        "30 by 20 km, and 11 to 29 m",
    ),
    "degrees": (
        gmsh(to(DEGREES)),
        table(crs=DEGREES),
        f"tide --crs {DEGREES} --open-box -73.6 40.29 -73.5 40.46",
        "20 km long",
    ),
    "degrees to 360": (
        gmsh(to(DEGREES) + [360, 0]),
        table(crs=DEGREES),
        f"tide --crs {DEGREES} --open-box -73.6 40.29 -73.5 40.46",
        "stereographic",
    ),
    "degrees into a projection": (gmsh(to(DEGREES)), table(), f"--crs {UTM}", "UTM zone 18N"),
    "kilometres": (ugrid(POINTS / 1e3, units="km"), None, "", FLAT),
    "kilometres in a projection": (
        ugrid(POINTS / 1e3, units="km", crs={"epsg": 32618}),
        None,
        "",
        "from km",
    ),
    "kilometres by flag": (
        gmsh(POINTS / 1e3),
        table(scale=(1e-3, 1e-3, 1)),
        "--mesh-units km",
        FLAT,
    ),
    "kilometres, depths in metres": (gmsh(POINTS / 1e3), table(), "--mesh-units km", FLAT),
    "feet": (ugrid(to("EPSG:2263"), units="ft", crs={"epsg": 2263}, **IN_FEET), None, "", "afresh"),
    "feet by --crs": (gmsh(to("EPSG:2263")), table(crs="EPSG:2263"), "--crs EPSG:2263", "afresh"),
    "feet without a projection": (
        ugrid(POINTS / US_FOOT, units="US_survey_foot"),
        None,
        "--depth-units m",
        FLAT,
    ),
    "depths in feet by flag": (fort14(depths=DEPTHS / FOOT), None, "--depth-units ft", FLAT),
    "mercator": (ugrid(to("EPSG:3857"), crs={"crs_wkt": CRS(3857).to_wkt()}), None, "", "off by 3"),
    "equal area, but squashed": (fort14(to("EPSG:6933")), None, "tide --crs EPSG:6933", "afresh"),
    "EPSG_code": (ugrid(crs={"epsg": 0, "EPSG_code": "EPSG:32618"}), None, f"tide {EAST_BOX}", ""),
    "CF parameters": (
        ugrid(crs={k: v for k, v in CRS(UTM).to_cf().items() if k != "crs_wkt"}),
        None,
        "",
        "",
    ),
    "a box over land tags": (fort14().rsplit("1\n5\n5", 1)[0], None, f"tide {EAST_BOX}", FLAT),
    "ADCIRC netCDF": (
        ugrid(
            depth=("node", DEPTHS, {}),
            nvdll=("nope", [5], {}),
            nbdv=("neta", np.add(seas.EAST, 1), {}),
        ),
        None,
        "tide",
        FLAT,
    ),
    "older ADCIRC netCDF": (
        ugrid(
            depth=("node", DEPTHS, {}),
            nvdll=("nope", [5], {}),
            nbdv=("most nope", np.c_[31:36], {}),
        ),
        None,
        "tide",
        FLAT,
    ),
    "mixed UGRID": (ugrid(cells=MIXED), None, f"--crs {UTM}", "12 quadrilaterals were split"),
    "mixed SCHISM": (fort14(cells=MIXED), None, f"tide --crs {UTM}", "12 quadrilaterals"),
    "mixed Gmsh": (gmsh(cells=MIXED), table(), f"tide --open-boundaries 1 --crs {UTM}", "12 quadr"),
    "SMS": (seas.sms(), None, f"tide --crs {UTM}", "12 quadrilaterals"),
    "MIKE without padding": (
        re.sub(r"(?m)^((\d+ ){3}\d+) 0$", r"\1", seas.mike()),
        None,
        "tide",
        "",
    ),
    "FVCOM restart": (
        seas.fvcom({"obc_nodes": ("nobc", [33, 31, 35, 32, 34], {})}, lon=LON, lat=LAT),
        None,
        "tide",
        "Open boundaries: 1,",
    ),
    "MIKE": (seas.mike(), None, "tide", "Open boundaries: 3,"),
    "old MIKE in degrees": (seas.mike("35 LONG/LAT", to(DEGREES)), None, "tide", ""),
    "MIKE in feet": (
        seas.mike(
            f"100079 1003 35 {CRS(2263).to_wkt('WKT1_ESRI')}", to("EPSG:2263"), DEPTHS / FOOT
        ),
        None,
        "tide",
        "",
    ),
    "Selafin": (seas.selafin(), None, f"--crs {UTM}", ""),
    "double Selafin": (seas.selafin("<", "f8", "FOND"), None, f"tide --crs {UTM} {EAST_BOX}", ""),
    "WAVEWATCH": (seas.wavewatch(), None, "tide", ""),
    "checkpoint": (checkpoint(False), None, f"tide --open-boundaries 2 --crs {UTM}", ""),
    "checkpoint of quadrilaterals": (checkpoint(True), None, "tide --open-boundaries 2", FLAT),
    "FVCOM in metres": (
        seas.fvcom(x=POINTS[:, 0], y=POINTS[:, 1], lon=ZEROS, lat=ZEROS),
        None,
        "",
        FLAT,
    ),
    "FVCOM in degrees": (seas.fvcom(x=ZEROS, y=ZEROS, lon=LON + 360, lat=LAT), None, "", ""),
    "FVCOM without x": (seas.fvcom(lon=LON, lat=LAT), None, "", ""),
    "FVCOM with both": (BOTH, None, f"tide {EAST_BOX}", "UTM zone 18N"),
    "FVCOM with another plane": (
        seas.fvcom(x=POINTS[:, 0] + 500, y=POINTS[:, 1], lon=LON, lat=LAT),
        None,
        f"tide {EAST_BOX}",
        "stereographic",
    ),
    "FVCOM with both, projected": (BOTH, table(), f"--crs {UTM}", "UTM"),
    "shallow degrees with a projection": (
        fort14(to(DEGREES), depths=ZEROS),
        table(),
        f"--crs {UTM}",
        "",
    ),
    "metres called degrees": ("EPSG:4326 " + fort14(), None, f"--crs {UTM}", ""),
    "a vertical datum in the title": ("EPSG:5703 " + fort14(), None, "", FLAT),
    "feet in the vertical system": (fort14(depths=DEPTHS / US_FOOT), None, f"--crs {UTM}+6360", ""),
    "UGRID with latitudes too": (
        ugrid(depth=("node", DEPTHS, {}), lon=("node", LON, {}), lat=("node", LAT, {})),
        None,
        "",
        "UTM",
    ),
    "a lake": (fort14(depths=DEPTHS - 372), None, "--water-level 372", FLAT),
    "a row of units in brackets": (
        gmsh(),
        table("x y depth\n(m) (m) (ft)", scale=(1, 1, 1 / FOOT), separator=" "),
        "",
        FLAT,
    ),
    "one unit in a row": (
        gmsh(),
        table("POINT_X,POINT_Y,water_depth\n,,ft\n# checked", scale=(1, 1, 1 / FOOT)),
        "",
        FLAT,
    ),
    "a bare unit": (gmsh(), table("x y Depth ft", scale=(1, 1, 1 / FOOT), separator=" "), "", FLAT),
    "a comment of three words": (gmsh(), table("# from the survey", separator=" "), "", FLAT),
    "a curvilinear grid": (gmsh(), seas.roms(), f"--crs {UTM}", ""),
    "GEBCO": (gmsh(), seas.gebco(), f"--crs {UTM}", ""),
    "ETOPO": (gmsh(), seas.gebco("z", falling=True, turn=360), f"--crs {UTM}", ""),
    "a transposed grid": (fort14(to(DEGREES)), seas.gebco(transposed=True), "tide", ""),
    "GMT 3": (gmsh(), seas.gmt_classic(UTM, units="meters"), "", FLAT),
    "GEBCO in one dimension": (gmsh(), seas.gmt_classic(in_cells=True), f"--crs {UTM}", ""),
    "GMT 3 with labels": (
        gmsh(),
        seas.gmt_classic(units="longitude [degrees_east]", z_units="Elevation (ft)", scale=FOOT),
        f"--crs {UTM}",
        "",
    ),
    "GMT 3 in degrees called metres": (
        gmsh(),
        seas.gmt_classic(units="meters"),
        f"--crs {UTM}",
        "",
    ),
    "a grid in the projection that was replaced": (
        gmsh(to(DEGREES)),
        table("x (m),y (m),depth", "EPSG:3857"),
        "--crs EPSG:3857",
        "afresh",
    ),
    "metres in a projection in feet": (
        gmsh(to("EPSG:2263")),
        table(crs="EPSG:2263", scale=(US_FOOT, US_FOOT, 1)),
        "--crs EPSG:2263",
        "afresh",
    ),
    "GeoTIFF": (gmsh(), seas.geotiff(dtype="int16"), f"--crs {UTM}", ""),
    "projected GeoTIFF": (
        gmsh(),
        seas.geotiff("EPSG:2263", compress="lzw"),
        f"--crs {UTM} --depth-units m",
        "",
    ),
    "GeoTIFF for a mesh without a projection": (gmsh(), seas.geotiff(UTM), "", FLAT),
    "ESRI": (gmsh(), seas.esri(), "", FLAT),
    "ESRI by centres": (gmsh(), seas.esri("center"), "", FLAT),
    "another mesh's bed": (gmsh(), seas.wavewatch(), f"--crs {UTM}", ""),
    "negative, and said to be": (fort14(depths=-DEPTHS), None, "--depth-positive up", FLAT),
    "z": (gmsh(), table("x,y,z", scale=(1, 1, -1)), "--depth-positive up", FLAT),
    "units in the header": (
        gmsh(),
        table("x (km),y (km),Depth [ft]", scale=(1e-3, 1e-3, 1 / FOOT)),
        "",
        FLAT,
    ),
    "no-data in a mesh": (
        fort14(depths=with_values(DEPTHS, {12: -9999, 22: 999})),
        None,
        f"--crs {UTM}",
        "2 of its 35 depths are missing",
    ),
    "no-data in a table": (
        gmsh(),
        table(more=[f"60{n}000,4470000,{x}" for n, x in enumerate([32767, -9999, 1e38])]),
        f"--crs {UTM}",
        "3 rows with no data",
    ),
    "a gap in depths that are not used": (
        ugrid(depth=("node", with_values(DEPTHS, {3: np.nan}), {})),
        table(),
        "",
        FLAT,
    ),
    "the surface beside the bed": (
        ugrid(elevation=("node", ZEROS + 0.3, {}), h=("node", DEPTHS, {})),
        None,
        "",
        FLAT,
    ),
    "ERDDAP": (
        gmsh(),
        table(
            "longitude,latitude,altitude\ndegrees_east,degrees_north,m",
            DEGREES,
            (1, 1, -1),
            more=["-73.7,40.4,NaN"],
        ),
        f"--crs {UTM}",
        "1 rows",
    ),
    "no-data without a header": (
        gmsh(),
        "600000 4470000 -9999\n601000 4470000 NaN\n" + table("", separator=" "),
        f"--crs {UTM}",
        "2 rows",
    ),
    "a wild point": (gmsh(), table(more=["617402147483648,4457000,28"]), "", FLAT),
    "four columns": (
        gmsh(),
        table("", separator=" ").replace("\n", " 0.25\n"),
        f"--crs {UTM}",
        "1 to 3 are",
    ),
    "numbered rows": (
        gmsh(),
        "\n".join(f"{n},{row}" for n, row in enumerate(table("").split(), 1)),
        f"--crs {UTM}",
        "2 to 4 are",
    ),
    "totals": (gmsh(), table(more=["Total,,2880"]), f"--crs {UTM}", "holds totals"),
    "commas and no land": (fort14(separator=", ", land=()), None, "tide", FLAT),
    "tight commas": (fort14(separator=","), None, "tide", FLAT),
    "two groups": (gmsh(groups=(7, 8)), table(), "", FLAT),
}


@pytest.mark.parametrize("name", SEAS)
def test_the_true_sea(run, tmp_path, name):
    *given, remark = SEAS[name]
    status, out, err = run(*given)
    assert status == 0, err
    assert remark in out + err and "raised" not in out
    state = ba.read_state(tmp_path / "out" / "state_0000.nc")
    mesh, depth = state.mesh, state.depth(state.mesh)
    assert fd.assemble(1 * fd.dx(mesh)) == pytest.approx(seas.AREA, rel=2e-3)
    assert ba.volume(depth) / seas.AREA == pytest.approx(seas.MEAN_DEPTH, rel=3e-3)
    assert (depth.dat.data_ro.min(), depth.dat.data_ro.max()) == pytest.approx((11, 29), abs=0.15)
    f = ba.volume(state.f(mesh)) / seas.AREA
    assert f == pytest.approx(1e-4 if remark == FLAT else seas.F, rel=3e-3)
    if "tide" in given[2]:
        sums = [fd.assemble(x * fd.ds(state.open_boundaries, domain=mesh)) for x in (1, depth)]
        assert sums == pytest.approx(seas.OPEN_LENGTH * np.array([1, seas.OPEN_DEPTH]), rel=3e-3)


PATCH = "\n".join(f"{x},{y},20" for x, y in CENTRE + 200 * np.mgrid[:9, :9].reshape(2, -1).T)
CORNERS = "\n".join(
    f"{x},{y},20"
    for corner in POINTS[[0, 4, 30, 34]]
    for x, y in corner + 100 * np.mgrid[:9, :9].reshape(2, -1).T
)
REFUSED = {
    "negative": (fort14(depths=-DEPTHS), None, "", "--depth-positive up"),
    "a negative table": (gmsh(), table(scale=(1, 1, -1)), "", "--depth-positive up"),
    "all land": (ugrid(bed_level=("node", DEPTHS + 100, {})), None, "", "land.*with --depth"),
    "land as stated": (fort14(), None, "--depth-positive up", "all of the mesh is land"),
    "degrees": (gmsh(to(DEGREES)), None, "", "may be degrees.*--crs"),
    "degrees called projected": (ugrid(to(DEGREES), units=""), None, "", "may be degrees.*--crs"),
    "degrees called metres": (ugrid(to(DEGREES)), None, "", "may be degrees.*--crs"),
    "a patch": (gmsh(), PATCH, "", "covers only [12]% .*--min-cover"),
    "four patches": (gmsh(), CORNERS, "", "covers only .*--min-cover"),
    "another sea": (gmsh(), seas.gebco(turn=5), f"--crs {UTM}", "do not overlap"),
    "a grid without a projection": (gmsh(), seas.gebco(), "", "--crs"),
    "metres under a mesh in degrees": (
        fort14(to(DEGREES)),
        seas.esri(),
        "",
        "names no proj.*--crs",
    ),
    "a padded MIKE file cut short": (seas.mike()[:-3], None, "", "truncated in the cells"),
    "a wrong start_index": (
        seas.fvcom(
            {"nv": ("three nele", np.transpose(seas.TRIANGLES), {"start_index": 1})},
            lon=LON,
            lat=LAT,
        ),
        None,
        "",
        "start_index = 1, but counts its nodes from 0",
    ),
    "mostly no data": (
        fort14(depths=np.where(DEPTHS > 15, -9999, 9)),
        None,
        "",
        "no-data.*--depth",
    ),
    "unknown units": (ugrid(units="cubits"), None, "", "--mesh-units"),
    "unknown units of depth": (
        ugrid(depth=("node", DEPTHS, {"units": "Pa"})),
        None,
        "",
        "--depth-u",
    ),
    "an empty box": (gmsh(), None, "--open-box 0 0 1 1", "spans 590000 4460000 620000 4480000"),
    "names of two words": (
        gmsh(),
        table("x y survey year depth", separator=" ").replace("\n", " 7\n"),
        "",
        "has the header",
    ),
    "no way in": (seas.selafin(), None, "tide", "--open-box"),
    "a short grid": (gmsh(), seas.esri()[:-8], "", "ncols times nrows"),
    "feet": (ugrid(POINTS / US_FOOT, units="ft"), None, "", "ft or in m; give --depth-units"),
    "a bed in feet": (gmsh(), "EPSG:2263 " + fort14(to("EPSG:2263")), f"--crs {UTM}", "ft or in m"),
    "kilometres": (gmsh(POINTS / 1e3), None, f"--crs {UTM}", "may be km; give --mesh-units"),
    "mostly land": (fort14(depths=DEPTHS - 22), None, "", "--depth-positive down if it is right"),
    "all shallows": (fort14(depths=DEPTHS / 100), None, "", "lower --min-depth"),
    "no hemisphere": (seas.mike("100079 1000 35 NZTM"), None, "", "hemisphere.*--crs or --f"),
    "periodic without pairs": (
        gmsh(more=["$Periodic", "1", "1 4 2", "0", "$EndPeriodic"]),
        None,
        "",
        "does not pair their nodes",
    ),
    "periodic aslant": (gmsh(more=periodic([(31, 1), (32, 3)])), None, "", "not one shift along"),
    "units without a file": (gmsh(), None, "--depth 30 --depth-units ft", "in metres"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refusals_name_the_cure(run, tmp_path, name):
    status, _, err = run(*REFUSED[name][:3])
    assert status == 2 and not (tmp_path / "out").exists()
    assert len(err.splitlines()) == 1 and re.search(REFUSED[name][3], err)


def test_the_flag_that_is_named_settles_it(run):
    status, out, err = run(gmsh(), PATCH, "--min-cover 0")
    assert status == 0 and "20 to 20 m deep" in out and "nearest depths stand in" in err


@pytest.mark.parametrize(
    "labels", [{}, {"long_name": "sea surface elevation"}, {"standard_name": "sea_surface_height"}]
)
def test_the_sea_surface_is_never_the_bed(tmp_path, labels):
    surface = ugrid(elevation=("node", ZEROS - (3.0 if labels else 0.4), labels))
    assert read_mesh_file(seas.save(tmp_path / "mesh", surface)).bed is None


@pytest.mark.parametrize(
    "prj", ["Projection STATEPLANE\nUnits FEET\nZunits FEET", 'LOCAL_CS["x",UNIT["Foot",0.3048]]']
)
def test_a_prj_without_a_projection_still_gives_units(tmp_path, prj):
    (tmp_path / "sea.prj").write_text(prj)
    found = read_mesh_file(seas.save(tmp_path / "sea.2dm", seas.sms()))
    assert found.triangulation.signed_areas().sum() == pytest.approx(seas.AREA * FOOT**2)


def test_a_ring_is_closed_and_an_outline_opens_nothing(tmp_path):
    ring = [*range(1, 32, 5), 32, 33, 34, *range(35, 4, -5), 4, 3, 2]
    lines = "\n".join(map(str, [1, 20, 20, *ring]))
    ocean = read_mesh_file(seas.save(tmp_path / "ring", fort14().rsplit("1\n5\n5", 1)[0] + lines))
    assert ocean.triangulation.edge_tags.tolist() == [1] * 20
    with_island = seas.sms(MIXED[:9] + MIXED[10:]).split("NS")[0]
    strings = f"NS {' '.join(map(str, ring))} -1\n"
    assert read_mesh_file(seas.save(tmp_path / "all", with_island + strings)).open_boundaries == ()


@pytest.mark.parametrize("header", ["MESH2D 292725.0 6177615.0 0.0 20 20 5.0", "MESH2D bight", ""])
def test_a_2dm_with_many_nodes_before_its_cells(tmp_path, header):
    _, *cards = seas.sms().splitlines()
    spare = [f"ND {n} 0.0 0.0 -3.0  2  0. 0. 0." for n in range(100, 1000)]
    found = read_mesh_file(seas.save(tmp_path / "mesh", "\n".join([header, *spare, *cards])))
    assert found.triangulation.signed_areas().sum() == pytest.approx(seas.AREA)
    assert read_mesh_file(seas.save(tmp_path / "mesh", "MESH2D of the " + fort14())).bed


def test_a_missing_rasterio_is_named(run, tmp_path, monkeypatch):
    image = seas.save(tmp_path / "image", seas.geotiff()).read_bytes()
    monkeypatch.setitem(sys.modules, "rasterio", None)
    assert "balanced-adapt[geotiff]" in run(gmsh(), image, "")[2]


@pytest.mark.parametrize(
    "name",
    [
        key
        for key, (_, _, flags, cure) in REFUSED.items()
        if not flags and "--" in cure and key != "no hemisphere"  # in Python, f is always given
    ],
)
def test_python_refuses_the_same_and_names_no_flag(tmp_path, name):
    mesh_file = seas.save(tmp_path / "mesh", REFUSED[name][0])
    depth_file = seas.save(tmp_path / "depth", REFUSED[name][1] or REFUSED[name][0])
    with pytest.raises(ba.TransferError) as caught:
        mesh = ba.read_mesh(mesh_file)
        ba.read_depth(depth_file)(mesh)
    assert " --" not in str(caught.value) and re.search(r"=|min_|other depths", str(caught.value))


def test_no_message_outside_the_command_line_names_a_flag():
    files = {path.relative_to(PACKAGE).as_posix(): path for path in PACKAGE.rglob("*.py")}
    found = {name for name, path in files.items() if re.search(r"[ \"]--[a-z]", path.read_text())}
    # These three are reached from the command line alone, or name the flags of other programs.
    others = {"files/runs/resuming.py", "base/fem/meshes.py", "hosts/animate.py"}
    assert {name for name in found if not name.startswith("cli/")} == others


def test_small_coordinates_are_metres_on_request(tmp_path):
    mesh = ba.read_mesh(seas.save(tmp_path / "mesh", gmsh(POINTS / 1e5)), crs="none")
    assert fd.assemble(1 * fd.dx(mesh)) == pytest.approx(seas.AREA / 1e10)


@pytest.mark.parametrize(
    "form", [("gmsh22", False), ("gmsh22", True), ("gmsh", False), ("gmsh", True)]
)
def test_a_current_goes_round_a_periodic_channel(tmp_path, form):
    grid = np.mgrid[:7, :5].reshape(2, -1).T * 5e3
    pairs = np.column_stack([np.arange(30, 35), np.arange(5)])
    shift = np.eye(4) + 3e4 * np.eye(4, k=3)
    links = [[1, (2, 4), shift.ravel(), pairs]]
    cells = [("triangle", np.array(seas.TRIANGLES))]
    channel = meshio.Mesh(np.c_[grid, ZEROS], cells, gmsh_periodic=links)
    meshio.write(tmp_path / "channel.msh", channel, form[0], binary=form[1])
    u, eta = at_rest(mesh := ba.read_mesh(tmp_path / "channel.msh"))
    u.interpolate(fd.Constant((1.0, 0.0)))
    ba.ShallowWater((u, eta), f=0.0, depth=50.0, dt=100.0).advance(3600.0)
    assert fd.assemble(u[0] * fd.dx) == pytest.approx(seas.AREA, rel=1e-12)
    assert fd.assemble(1 * fd.ds(1000, domain=mesh)) == pytest.approx(6e4)


@pytest.mark.any_ranks
@pytest.mark.parametrize("name", ["old MIKE in degrees", "feet", "checkpoint"])
def test_a_grid_finds_a_mesh_that_was_projected_and_remeshed(shared_path, name):
    if name == "checkpoint" or fd.COMM_WORLD.rank == 0:
        seas.save(shared_path / "mesh", SEAS[name][0])
    if fd.COMM_WORLD.rank == 0:
        seas.save(shared_path / "grid", seas.gebco())
    mesh = ba.read_mesh(shared_path / "mesh", crs=UTM if name == "checkpoint" else None)
    metric = fd.Function(fd.TensorFunctionSpace(mesh, "CG", 1)).interpolate(fd.Identity(2) / 9e6)
    depth = ba.read_depth(shared_path / "grid")
    volumes = [ba.volume(depth(each)) for each in (ba.remesh(mesh, metric), mesh)]
    assert volumes[0] == pytest.approx(volumes[1], rel=1e-12)
    assert volumes[0] == pytest.approx(seas.AREA * seas.MEAN_DEPTH, rel=2e-3)


STYLES = SAVED_AS | {
    "lower case": lambda text: text.lower().encode(),
    "commas": lambda text: text.replace(" ", ",").encode(),
    "semicolons": lambda text: text.replace(" ", ";").encode(),
    "decimal commas": lambda text: text.replace(" ", ";").replace(".", ",").encode(),
}


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("text", [seas.sms(), seas.mike(), fort14(cells=MIXED)], ids=len)
def test_text_meshes_however_they_are_saved(tmp_path, text, style):
    def read(content):
        found = read_mesh_file(seas.save(tmp_path / "mesh", content))
        mesh = found.triangulation
        arrays = mesh.vertices, mesh.triangles, mesh.edges, mesh.edge_tags, found.bed.values
        return [each.tolist() for each in arrays], found.frame, found.open_boundaries

    assert read(STYLES[style](text)) == read(text)


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("text", [seas.esri(), table("x y depth", separator=" ")], ids=len)
def test_text_depths_however_they_are_saved(tmp_path, text, style):
    def read(content):
        source = open_depths(seas.save(tmp_path / "depth", content), DepthChoices())
        found = source.within(source.extent(), in_degrees=False)
        return found.points.tolist(), found.depths.tolist()

    assert read(STYLES[style](text)) == read(text)
