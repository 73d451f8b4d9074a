"""Thetis runs that a release saved go on as unbroken ones."""

import importlib
from functools import partial

import firedrake as fd
import pytest
from support import ROOT, gathered

import balanced_adapt as ba
from balanced_adapt.base.fem.meshes import build_mesh

pytest.importorskip("thetis", reason="Thetis is not installed")
cases = importlib.import_module("thetis_cases")
study = importlib.import_module("benchmarks.studies.thetis_lens")


def gauged_bay(mesh, bed):
    solver, forcing = cases.bay(mesh, bed, "outputs")
    cases.add_gauges(solver)
    return solver, forcing


RUNS = {
    "bay": (gauged_bay, cases.bank, (4, 4, 1e4, 1e4), ["dye_2d"]),
    "trench": (cases.trench, cases.trench_bed, (16, 1, 16, 1.1), ["bathymetry_2d", "sediment_2d"]),
    "lens": (
        partial(study.lens, layers=2, timestepper_type="LeapFrog"),
        study.DEPTH,
        (3, 3, study.WIDTH, study.WIDTH),
        ["uv_3d", "salt_3d"],
    ),
}


@pytest.mark.filterwarnings("ignore:.*(clear_rtree|PyOP2.Global has no comm)")
@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("release", ["0.2.0", "0.3.0"])
def test_a_released_run_resumes(release, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make, bed, sizes, labels = RUNS[name]
    resumed = ba.ThetisModel.resume(make, ROOT / f"tests/samples/{release}/thetis-{name}.nc", bed)
    resumed.advance(half := resumed.time)
    unbroken = ba.ThetisModel(
        make, build_mesh(gathered(fd.RectangleMesh(*sizes))), bed, conserve_volume=False
    )
    unbroken.advance(2 * half)
    pair = resumed.solver, unbroken.solver
    assert len({(each.iteration, each.i_export) for each in pair}) == 1
    for label in ("uv_2d", "elev_2d", *labels):
        ours, theirs = (each.fields[label].dat.data_ro for each in pair)
        assert abs(ours - theirs).max() < 1e-8 * abs(theirs).max(), label
    if name == "bay":
        ours, theirs = (each.callbacks["timestep"]["total"].get_val() for each in pair)
        assert ours == pytest.approx(theirs, rel=1e-8)


def test_what_callbacks_had_changed_in_the_third_release_resumes():
    state = importlib.import_module("test_thetis_state")
    path = ROOT / "tests/samples/0.3.0/thetis-gate.nc"
    (model := ba.ThetisModel.resume(state.gated, path, 20.0)).advance(500.0)
    theirs = state.unbroken(state.gated, 900.0)
    state.assert_alike(model.solver, theirs)
    gates = state.mine(model.solver), state.mine(theirs)
    assert gates[0].status == gates[1].status
    assert max(map(ba.l2_distance, *(each.states for each in gates))) < 1e-6
