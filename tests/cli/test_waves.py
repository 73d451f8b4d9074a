"""The cases that travel, their gauges, and pictures of any folder of states."""

from pathlib import Path

import firedrake as fd
import netCDF4
import numpy as np
import pytest
from commands import series
from PIL import Image
from support import smooth

import balanced_adapt as ba
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.cli.main import main
from balanced_adapt.cli.sea import basin
from balanced_adapt.files.runs.folder import RunFolder
from balanced_adapt.files.runs.series import read_gauges
from demos.seas import at_rest


def run(case, folder, options):
    return main(["run", case, "--output", str(folder), *options.split()])


@pytest.fixture(scope="module")
def box(tmp_path_factory):
    """A sea of 1,000 by 400 km, in a file."""
    path = tmp_path_factory.mktemp("sea") / "box.nc"
    ba.write_state(path, at_rest(fd.RectangleMesh(25, 10, 1e6, 4e5, comm=fd.COMM_SELF)))
    return fd.COMM_WORLD.bcast(f"--mesh {path} --beta 0 --cells 800 --source-radius 3e4")


@pytest.mark.parametrize(("f", "downstream"), [(1e-4, 1), (-1e-4, 0)])
def test_a_kelvin_pulse_runs_along_the_coast_at_its_speed(box, tmp_path, f, downstream):
    options = f"{box} --f {f} --depth 0.4 --source 5e5 1e3 --gauge 2.6e5 0 --gauge 7.4e5 0"
    assert run("kelvin", tmp_path, f"{options} --adapts 3") == 0
    gauges = read_gauges(tmp_path / "gauges.nc")
    levels = gauges.elevations[downstream]
    assert gauges.times[levels.argmax()] == pytest.approx(2.4e5 / (9.81 * 0.4) ** 0.5, rel=0.03)
    assert levels.max() == pytest.approx(0.008, rel=0.02)
    assert abs(gauges.elevations[1 - downstream]).max() < 0.02 * levels.max()
    assert len(gauges.times) == 121 and series(tmp_path)["time"][-1] == gauges.times[-1]


@pytest.mark.any_ranks
def test_a_tsunami_reaches_its_gauges_and_resumes(box, shared_path):
    options = f"{box} --source 5e5 2e5 --gauge 6.2e5 2e5 --gauge 5e5 3.2e5 --adapts"
    whole, broken = shared_path / "whole", shared_path / "broken"
    assert run("tsunami", whole, f"{options} 3") == run("tsunami", broken, f"{options} 1") == 0
    assert run("tsunami", broken, "--resume --adapts 3") == 0
    gauges, again = (read_gauges(each / "gauges.nc") for each in (whole, broken))
    assert all((a == b).all() for a, b in zip(gauges, again, strict=True))
    east, north = gauges.elevations
    arrival = gauges.times[east.argmax()] * (9.81 * 4000) ** 0.5
    assert 1.0e5 < arrival < 1.2e5 and abs(east - north).max() < 0.03 * east.max()


def test_a_simplified_coast_leaves_a_gauge_in_the_water(tmp_path):
    shore, options = 0.999 * basin().vertices[:120], "--cells 500 --simplify-coast 6e4 --adapts"

    def wet(folder):
        mesh = ba.read_state(RunFolder(folder).states()[-1]).mesh
        mesh.tolerance = 1e-9
        return np.array([mesh.locate_cell(point) is not None for point in shore])

    assert run("eddy", tmp_path / "free", f"{options} 0") == 0
    x, y = shore[lost := np.flatnonzero(~wet(tmp_path / "free"))[5]]
    assert run("eddy", tmp_path / "kept", f"{options} 1 --steps 2 --gauge {x} {y}") == 0
    kept = wet(tmp_path / "kept")
    assert kept[lost] and not kept.all()


