"""The command line, from the outside."""

import json
import re
import shutil
import sys
from datetime import datetime

import firedrake as fd
import numpy as np
import pytest
import xarray
from commands import run, series
from PIL import Image
from support import ROOT, petsc_options, python

import balanced_adapt as ba
from balanced_adapt.adapt.remeshing import mmg
from balanced_adapt.base.fem import trust
from balanced_adapt.cli.console import complain
from balanced_adapt.cli.main import main
from balanced_adapt.files.runs import ugrid
from balanced_adapt.files.runs.folder import RunFolder
from balanced_adapt.shallow_water.model import at_rest


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    for name in ("balanced", "galerkin"):
        assert (
            run(
                folder / name,
                "--beta",
                0,
                "--adapts",
                2,
                "--transfer",
                name,
                "--grid",
                60,
                "--metric",
                "elevation",
            )
            == 0
        )
    return folder


def test_a_run_writes_one_file_for_each_mesh(runs):
    names = {path.name for path in (runs / "balanced").iterdir()}
    states = {"state_0000.nc", "state_0001.nc", "state_0002.nc"}
    assert names == states | {"diagnostics.nc", "grid.nc", "statistics.nc"}
    ours, usual = (
        xarray.open_dataset(runs / name / "diagnostics.nc") for name in ("balanced", "galerkin")
    )
    assert ours["imbalance"].values.max() < 1e-12 < 1e-5 < usual["imbalance"][-1]
    assert (
        len(set(ours["cells"].values)) == 3
        and (ours["time"].diff("time") > np.timedelta64(0)).all()
    )
    assert ours["volume"].values == pytest.approx(ours["volume"].values[0], rel=1e-13)


def test_the_regular_grid_holds_the_exact_fields(runs):
    grid = xarray.open_dataset(runs / "balanced" / "grid.nc")
    assert grid["elevation"].dims == ("time", "y", "x") and grid.sizes["time"] == 3
    last, state = grid.isel(time=-1), ba.read_state(runs / "balanced" / "state_0002.nc")
    point = last.isel(x=25, y=25)
    place = [[float(point["x"]), float(point["y"])]]
    u, eta = (fd.PointEvaluator(state.mesh, place).evaluate(field)[0] for field in state.fields)
    found = [float(point[name]) for name in ("velocity_x", "velocity_y", "elevation")]
    assert found == pytest.approx([*u, eta], rel=1e-9) and eta > 0.01
    assert np.isnan(last["elevation"].sel(x=300e3, y=130e3, method="nearest"))  # the island


def test_plot(runs, tmp_path):
    assert (
        main(["plot", str(runs / "balanced"), str(runs / "galerkin"), "--output", str(tmp_path)])
        == 0
    )
    assert Image.open(tmp_path / "animation.gif").n_frames == 3
    assert all(np.std(Image.open(tmp_path / name)) > 10 for name in ("maps.png", "series.png"))


def test_transfer(runs, tmp_path, capsys):
    source, other = (str(runs / "balanced" / f"state_000{i}.nc") for i in (2, 0))
    command = ["transfer", source, other, str(tmp_path / "out.nc")]
    assert main(command) == 0
    printed = {line.split()[0]: line.split()[1:] for line in capsys.readouterr().out.splitlines()}
    state = ba.read_state(tmp_path / "out.nc")
    assert float(printed["imbalance"][1]) < 1e-12 > ba.imbalance(*state.fields, f=state.f)
    assert float(printed["volume"][1]) == pytest.approx(float(printed["volume"][0]), rel=1e-12)
    assert float(printed["energy"][1]) == pytest.approx(ba.energy(*state.fields, depth=state.depth))
    assert main(command) == 2
    assert main([*command, "--overwrite", "--transfer", "galerkin"]) == 0
    assert ba.imbalance(*ba.read_state(tmp_path / "out.nc").fields, f=state.f) > 1e-5


def test_the_limit_on_cells_holds_for_the_state_too(runs, tmp_path, capsys):
    large, small = (str(runs / "balanced" / f"state_000{i}.nc") for i in (0, 2))
    assert main(["transfer", large, small, str(tmp_path / "out.nc"), "--max-cells", "2000"]) == 2
    assert re.search(r"state_0000.nc: claims 2,810 cells.*--max-cells", capsys.readouterr().err)


def test_a_run_says_when_it_made_no_transfer(tmp_path, capsys):
    assert main(["run", "--beta", "0", "--adapts", "2", "--output", str(tmp_path)]) == 0
    assert "It made no transfer: one mesh suited the 2 cycles" in capsys.readouterr().out


def test_list_and_help(capsys):
    assert main(["list"]) == 0
    assert [
        line.split()[0] for line in capsys.readouterr().out.splitlines()
    ] == ba.available_transfers()
    result = python("-X", "importtime", "-m", "balanced_adapt", "run", "--help")
    assert "--resume" in result.stdout and "numpy" not in result.stderr


