"""One folder records a run of any model, and the run goes on from it."""

import itertools
import shutil
from contextlib import suppress
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
import xarray
from adapting import Clock
from PIL import Image
from pyadjoint import continue_annotation
from recorded import assert_conventional, assert_same_files, read
from support import ROOT

import balanced_adapt as ba
from balanced_adapt.cli.main import main
from balanced_adapt.files.runs import series
from demos import globes
from demos.seas import at_rest, bell

SPEED, GAUGES = (9.81 * 100) ** 0.5, {"Tromsø = east": (75e3, 50e3), "001": (50e3, 25e3)}


def start(mesh=None, **options):
    u, eta = at_rest(mesh := mesh or fd.SquareMesh(12, 12, 1e5))
    dye = fd.Function(eta.function_space(), name="dye (µg)")
    dye.interpolate(fd.SpatialCoordinate(mesh)[0] / 1e5)
    eta.interpolate(bell(mesh, (5e4, 5e4), 1e4))
    return ba.ShallowWater((u, eta, dye), f=1e-4, depth=100.0, dt=40.0, **options)


def run(folder, adapts=3, loop=(), **options):
    output = ba.Output(folder, **{"grid": 20, "every": 120.0, "crs": "EPSG:32630"} | options)
    given = {"gauges": GAUGES, "output": output, "adapt_first": start, "metric": "present"}
    models = ba.adaptive_loop(start(), adapts, 320.0, **given | dict(loop))
    return [each.time for each in models]


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    run(folder := fd.COMM_WORLD.bcast(tmp_path_factory.mktemp("whole")), loop={"overlap": 2})
    return folder


@pytest.mark.any_ranks
def test_gauges_and_statistics_see_every_step(whole):
    gauges, found = read(whole / "gauges.nc"), read(whole / "statistics.nc")
    assert gauges["gauge_name"].tolist() == list(GAUGES)
    assert gauges["time"] == pytest.approx(40 * np.arange(25))
    assert gauges["dyex_x_x_gx_"] == pytest.approx(np.tile([0.75, 0.5], (25, 1)))
    for index, (x, y) in enumerate(GAUGES.values()):
        node = np.hypot(found["mesh_node_x"] - x, found["mesh_node_y"] - y).argmin()
        levels, times = gauges["elevation"][:, index], gauges["time"]
        speeds = np.hypot(*(gauges[f"velocity_{axis}"][:, index] for axis in "xy"))
        right = {
            "elevation_max": levels.max(),
            "elevation_max_time": times[levels.argmax()],
            "elevation_min": levels.min(),
            "elevation_mean": levels[1:].mean(),
            "speed_max": speeds.max(),
            "arrival_time": times[(abs(levels - levels[0]) > 0.01).argmax()],
            "dyex_x_x_gx__mean": x / 1e5,
        }
        assert {key: found[key][node] for key in right} == pytest.approx(right, rel=1e-9)
        assert right["elevation_max_time"] == pytest.approx(21e3 / SPEED, rel=0.1)


def test_the_grid_has_its_own_interval_and_the_files_open(whole):
    grid = xarray.load_dataset(whole / "grid.nc", decode_times=False)
    assert grid["time"].values == pytest.approx(120 * np.arange(9))
    assert grid["dyex_x_x_gx_"].long_name == "dye (µg)"
    assert grid["dyex_x_x_gx_"][-1, 3].values == pytest.approx(grid["x"].values / 1e5)
    gauges = xarray.load_dataset(whole / "gauges.nc").set_xindex("gauge_name")
    assert gauges.sel(gauge_name="001")["y"] == 25e3
    assert xarray.load_dataset(whole / "statistics.nc")["arrival_time"].dtype.kind == "M"
    assert_conventional(whole)


def test_recording_changes_nothing(whole):
    loop = ba.adaptive_loop(start(), 3, 320.0, adapt_first=start, metric="present", overlap=2)
    saved = ba.read_state(whole / "state_0003.nc")
    assert ba.l2_distance(list(loop)[-1].fields[1], saved.fields[1]) < 1e-9


@pytest.mark.any_ranks
def test_it_resumes_and_yields_the_last_model_again(whole, shared_path):
    options = {"resume": True, "loop": {"overlap": 2}}
    assert run(shared_path, 2, **options) == [320, 640]
    assert run(shared_path, 3, **options) == [640, 960]
    assert run(shared_path, 3, **options) == [960]
    assert_same_files(shared_path, whole)


