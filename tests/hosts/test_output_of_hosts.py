"""Thetis and Gusto get the same folder as any model, and resume from it."""

import importlib
from functools import partial
from pathlib import Path

import firedrake as fd
import netCDF4
import numpy as np
import pytest
from recorded import assert_conventional, assert_same_files, read
from support import import_gusto, passed_on_ranks

import balanced_adapt as ba

pytestmark = pytest.mark.filterwarnings("ignore:.*(clear_rtree|PyOP2.Global has no comm)")


@pytest.fixture
def cases():
    pytest.importorskip("thetis", reason="Thetis is not installed")
    return importlib.import_module("thetis_cases")


@pytest.mark.usefixtures("cases")
def test_a_surge_gets_its_files_from_one_argument(tmp_path):
    storms = importlib.import_module("benchmarks.storms")
    make = partial(storms.storm, low=5e3, dye=True)
    model = ba.ThetisModel(make, fd.SquareMesh(12, 12, 3e5), storms.shelf())
    list(ba.adaptive_loop(model, 3, 6000.0, gauges={"port": (175e3, 25e3)}, output=tmp_path))
    gauges, found = read(tmp_path / "gauges.nc"), read(tmp_path / "statistics.nc")
    node = np.hypot(found["mesh_node_x"] - 175e3, found["mesh_node_y"] - 25e3).argmin()
    assert gauges["time"].tolist() == [600 * step for step in range(31)]
    assert found["elevation_max"][node] == pytest.approx(gauges["elevation"].max(), rel=1e-10)
    assert found["dye_2d_max"][node] == pytest.approx(gauges["dye_2d"].max(), rel=1e-10)
    with netCDF4.Dataset(tmp_path / "state_0003.nc") as state:
        shown = {name for name in state.variables if name.endswith("_node")}
        assert shown == {f"{x}_node" for x in ("velocity_x", "velocity_y", "elevation", "dye_2d")}
        assert state["dye_2d_node"].long_name == "Dye"
    assert_conventional(tmp_path)


def test_thetis_resumes_with_its_own_files_and_dry_land_is_missing(cases, shared_path):
    def run(name, adapts):
        def make(mesh, bed):
            solver = cases.bowl(mesh, bed)
            solver.options.swe_timestepper_options.solver_parameters[
                "pc_factor_mat_solver_type"
            ] = "mumps"
            solver.create_timestepper()
            solver.options.simulation_export_time = 50.0
            log = open(shared_path / f"{name}.txt", "w") if mesh.comm.rank == 0 else None  # noqa: SIM115
            return solver, None, lambda: log and print(solver.iteration, file=log, flush=True)

        gauges = {"shore": (8.9e3, 5e3), "hill": (1e3, 1e3)}
        output = ba.Output(shared_path / name, grid=10, gauges=gauges, resume=True)
        model = ba.ThetisModel(make, fd.SquareMesh(8, 8, 1e4), cases.bowl_bed)
        list(ba.adaptive_loop(model, adapts, 400.0, metric="present", output=output))

    for name, adapts in (("whole", 3), ("broken", 2), ("broken", 3)):
        run(name, adapts)
    assert_same_files(shared_path / "broken", shared_path / "whole", 1e-7)
    assert np.loadtxt(shared_path / "broken.txt").tolist() == list(range(25))
    shore, hill = read(shared_path / "whole/gauges.nc")["elevation"].T
    assert np.isnan(hill).all() and np.isnan(shore).any() and np.isfinite(shore[0])
    highest = read(shared_path / "whole/statistics.nc")["elevation_max"]
    assert np.isnan(highest[0]) and 0.3 < np.isnan(highest).mean() < 0.7
    assert np.isnan(read(shared_path / "whole/grid.nc")["elevation"][:, 0, 0]).all()


def test_thetis_resumes_a_run_that_began_from_a_saved_spin_up(cases, tmp_path):
    spin_up = ba.ThetisModel(cases.bay, fd.SquareMesh(4, 4, 1e4), cases.bank)
    spin_up.advance(200.0)
    spin_up.save(tmp_path / "spin_up.nc")
    for adapts in (1, 2):
        model = ba.ThetisModel.resume(cases.bay, tmp_path / "spin_up.nc", cases.bank)
        output = ba.Output(tmp_path / "run", grid=None, resume=True)
        *_, model = ba.adaptive_loop(model, adapts, 200.0, metric="present", output=output)
    assert model.time == 600


def test_a_refusal_and_a_spin_up_cost_thetis_none_of_its_own_files(cases, tmp_path):
    def run(name, adapts, **options):
        def make(mesh, bed):
            solver, forcing = cases.bay(mesh, bed, tmp_path / name)
            cases.add_gauges(solver)
            log = open(tmp_path / name / "mine.txt", "w", buffering=1)  # noqa: SIM115
            return solver, forcing, lambda: print(solver.iteration, file=log)

        model = ba.ThetisModel(make, fd.SquareMesh(4, 4, 1e4), 20.0)
        model.advance(200.0)
        output = ba.Output(tmp_path / name, grid=None, **options)
        list(ba.adaptive_loop(model, adapts, 400.0, metric="present", output=output))

    run("whole", 3), run("broken", 2)
    with pytest.raises(ba.TransferError, match="resume=True"):
        run("broken", 3)
    run("broken", 3, resume=True)
    ours, theirs = tmp_path / "broken", tmp_path / "whole"
    for name in ("mine.txt", "Elevation2d/Elevation2d.pvd"):
        assert (ours / name).read_text() == (theirs / name).read_text()
    assert len(read(ours / "diagnostic_gauge.hdf5")["time"]) == 14