def test_the_tide_comes_in_over_depths_from_a_file(tmp_path):
    (tmp_path / "d.txt").write_text("-6e5 -6e5 20\n6e5 -6e5 80\n6e5 6e5 80\n-6e5 6e5 20\n")
    options = (
        "tide",
        "--adapts",
        3,
        "--interval",
        9000,
        "--f",
        "-1e-4",
        "--depth",
        tmp_path / "d.txt",
    )
    assert run(tmp_path / "out", *options) == 0
    assert series(tmp_path / "out")["volume"][2] > 1e9
    last = xarray.open_dataset(tmp_path / "out" / "state_0003.nc")
    assert last["depth"].values == pytest.approx(50 + last["mesh_node_x"].values / 2e4)


def test_by_default_a_run_is_quiet_and_its_sea_keeps_its_volume(tmp_path):
    points = np.random.default_rng(0).uniform([-5e5, -5e5, -10], [5e5, 5e5, 200], (3000, 3))
    np.savetxt(tmp_path / "d.txt", points)
    assert run(tmp_path / "out", "--adapts", 2, "--depth", tmp_path / "d.txt") == 0
    states = list(map(ba.read_state, RunFolder(tmp_path / "out").states()))
    volumes = [ba.volume(state.depth(state.mesh)) for state in states]
    assert volumes == pytest.approx(volumes[:1] * 3, rel=1e-12)
    assert states[-1].strategy == "balanced-quiet"


def test_the_first_mesh_is_adapted_unless_there_are_no_remeshes(tmp_path, capsys):
    for adapts in (0, 1):
        assert run(tmp_path / str(adapts), "--adapts", adapts) == 0
    assert series(tmp_path / "0")["cells"].tolist() == [2810]
    assert series(tmp_path / "1")["cells"] == pytest.approx(500, rel=0.15)
    last = capsys.readouterr().out.splitlines()[-1]
    shares = dict(re.findall(r"([a-z][a-z -]+) (\d+)%", last))
    assert {"metrics", "remeshing", "the model", "files"} < set(shares)
    assert sum(map(int, shares.values())) == pytest.approx(100, abs=3)


def test_a_run_of_the_first_release_resumes_as_it_began(tmp_path):
    shutil.copy(ROOT / "tests" / "samples" / "run-0.1.0.nc", tmp_path / "state_0001.nc")
    before = ba.read_state(tmp_path / "state_0001.nc")
    assert main(["run", "--output", str(tmp_path), "--resume", "--adapts", "2"]) == 0
    after = ba.read_state(tmp_path / "state_0002.nc")
    assert (after.time, after.strategy) == (pytest.approx(2 * before.time), "balanced")
    assert ba.volume(after.fields[1]) == pytest.approx(ba.volume(before.fields[1]), rel=1e-12)
    assert json.loads(after.attributes["settings"])["metric"] == "elevation"


def write_hgrid(path, west=150.0):
    nodes = [
        (5 * i + j + 1, 150 + i if i else west, -44 + j, 100 + 10 * i)
        for i in range(5)
        for j in range(5)
    ]
    cells = [c for a in range(1, 20) if a % 5 for c in ((a, a + 5, a + 6), (a, a + 6, a + 1))]
    lines = ["sea", "32 25", *(" ".join(map(str, node)) for node in nodes)]
    lines += [f"{i} 3 {a} {b} {c}" for i, (a, b, c) in enumerate(cells, 1)]
    path.write_text("\n".join([*lines, "1", "5", "5", *"12345", "0", "0", ""]))


def test_transfer_brings_a_mesh_into_the_states_projection_and_tags(tmp_path):
    write_hgrid(tmp_path / "a.ll")
    write_hgrid(tmp_path / "b.ll", west=150.1)
    assert run(tmp_path / "out", "--mesh", tmp_path / "a.ll", "--adapts", 0) == 0
    paths = [tmp_path / name for name in ("out/state_0000.nc", "b.ll", "b.nc")]
    options = "--crs EPSG:4326 --open-boundaries 1000 --transfer galerkin"
    assert main(["transfer", *map(str, paths), *options.split()]) == 0
    old, new = (ugrid.load(path).mesh for path in paths[::2])
    assert new.vertices.max(axis=0)[0] == pytest.approx(old.vertices.max(axis=0)[0], abs=1e-3)
    assert [(each.edge_tags == 1).sum() for each in (old, new)] == [4, 12]


