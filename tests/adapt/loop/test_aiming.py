"""A mesh can serve the gauges alone."""

import firedrake as fd
import numpy as np
import pytest
from adapting import Clock
from recorded import assert_same_files

import balanced_adapt as ba
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.cli.main import main
from benchmarks.studies import aiming
from demos import globes
from demos.seas import at_rest, bell, mesh_of

GAUGE = [(9e4, 5e4)]


def start(mesh, *further):
    u, eta = at_rest(mesh)
    eta.interpolate(bell(mesh, (5e4, 5e4), 6e3))
    sides = [1, 2, 3, 4]
    return ba.ShallowWater((u, eta, *further), f=1e-4, depth=100.0, dt=30.0, radiating=sides)


def square():
    return fd.SquareMesh(24, 24, 1e5)


def cells_near(model, point, radius):
    cells = Cells.of(mesh_of(model.fields[0]))
    distances = np.linalg.norm(cells.corners.mean(axis=1) - point, axis=1)
    return cells.comm.allreduce(int((distances < radius).sum()))


@pytest.mark.any_ranks
def test_the_gauges_record_is_better_than_with_as_many_cells_for_the_whole_sea():
    case = aiming.Case(start, square(), GAUGE, 3, 510.0)
    truth = aiming.on_fixed(case, 2)
    ours, usual = (aiming.error(case, truth, each, 700) for each in ("gauges", "look-ahead"))
    assert ours[0] < usual[0] / 3 and ours[1] < 1.1 * usual[1]


def test_a_tracer_keeps_its_cells_where_no_wave_matters():
    def last(mesh, *further):
        options = {"metric": "gauges", "gauges": GAUGE, "cells": 1000}
        return list(ba.adaptive_loop(start(mesh, *further), 1, 1200.0, **options))[-1]

    patch, mesh = (1.5e4, 1.5e4), square()
    dye = at_rest(mesh)[1].interpolate(bell(mesh, patch, 6e3))
    assert cells_near(last(mesh, dye), patch, 1.5e4) > 10 * cells_near(last(mesh), patch, 1.5e4)


def test_the_command_line_aims_and_resumes(tmp_path):
    def run(name, *more):
        flags = "run tsunami --metric gauges --cells 900 --adapts 3 --gauge 3e5 -1e5 --output"
        return main([*flags.split(), str(tmp_path / name), *more])

    assert run("whole") == run("broken") == 0
    for name in ("broken/state_0003.nc", "broken/statistics.nc"):
        (tmp_path / name).unlink()
    assert run("broken", "--resume") == 0
    for name in ("whole", "broken"):
        (tmp_path / name / "statistics.nc").unlink()
    assert_same_files(tmp_path / "broken", tmp_path / "whole")


def test_what_it_cannot_aim_at_is_refused():
    on_globe = Clock(globes.at_rest(globes.globe(100)))
    for model, gauges, message in [
        (start(square()), (), "has none to aim at"),
        (start(square()), [(2e5, 0)], "from the water"),
        (Clock(at_rest(square())), GAUGE, "needs the depth"),
        (on_globe, [(10, 20)], "metric='gauges' works in the plane"),
    ]:
        with pytest.raises(ba.TransferError, match=message):
            ba.adaptive_loop(model, 1, 60.0, metric="gauges", gauges=gauges)
