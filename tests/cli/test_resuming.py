"""No run is lost: to a mistake, a failure or a signal."""

import os
import random
import shutil
import signal
import subprocess
import time

import numpy as np
import pytest
import xarray
from commands import SMALL, last_values, run, series
from support import ROOT, python, python_command

import balanced_adapt as ba
from balanced_adapt.adapt.remeshing import mmg
from balanced_adapt.adapt.remeshing import remesh as remeshing
from balanced_adapt.cli.main import main
from balanced_adapt.files import levels
from balanced_adapt.files.runs import resuming
from balanced_adapt.files.runs.folder import RunFolder
from balanced_adapt.transfers import registry


def test_a_folder_is_never_overwritten_unasked(tmp_path, capsys):
    assert run(tmp_path, "--adapts", 1) == 0
    (tmp_path / "notes.txt").write_text("mine")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for options in ([], ["--resume", "--f", 2e-4], ["--overwrite", "--mesh", "nowhere.msh"]):
        assert run(tmp_path, *options) == 2
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    assert run(tmp_path, "--overwrite", "--adapts", 0) == 0
    assert {path.name for path in tmp_path.iterdir()} == {
        "notes.txt",
        "state_0000.nc",
        "diagnostics.nc",
        "statistics.nc",
    }


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    assert run(folder, "--adapts", 12) == 0
    return folder


def assert_same_end(folder, unbroken):
    assert all(map(np.array_equal, last_values(folder), last_values(unbroken)))
    assert all(map(np.array_equal, series(folder).values(), series(unbroken).values()))


def test_a_failed_remesh_leaves_a_run_that_resumes(tmp_path, unbroken, monkeypatch, capsys):
    assert run(tmp_path, "--adapts", 2) == 0
    with monkeypatch.context() as patch:
        patch.setattr(mmg, "GRADATION", "steep")  # which mmgpy rejects
        patch.setattr(remeshing, "suits", lambda *_: False)
        assert run(tmp_path, "--resume", "--adapts", 12) == 2
    assert "Mmg could not remesh" in capsys.readouterr().err and len(series(tmp_path)["time"]) == 3
    assert main(["run", "--output", str(tmp_path), "--resume", "--adapts", "12"]) == 0
    assert_same_end(tmp_path, unbroken)


def interrupted(folder, how, delay, adapts=12):
    """Start or resume a run, and signal it some time after its next state appears."""
    arguments = (
        "-m",
        "balanced_adapt",
        "run",
        *SMALL,
        "--adapts",
        adapts,
        "--resume",
        "--output",
        folder,
    )
    count, pipes = (
        len(RunFolder(folder).states()),
        {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE},
    )
    with subprocess.Popen(
        python_command(*arguments),
        cwd=ROOT,
        env=dict(os.environ),
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        **pipes,
    ) as process:
        while len(RunFolder(folder).states()) == count and process.poll() is None:
            time.sleep(0.005)
        time.sleep(delay)
        process.send_signal(how)
        return process.communicate(timeout=100)[1], process.wait()


@pytest.mark.slow
def test_a_killed_run_resumes_and_ends_where_an_unbroken_one_does(tmp_path):
    broken, whole, moments = tmp_path / "broken", tmp_path / "whole", random.Random(0)
    for how in (signal.SIGINT, *[signal.SIGTERM, signal.SIGKILL] * 10):
        message, status = interrupted(broken, how, moments.uniform(0, 0.15), adapts=1000)
        if how == signal.SIGKILL:
            assert status == -how
        else:
            assert status == 128 + how and len(message.splitlines()) == 1, message
            assert "--resume" in message
    adapts = len(RunFolder(broken).states())
    assert run(broken, "--resume", "--adapts", adapts) == run(whole, "--adapts", adapts) == 0
    assert_same_end(broken, whole)
    assert sorted(x.name for x in broken.iterdir()) == sorted(x.name for x in whole.iterdir())


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    "options",
    [
        "--metric elevation --cells 100 --max-cells 100",
        "--metric elevation --transfer failing",
        "--mesh {}/state_0001.nc",
        "--mesh {}/../link.nc",
    ],
)
def test_overwrite_keeps_the_old_run_until_the_new_one_works(
    tmp_path, unbroken, monkeypatch, options
):
    monkeypatch.setitem(registry._strategies, "failing", ba.TransferOperator)
    folder = shutil.copytree(unbroken, tmp_path / "out")
    (tmp_path / "link.nc").symlink_to(folder / "state_0003.nc")
    assert run(folder, "--overwrite", *options.format(folder).split()) == 2
    assert contents(folder) == contents(unbroken)