def test_a_mesh_in_degrees_brings_f_depth_and_open_boundaries(tmp_path):
    write_hgrid(tmp_path / "hgrid.ll")
    assert (
        run(
            tmp_path / "out",
            "tide",
            "--mesh",
            tmp_path / "hgrid.ll",
            "--adapts",
            1,
            "--interval",
            3600,
        )
        == 0
    )
    last = xarray.open_dataset(tmp_path / "out" / "state_0001.nc")
    extremes = [last[name].values.min() for name in ("coriolis_parameter", "depth")]
    assert extremes == pytest.approx([2 * 7.2921e-5 * np.sin(np.radians(-44)), 100], rel=1e-3)
    assert abs(last["elevation_node"].values).max() == pytest.approx(
        np.sin(np.pi * 3600 / 89428.32) ** 2 * np.sin(np.pi * 3600 / 22357.08)
    )


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ("--transfer best", "Unknown transfer 'best'"),
        ("--mesh nowhere.msh", "nowhere.msh"),
        ("--adapts -1", "whole number"),
        ("--f nan", "finite"),
        ("--depth -5", "positive"),
        ("--depth nowhere.csv", "nowhere.csv"),
        ("--open-boundaries 9", "tag 9"),
        ("tide --open-boundaries", "way in"),
        ("--cells 9000000", "--max-cells"),
        ("--colour red", "--help"),
    ],
)
def test_bad_input_gives_one_line_and_writes_nothing(tmp_path, capsys, options, text):
    assert run(tmp_path / "out", *options.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert text in line and not (tmp_path / "out").exists()


def test_without_animate_the_option_says_how_to_get_it(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "animate", None)
    assert run(tmp_path, "--remesher", "animate") == 2
    assert "git clone" in capsys.readouterr().err


@pytest.mark.parametrize(
    "flag",
    ["interval", "f", "beta", "depth", "min-depth", "simplify-coast", "max-uncovered"]
    + ["steps", "cells", "grid", "adapts"],
)
def test_numbers_out_of_range_give_one_line(tmp_path, capsys, flag):
    for value in ("1e300", "-1e300", "inf", "nan", "9" * 400, *["1e-300"] * (flag[:3] != "max")):
        assert run(tmp_path / "out", f"--{flag}={value}") == 2
        (line,) = capsys.readouterr().err.splitlines()
        assert f"--{flag}" in line.replace("max-cells", flag) and not (tmp_path / "out").exists()


def test_a_run_at_the_limit_of_cells_goes_ahead(tmp_path):
    assert run(tmp_path, "--cells", 3000, "--max-cells", 3000, "--adapts", 3) == 0
    assert all(2550 < cells <= 3000 for cells in series(tmp_path)["cells"])


def test_check_passes_and_names_the_remedy_for_what_fails(capsys, monkeypatch):
    assert main(["check"]) == 0
    assert len(re.findall(r" ok .*error", report := capsys.readouterr().out)) == 6
    assert f"numpy           {np.__version__}" in report
    monkeypatch.setattr(trust, "identity", lambda _: "GCC 15.3.0")
    monkeypatch.setattr(mmg, "GRADATION", "steep")
    with petsc_options(elliptic_ksp_rtol=0.1):
        assert main(["check"]) == 1
    report = capsys.readouterr().out
    assert re.findall(r"(\w+) +FAILED", report) == ["compiler", "solvers", "Mmg"]
    assert "-fno-tree-vectorize" in report and "PETSC_OPTIONS" in report


def test_advice_names_flags(squares, capsys):
    u, eta = at_rest(squares[0])
    with pytest.warns(ba.TransferWarning) as caught:
        ba.transfer((u.assign(1), eta), squares[1], "balanced", f=1.0, open_boundaries=[1, 3])
    complain("warning", caught[0].message)
    assert capsys.readouterr().err.endswith("give --open-boundaries 1 2 3 4.\n")


def test_the_eddy_is_scaled_to_a_small_deep_sea(tmp_path):
    ba.write_state(tmp_path / "sea.nc", at_rest(fd.SquareMesh(30, 30, 5e4)))
    assert run(tmp_path / "out", "--mesh", tmp_path / "sea.nc", "--depth", 40, "--adapts", 0) == 0
    u = ba.read_state(tmp_path / "out" / "state_0000.nc").fields[0]
    assert 0.1 < np.hypot(*u.dat.data_ro.T).max() < 0.3


@pytest.mark.parametrize("depth", [50.0, None])
def test_transfer_keeps_the_date_the_attributes_and_a_tracers_range(tmp_path, depth):
    old, mesh, new = (str(tmp_path / f"{name}.nc") for name in ("old", "mesh", "new"))
    u, eta = at_rest(square := fd.SquareMesh(6, 6, 1e6))
    dye = fd.Function(eta).interpolate(fd.conditional(fd.SpatialCoordinate(square)[0] < 4e5, 1, 0))
    labels = {"time": 60.0, "start_date": datetime(2024, 3, 1), "attributes": {"leg": 2}}
    ba.write_state(old, (u, eta, dye), f=1e-4, depth=depth, **labels)
    ba.write_state(mesh, at_rest(fd.SquareMesh(7, 5, 1e6)))
    for flags in (["--unbounded"], ["--overwrite"]):
        assert main(["transfer", old, mesh, new, *flags]) == 0
        values = (state := ba.read_state(new)).fields[2].dat.data_ro
        assert (values.min() >= 0 and values.max() <= 1) == (flags != ["--unbounded"])
    assert {key: getattr(state, key) for key in labels} == labels
    assert state.strategy == ("balanced-quiet" if depth else "balanced")
