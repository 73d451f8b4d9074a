"""The loop's first mesh, its coast, and what it tells of itself."""

import time

import firedrake as fd
import numpy as np
import pytest
from adapting import Clock

import balanced_adapt as ba
from balanced_adapt.base.fem.boundary import Boundary
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.fields import mesh_of
from balanced_adapt.base.fem.meshes import build_mesh
from balanced_adapt.cli.sea import basin
from balanced_adapt.transfers.supermesh.shapes import Shapes
from demos.seas import at_rest, bell


def start(mesh, centre=(0.5, 0.5), radius=0.06):
    u, eta = at_rest(mesh)
    return Clock((u, eta.interpolate(bell(mesh, centre, radius))))


@pytest.mark.any_ranks
def test_the_first_state_is_evaluated_on_the_adapted_mesh():
    def error(**options):
        looks = []
        loop = ba.adaptive_loop(
            start(fd.UnitSquareMesh(10, 10)),
            1,
            1.0,
            transfer="galerkin",
            metric=lambda model: looks.append(1) or ba.look_ahead_metric(model, 1.0, 1000),
            **options,
        )
        ((_, eta),) = (model.fields for model in loop)
        return fd.errornorm(bell(mesh_of(eta), (0.5, 0.5), 0.06), eta), len(looks), loop.transfers

    (afresh, looks, transfers), moved = error(adapt_first=start), error()
    assert afresh < moved[0] / 20 and (looks, transfers, moved[2]) == (1, 0, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"adapt_first": True}, "Give a function that takes a mesh"),
        ({"adapt_first": lambda mesh: None}, "Return a model on the mesh"),
        ({"max_size": 0.1, "metric": lambda model: None}, "Leave max_size out"),
        ({"coast_tolerance": 0.1, "remesher": lambda mesh, metric: mesh}, "takes no coast_tol"),
        ({"gauges": [1.0, 2.0]}, "Give a list of points"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ba.TransferError, match=message):
        next(ba.adaptive_loop(start(fd.UnitSquareMesh(12, 12)), 1, 1.0, **options))


@pytest.mark.any_ranks
def test_the_coast_is_simplified_once_and_leaves_the_gauges_wet():
    whole = basin()
    gauges = 0.999 * whole.vertices[:120:10]
    begin = lambda mesh: start(mesh, (0, 0), 1e5)  # noqa: E731

    def meshes(**options):
        options |= {"coast_tolerance": 3e4, "adapt_first": begin, "transfer": "galerkin"}
        loop = ba.adaptive_loop(begin(build_mesh(whole)), 2, 1.0, cells=400, **options)
        return [mesh_of(model.fields[0]) for model in loop]

    def gaps(mesh):
        return Shapes.of(Cells.of(mesh)).locate(gauges, gauges).distances

    first, second = meshes(gauges=gauges)
    assert gaps(second).max() == 0 and gaps(meshes()[1]).max() > 5e3
    assert first.comm.allreduce(len(Boundary.of(Cells.of(first)).cells)) < 80
    assert np.isclose(*(fd.assemble(1 * fd.dx(x)) for x in (first, second)), rtol=1e-12)


def test_the_loop_shows_progress_and_tells_where_the_time_went(capsys):
    class Slow(Clock):
        def advance(self, duration):
            time.sleep(0.05)
            self.time += duration

        def with_fields(self, fields):
            return Slow(fields, self.time)

    model = Slow(start(fd.UnitSquareMesh(8, 8)).fields, 7200.0)
    loop = ba.adaptive_loop(model, 2, 3600.0, transfer="galerkin", progress=True)
    for each in loop:
        model, counted = each, loop.seconds
        time.sleep(0.01)
        assert loop.seconds == counted  # the user's own time is not the loop's
    cells = mesh_of(model.fields[0]).num_cells()
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == 2 and lines[1] == f"[{'#' * 20}] 2/2: 4 h, {cells} cells, 2 transfers"
    assert loop.seconds["the model"] >= 0.1
    assert all(part in loop.summary() for part in ("metrics", "remeshing", "transfers"))
    list(ba.adaptive_loop(model, 1, 1.0, transfer="galerkin"))
    assert not capsys.readouterr().out