@pytest.mark.parametrize("overwrite", [False, True])
def test_it_resumes_after_a_failure_at_any_change_to_the_folder(tmp_path, monkeypatch, overwrite):
    class Killed(BaseException): ...

    def failing(action, calls, fatal):
        def act(*arguments):
            if next(calls) == fatal:
                shutil.copytree(folder, tmp_path / f"left{fatal}")  # before anything can tidy up
                raise Killed
            return action(*arguments)

        return act

    run(tmp_path / "whole", 2)
    for fatal in itertools.count():
        folder, calls = tmp_path / str(fatal), itertools.count()
        if overwrite:
            shutil.copytree(tmp_path / "whole", folder)
        with monkeypatch.context() as patch, suppress(Killed):
            patch.setattr(Path, "replace", failing(Path.replace, calls, fatal))
            patch.setattr(series, "append", failing(series.append, calls, fatal))
            run(folder, 2, overwrite=overwrite)
            break
        run(tmp_path / f"left{fatal}", 2, resume=True)
        assert_same_files(tmp_path / f"left{fatal}", tmp_path / "whole")
    assert fatal > 15


def test_a_folder_belongs_to_one_live_run(tmp_path):
    first = ba.adaptive_loop(start(), 2, 80.0, output=ba.Output(tmp_path, grid=None))
    next(first)
    for options in ({"overwrite": True}, {"resume": True}):
        with pytest.raises(ba.TransferError, match="Another run is writing"):
            run(tmp_path, **options)
    list(first)
    with pytest.raises(ba.TransferError, match="not empty.*resume=True"):
        run(tmp_path)
    assert run(tmp_path, 1, overwrite=True) == [320] and not (tmp_path / "state_0002.nc").exists()
    with pytest.raises(ba.TransferError, match="has other gauges"):
        run(tmp_path, resume=True, loop={"gauges": GAUGES | {"001": (50e3, 25e3 + 0.1)}})
    with pytest.raises(ba.TransferError, match="Resume with the same gauges"):
        run(tmp_path, resume=True, loop={"gauges": ()})
    with pytest.raises(ba.TransferError, match="Resume with grid=20"):
        run(tmp_path, resume=True, grid=30)