@pytest.mark.usefixtures("cases")
def test_thetis_in_three_dimensions_records_its_surface(tmp_path):
    lens = importlib.import_module("benchmarks.studies.thetis_lens")
    for adapts in (1, 2):
        model = ba.ThetisModel(lens.lens, fd.SquareMesh(6, 6, lens.WIDTH), lens.DEPTH)
        output = ba.Output(tmp_path, grid=8, gauges=[(2e4, 2e4)], resume=True)
        list(ba.adaptive_loop(model, adapts, 2 * lens.STEP, metric="present", output=output))
    gauges = read(tmp_path / "gauges.nc")
    assert gauges["time"].tolist() == [0, 100, 200, 300, 400] and gauges["elevation"].min() > 1e-3


def test_goalies_solutions_can_be_written(tmp_path):
    pytest.importorskip("goalie", reason="Goalie is not installed")
    sequence = importlib.import_module("demos.with_goalie").make_sequence("balanced")
    states = [each for by_mesh in sequence.solve_forward()["w"]["forward"] for each in by_mesh]
    with ba.Output(tmp_path, grid=10) as output:
        for step, state in enumerate(states, 1):
            output.write(state, 0.05 * step, f=10.0, g=1.0)
    imbalances = read(tmp_path / "diagnostics.nc")["imbalance"]
    assert len(imbalances) == 6 and imbalances.max() < 1e-12


def wave(mesh, **wishes):
    gusto, (x, y) = import_gusto(), fd.SpatialCoordinate(mesh) / 1e5
    domain, rotation = gusto.Domain(mesh, 100.0, "BDM", 1), gusto.CoriolisOptions.fplane
    parameters = gusto.ShallowWaterParameters(mesh, H=100.0, rotation=rotation, f0=1e-4)
    walls = {"no_normal_flow_bc_ids": [1, 2, 3, 4]}
    equation = gusto.LinearShallowWaterEquations(domain, parameters, **walls)
    io = gusto.IO(domain, gusto.OutputParameters(**wishes))
    stepper = gusto.Timestepper(equation, gusto.TrapeziumRule(domain), io, [])
    stepper.fields("D").interpolate(100 + fd.exp(-((x - 4) ** 2) - (y - 5) ** 2))
    stepper.set_reference_profiles([("D", fd.Function(domain.spaces("DG")).assign(100))])
    return stepper


@pytest.mark.filterwarnings("ignore:.*Function.at")
def test_gusto_resumes_with_its_own_gauges_and_diagnostics(tmp_path, monkeypatch):
    def run(name, adapts):
        make = partial(wave, dirname=name, point_data=[("D", np.array([place]))])
        output = ba.Output(name, grid=10, gauges=[place], resume=True)
        model = ba.GustoModel(make, fd.SquareMesh(6, 6, 1e6))
        list(ba.adaptive_loop(model, adapts, 400.0, metric="present", output=output))

    monkeypatch.chdir(tmp_path)
    place = 4.1e5, 5.2e5
    run("whole", 3), run("broken", 2)
    Path("broken/state_0002.nc").unlink()
    with pytest.warns(ba.TransferWarning, match="statistics.nc does not end with the last state"):
        run("broken", 3)
    for each in ("whole", "broken"):
        Path(each, "statistics.nc").unlink()
    for parent in (tmp_path, tmp_path / "results"):
        assert_same_files(parent / "broken", parent / "whole", 1e-4)
    theirs, ours = read("results/whole/point_data.nc"), read("whole/gauges.nc")
    assert theirs["time"].tolist() == ours["time"].tolist() == [100 * n for n in range(13)]
    after_first_remesh = (theirs["D/D"] - ours["elevation"])[1:]
    assert np.ptp(after_first_remesh) < 1e-9 < np.ptp(ours["elevation"])
    assert len(read("results/whole/diagnostics.nc")["D/total"]) == 13


@pytest.mark.parametrize("wishes", [{"dump_nc": True}, {"dumplist": ["D"]}, {"checkpoint": True}])
def test_what_gusto_cannot_write_is_refused_unless_the_output_replaces_it(tmp_path, wishes):
    model = ba.GustoModel(partial(wave, dirname="unused", **wishes), fd.SquareMesh(6, 6, 1e6))
    with pytest.raises(ba.TransferError, match="cannot go on from one mesh.*output="):
        ba.adaptive_loop(model, 1, 100.0)
    list(ba.adaptive_loop(model, 1, 100.0, output=ba.Output(tmp_path, grid=5)))
    assert (tmp_path / "state_0001.nc").exists()


@pytest.mark.alone
@pytest.mark.usefixtures("cases")
def test_on_two_ranks():
    assert passed_on_ranks(2, __file__, "-k", "thetis_resumes") == 2
