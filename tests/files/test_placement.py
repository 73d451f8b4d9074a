"""Depths lie where they were measured, and never in a plane that was made up for the mesh."""

import shutil

import firedrake as fd
import numpy as np
import pytest
import seas
from support import ROOT, gap

import balanced_adapt as ba
from balanced_adapt.cli.main import main
from balanced_adapt.shallow_water.model import at_rest
from benchmarks.studies.layers import WIDTH, field, seamount, sigma_mesh

SAMPLES, ARCTIC = ROOT / "tests" / "samples" / "0.2.0", "EPSG:3996"
STRAIT, GRID = SAMPLES / "strait.ll", SAMPLES / "arctic.asc"
CORNERS = seas.to(ARCTIC, np.mgrid[-10:10:5j, 80:83:5j].reshape(2, -1).T, seas.DEGREES)
TRUE_DEPTHS = np.sort(2000 + CORNERS @ [3e-4, 4e-4])


@pytest.mark.parametrize("for_the_mesh", [ARCTIC, None])
def test_a_grid_without_a_projection_lies_in_the_one_that_is_named(for_the_mesh):
    mesh = ba.read_mesh(STRAIT, crs=for_the_mesh)
    depth = ba.read_depth(GRID, crs=None if for_the_mesh else ARCTIC)(mesh)
    assert np.sort(depth.dat.data_ro) == pytest.approx(TRUE_DEPTHS, abs=2)


def test_it_is_refused_if_none_is():
    with pytest.raises(ba.TransferError, match="names no projection; give crs="):
        ba.read_depth(GRID)(ba.read_mesh(STRAIT))


@pytest.mark.parametrize("crs", [ARCTIC, None])
def test_a_state_file_names_the_plane_that_its_mesh_is_really_in(tmp_path, crs):
    ba.write_state(tmp_path / "a.nc", at_rest(ba.read_mesh(STRAIT, crs=ARCTIC)), crs=crs)
    state = ba.read_state(tmp_path / "a.nc")
    assert seas.to(seas.DEGREES, state.mesh.coordinates.dat.data_ro, state.crs).min(
        axis=0
    ) == pytest.approx([-10, 80])
    with pytest.raises(ba.TransferError, match="names no projection; give crs="):
        ba.read_depth(GRID)(state.mesh)
    depth = ba.read_depth(GRID, crs=ARCTIC)(state.mesh)
    assert np.sort(depth.dat.data_ro) == pytest.approx(TRUE_DEPTHS, abs=2)


def test_a_run_that_misplaced_its_grid_goes_on_in_its_own_sea(tmp_path, capsys):
    shutil.copy(SAMPLES / "misplaced-run.nc", tmp_path / "state_0000.nc")
    flags = "--mesh", STRAIT, "--depth", GRID, "--output", tmp_path
    assert main(["run", "--resume", *map(str, flags)]) == 0
    assert "goes on in the sea of its first state" in capsys.readouterr().err
    first, last = (ba.read_state(tmp_path / f"state_000{n}.nc") for n in (0, 1))
    assert ba.volume(last.depth(last.mesh)) == pytest.approx(ba.volume(first.depth(first.mesh)))


@pytest.mark.parametrize("with_depth", [True, False])
def test_a_layered_state_gives_its_bed_as_saved(tmp_path, with_depth):
    base = fd.SquareMesh(8, 8, WIDTH)
    bed = fd.Function(fd.FunctionSpace(base, "CG", 1)).interpolate(seamount(base))
    salt = field(sigma_mesh(base, 3, bed), "DG1xDG1", "salt")
    ba.write_state(tmp_path / "a.nc", (*at_rest(base), salt), depth=bed if with_depth else None)
    assert gap(ba.read_depth(tmp_path / "a.nc")(base), bed) < 1e-9