def test_one_output_serves_several_loops(tmp_path):
    for resume in (False, True):
        output, model = ba.Output(tmp_path, grid=5, resume=resume), start()
        *_, model = ba.adaptive_loop(model, 1, 80.0, output=output)
        model.fields[2].assign(model.fields[2] + 1)
        *_, model = ba.adaptive_loop(model, 1 + resume, 80.0, output=output)
    assert ba.volume(model.fields[2]) == pytest.approx(1.5e10)
    with pytest.raises(ba.TransferError, match="has got to 240"):
        list(ba.adaptive_loop(start(), 1, 80.0, output=output))
    assert model.time == 240 and read(tmp_path / "grid.nc")["time"].tolist() == [0, 80, 160, 240]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loop": {"gauges": {"inland": (2e5, 0)}}}, "The gauge inland lies 100,000 m"),
        ({"gauges": [(1e3, 1e3)]}, "Both the loop and its Output"),
        ({"every": 0}, "every is 0"),
        ({"grid": np.inf}, "grid is inf"),
        ({"attributes": {"cells": 1}}, "attribute cells of its own"),
        ({"crs": "nowhere"}, "Unknown projection"),
        ({"attributes": {"wind (m/s)": 1}}, "cannot keep an attribute"),
    ],
)
def test_bad_options_are_refused_and_nothing_is_written(tmp_path, options, message):
    with pytest.raises(ba.TransferError, match=message):
        run(tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_a_model_of_ones_own_is_recorded_step_by_step_and_says_how_to_resume(tmp_path):
    class Stepped(Clock):
        dt = 2.0

        def with_fields(self, fields):
            return Stepped(fields, self.time)

    model = Stepped(start().fields)
    list(ba.adaptive_loop(model, 2, 4.0, gauges=GAUGES, output=tmp_path))
    assert read(tmp_path / "gauges.nc")["time"].tolist() == [0, 2, 4, 6, 8]
    with pytest.raises(ba.TransferError, match="resumed_from"):
        list(ba.adaptive_loop(model, 3, 4.0, output=ba.Output(tmp_path, resume=True)))


@pytest.mark.any_ranks
def test_a_loop_of_ones_own_writes_a_lone_tracer(shared_path):
    def write(times, **options):
        with ba.Output(shared_path, grid=4, gauges=[(0.5, 0.5)], **options) as output:
            for time in times:
                space = fd.FunctionSpace(fd.UnitSquareMesh(time + 2, 3), "DG", 0)
                salt = fd.Function(space, name="salt").assign(time)
                output.write(salt, time, labels={"salt": {"units": "1e-3"}})

    write([0, 3])
    with pytest.raises(ba.TransferError, match="has got to 4"):
        write([0, 3, 4, 4], resume=True)
    found = read(shared_path / "statistics.nc")
    assert (found["salt_max"], found["salt_mean"]) == (pytest.approx(4), pytest.approx(13 / 4))
    assert read(shared_path / "gauges.nc")["salt"].ravel() == pytest.approx([0, 3, 4])
    (salt,) = ba.read_state(shared_path / "state_0002.nc").fields
    assert salt.name() == "salt" and ba.volume(salt) == pytest.approx(4)
    if fd.COMM_WORLD.size == 1:
        assert main(["plot", str(shared_path)]) == 0
        pictures = {each.name for each in shared_path.iterdir() if each.suffix != ".nc"}
        assert pictures == {"tracers.png", "series.png", "animation.gif"}


@pytest.mark.any_ranks
def test_on_the_sphere_places_are_in_degrees_and_land_is_missing(shared_path):
    u, eta = globes.at_rest(mesh := globes.globe(1500, is_land=globes.continent))
    x, y, z = fd.SpatialCoordinate(mesh) / globes.RADIUS
    u.project(fd.as_vector([-y, x, 0])), eta.interpolate(z)
    with ba.Output(shared_path, grid=36, gauges={"sea": (170, 60)}) as output:
        output.write((u, eta), 0.0)
    gauges, grid = read(shared_path / "gauges.nc"), read(shared_path / "grid.nc")
    found = [gauges[name].item() for name in ("x", "y", "velocity_x", "velocity_y", "elevation")]
    assert found == pytest.approx([170, 60, 0.5, 0, 0.75**0.5], abs=0.01)
    assert grid["x"][0] == -175 and grid["y"][-1] == 85
    misses = abs(grid["elevation"][0] - np.sin(np.radians(grid["y"]))[:, None])
    assert 0.01 < np.isnan(misses).mean() < 0.5 and np.nanmax(misses) < 0.01


def test_write_refuses_other_fields_and_keeps_each_calls_attributes(tmp_path):
    space = fd.FunctionSpace(fd.UnitSquareMesh(2, 2), "CG", 1)
    salt, heat = (fd.Function(space, name=each) for each in ("salt", "heat"))
    with ba.Output(tmp_path, grid=None) as output:
        output.write([salt, heat], 0, attributes={"leg": 1}, crs="EPSG:32630")
        for fields, keywords in (([heat, salt], {}), ([salt], {}), ([salt, heat], {"dept": 1})):
            with pytest.raises(ba.TransferError, match="records .'salt', 'heat'|keyword 'dept'"):
                output.write(fields, 1, **keywords)
        output.write([salt, heat], 1)
    first, second = (ba.read_state(tmp_path / f"state_000{index}.nc") for index in (0, 1))
    assert first.attributes["leg"] == 1 and "leg" not in second.attributes and first.crs


def test_plot_draws_the_tracers_the_gauges_and_the_maxima(whole, tmp_path):
    assert main(["plot", str(whole), "--output", str(tmp_path), "--no-animation"]) == 0
    for name in ("maps", "tracers", "maxima", "gauges", "series"):
        assert np.std(Image.open(tmp_path / f"{name}.png")) > 10


@pytest.mark.parametrize("name", ["wind (m/s)", "% done", "note ", 3, "NAME", "_FillValue"])
def test_an_attribute_that_netcdf_would_lose_is_refused(tmp_path, name):
    with pytest.raises(ba.TransferError, match="cannot keep an attribute"):
        ba.write_state(tmp_path / "state.nc", start().fields, attributes={name: "a"})


def test_a_gauged_folder_of_an_earlier_release_resumes_and_plots(tmp_path):
    folder = shutil.copytree(ROOT / "tests/samples/0.3.0/gauged", tmp_path / "out")
    before = read(folder / "gauges.nc")["elevation"].T
    assert main(["plot", str(folder), "--no-animation", "--output", str(tmp_path)]) == 0
    assert main(["run", "--output", str(folder), "--resume", "--adapts", "2"]) == 0
    after = read(folder / "gauges.nc")
    assert np.array_equal(after["elevation"][: len(before)], before)
    assert len(after["time"]) == 2 * len(before) - 1 and np.isfinite(after["velocity_x"][-1]).all()
    assert len(read(folder / "grid.nc")["time"]) == 3
    assert main(["plot", str(folder), "--no-animation"]) == 0


@pytest.mark.usefixtures("tape")
def test_python_has_a_files_sea_and_sides_that_let_waves_out(tmp_path):
    ba.write_state(
        tmp_path / "sea.nc", start().fields, depth=100, open_boundaries=[1], crs="EPSG:32630"
    )
    sea = ba.read_sea(tmp_path / "sea.nc")
    assert sea.open_boundaries == (1,) and ba.volume(sea.depth(sea.mesh)) == pytest.approx(1e12)
    assert ba.volume(sea.f(sea.mesh)) / 1e10 == pytest.approx(1.1515e-6, rel=0.01)  # at 0.45 N
    left = []
    for sides in ({"radiating": [1, 2, 3, 4]}, {"open_boundaries": [1, 2, 3, 4]}):
        model = start(sea.mesh, **sides)
        first = ba.energy(*model.fields[:2], depth=100)
        model.advance(4000.0)
        left.append(ba.energy(*model.fields[:2], depth=100) / first)
    assert left[0] < 0.1 < 0.9 < left[1]
    continue_annotation()
    with pytest.raises(ba.TransferError, match="Radiating sides have no adjoint"):
        start(radiating=[1]).advance(40.0)