def test_overwrite_gives_what_an_empty_folder_does(tmp_path, unbroken):
    assert run(tmp_path, "--adapts", 1, "--beta", 0, "--grid", 5) == 0
    assert run(tmp_path, "--adapts", 12, "--overwrite") == 0
    assert_same_end(tmp_path, unbroken)
    assert set(contents(tmp_path)) == set(contents(unbroken))


def test_a_resumed_run_leaves_no_stale_grid(tmp_path):
    assert run(tmp_path, "--adapts", 1) == run(tmp_path, "--resume", "--grid", 20) == 0
    assert run(tmp_path, "--resume", "--adapts", 2) == 0
    with xarray.open_dataset(tmp_path / "grid.nc") as grid:
        assert (grid.sizes["time"], grid.sizes["x"]) == (3, 20)
    (tmp_path / "state_0002.nc").unlink()  # as if killed just before that was written
    assert run(tmp_path, "--resume", "--adapts", 1) == 0
    assert xarray.load_dataset(tmp_path / "grid.nc").sizes["time"] == 2


@pytest.mark.slow
def test_the_same_command_under_mpi_writes_the_same_files(tmp_path, unbroken):
    command = "-m", "balanced_adapt", "run", *SMALL, "--adapts", 12, "--output", tmp_path
    result = python(*command, "--grid", 20, ranks=2)
    assert result.returncode == 0 and result.stdout.count("Wrote") == 1, result.stderr
    for ours, serial in zip(last_values(tmp_path), last_values(unbroken), strict=True):
        assert abs(ours - serial).max() < 1e-9
    spread = xarray.load_dataset(tmp_path / "grid.nc")
    assert run(tmp_path, "--resume", "--grid", 20) == 0
    xarray.testing.assert_allclose(spread, xarray.load_dataset(tmp_path / "grid.nc"), rtol=1e-12)
    again = python(*command, ranks=2, timeout=60)
    assert again.returncode == 2 and again.stderr.count("is not empty") == 1


def test_a_run_that_misread_its_file_goes_on_in_its_own_sea(tmp_path, capsys):
    samples = ROOT / "tests" / "samples"
    shutil.copy(samples / "upside-down-0.1.0.nc", tmp_path / "state_0000.nc")
    command = ["run", "--output", str(tmp_path), "--mesh", str(samples / "upside-down.14")]
    for adapts in (1, 2):
        assert main([*command, "--resume", "--adapts", str(adapts)]) == 0
        assert "goes on in the sea of its first state" in capsys.readouterr().err
    first, last = (ba.read_state(tmp_path / f"state_000{n}.nc") for n in (0, 2))
    assert ba.volume(last.depth(last.mesh)) == pytest.approx(5e4**2)
    assert ba.volume(last.fields[1]) == pytest.approx(ba.volume(first.fields[1]), rel=1e-12)


def test_another_release_reads_the_input_files_unless_they_give_another_sea(
    tmp_path, monkeypatch, capsys
):
    (tmp_path / "d.txt").write_text("-6e5 -6e5 20\n6e5 -6e5 80\n6e5 6e5 80\n-6e5 6e5 20\n")
    assert run(tmp_path / "out", "--depth", tmp_path / "d.txt", "--adapts", 1) == 0
    monkeypatch.setattr(resuming, "release", lambda: "a later one")
    assert run(tmp_path / "out", "--resume", "--adapts", 2) == 0
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(levels, "length_of", lambda *_: 0.3048)
    assert run(tmp_path / "out", "--resume", "--adapts", 3) == 0
    assert "they give another sea" in capsys.readouterr().err
    (tmp_path / "d.txt").write_text("changed")
    assert run(tmp_path / "out", "--resume", "--adapts", 4) == 2
    assert "is not the file that the run began with" in capsys.readouterr().err