def test_the_built_in_sea_gets_gauges_sizes_and_pictures(tmp_path, capsys):
    assert run("tsunami", tmp_path, "--adapts 2 --cells 1200 --min-size 15e3 --max-size 5e4") == 0
    assert "2/2: 12.4 min" in (said := capsys.readouterr().out) and "1 transfer in 2" in said
    sides = Cells.of(ba.read_state(RunFolder(tmp_path).states()[-1]).mesh).longest_side
    assert sides.min() > 0.6 * 15e3 and sides.max() < 1.6 * 5e4
    with netCDF4.Dataset(tmp_path / "gauges.nc") as dataset:
        assert dataset.featureType == "timeSeries" and dataset["elevation"].shape == (33, 4)
    assert main(["plot", str(tmp_path), "--no-animation"]) == 0
    assert Image.open(tmp_path / "gauges.png").height > 600
    assert run("eddy", tmp_path, "--overwrite --adapts 0") == 0
    assert not (tmp_path / "gauges.nc").exists()


@pytest.mark.parametrize(
    ("case", "options", "message"),
    [
        ("tsunami", "--gauge 3e5 1.3e5", "--gauge 300000 130000 lies 58,847 m from the water"),
        ("tsunami", "--source 9e5 0", "--source 900000 0 lies"),
        ("eddy", "--source-radius 1e4", "The eddy has no source"),
        ("kelvin", "--f 0", "needs rotation"),
        ("eddy", "--max-size 7=100", "--max-size names the cell tag 7"),
        ("eddy", "--max-size 7=x", "'x' is not a positive number"),
        ("eddy", "--min-size 2e4 --max-size 1e4", "--min-size is above --max-size"),
    ],
)
def test_bad_places_and_sizes_are_refused(tmp_path, capsys, case, options, message):
    assert run(case, tmp_path / "out", options) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_any_folder_of_states_is_drawn_in_order_of_time(tmp_path):
    for name, cells in (("b", 2), ("a", 4), ("c", 3)):
        ba.write_state(tmp_path / f"{name}.nc", smooth(fd.UnitSquareMesh(cells, 2)), time=cells)
    netCDF4.Dataset(tmp_path / "forcing.nc", "w").close()
    paths, found = RunFolder(tmp_path).saved_states()
    assert [Path(x).stem for x in paths] == ["b", "c", "a"] and list(found["cells"]) == [8, 12, 16]
    assert main(["plot", str(tmp_path)]) == 0
    assert Image.open(tmp_path / "animation.gif").n_frames == 3


def test_a_tsunami_leaves_by_an_open_boundary(box, tmp_path):
    def energy_left(name, options=""):
        assert (
            run(
                "tsunami", tmp_path / name, f"{box} --interval 1200 --steps 48 --adapts 5 {options}"
            )
            == 0
        )
        return np.divide(*series(tmp_path / name)["energy"][[-1, 0]])

    assert energy_left("open", "--open-boundaries 1 2 3") < 0.15 < 0.9 < energy_left("closed")


@pytest.mark.parametrize(
    "options", ["--source-radius 200", "--source-radius 2e3 --metric elevation"]
)
def test_a_source_within_one_cell_is_found(tmp_path, options):
    assert run("tsunami", tmp_path, f"--source 3e3 4e3 --cells 2500 --adapts 1 {options}") == 0
    with netCDF4.Dataset(tmp_path / "state_0000.nc") as first:
        assert first["elevation_node"][:].max() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("options", ["--adapts 0", "--min-size 5e3"])
def test_a_source_that_no_cell_may_resolve_is_refused(tmp_path, capsys, options):
    assert run("tsunami", tmp_path / "out", f"--source 3e3 4e3 --source-radius 200 {options}") == 2
    assert "Raise --source-radius" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_gauge_that_is_rounded_onto_land_is_read(box, tmp_path):
    options = f"{box} --source 5e5 2e5 --adapts 1 --gauge 5e5"
    assert run("tsunami", tmp_path / "shore", f"{options} -1") == 0
    assert np.isfinite(read_gauges(tmp_path / "shore" / "gauges.nc").elevations).all()
    assert run("tsunami", tmp_path / "inland", f"{options} -1000") == 2
