"""Gradients through steps and remeshes."""

import firedrake as fd
import numpy as np
import pyadjoint as adjoint
import pytest
from support import fill_with_noise, gap, leaky, slope, smooth

import balanced_adapt as ba

pytestmark = [leaky, pytest.mark.any_ranks]
PHYSICS = {"f": slope, "depth": slope, "g": 1.0, "dt": 0.02, "drag": 0.3, "open_boundaries": [1]}


def cost(model):
    u, eta = model.fields
    return fd.assemble((fd.dot(u, u) * eta**2 + eta**2) * fd.dx)


def mixed(mesh):
    u, eta = smooth(mesh)
    w = fd.Function(u.function_space() * eta.function_space())
    for part, field in zip(w.subfunctions, (u, eta), strict=True):
        part.assign(field)
    return w


@pytest.mark.parametrize("forcing", [None, np.sin])
def test_the_gradient_through_steps_is_that_of_finite_differences(squares, tape, forcing):
    start = mixed(squares[0])
    direction = fill_with_noise(fd.Function(start.function_space()))

    def run(w):
        model = ba.ShallowWater(w.copy(deepcopy=True), boundary_elevation=forcing, **PHYSICS)
        model.advance(0.1)
        model.drag = 0.1
        model.advance(0.05)
        return cost(model)

    up, down = (run(start.copy(deepcopy=True).assign(start + h * direction)) for h in (1e-5, -1e-5))
    untaped = run(start)
    adjoint.continue_annotation()
    functional = adjoint.ReducedFunctional(run(start), adjoint.Control(start))
    adjoint.pause_annotation()
    assert functional(start) == pytest.approx(untaped, rel=1e-14)
    found = fd.assemble(fd.action(functional.derivative(), direction))
    assert found == pytest.approx((up - down) / 2e-5, rel=1e-6)
    direction.assign(0.1 * direction)
    assert min(adjoint.taylor_to_dict(functional, start, direction)["R2"]["Rate"]) > 2.8


@pytest.mark.parametrize(("name", "metric"), [("balanced", "present"), (None, None)])
def test_taylor_test_through_three_cycles(tape, name, metric):
    u, eta = smooth(fd.UnitSquareMesh(8, 8))
    directions = [fill_with_noise(fd.Function(each.function_space())) for each in (u, eta)]
    adjoint.continue_annotation()
    start = ba.ShallowWater((u, eta), boundary_elevation=np.sin, **PHYSICS)
    models = list(ba.adaptive_loop(start, 3, 0.3, transfer=name, metric=metric, cells=200))
    value = cost(models[-1])
    functional = adjoint.ReducedFunctional(value, [adjoint.Control(u), adjoint.Control(eta)])
    adjoint.pause_annotation()
    assert len({each.fields[0].function_space().mesh() for each in models}) > 1
    assert functional([u, eta]) == pytest.approx(value, rel=1e-13)
    rates = adjoint.taylor_to_dict(functional, [u, eta], directions)["R1"]["Rate"]
    print("Taylor:", name, rates)
    assert rates == pytest.approx([2] * 3, abs=0.05)


def test_a_replay_has_the_drag_of_the_recording(squares, tape):
    (u, eta), drag = smooth(squares[0]), fd.Constant(0.3)
    first = eta.copy(deepcopy=True)
    adjoint.continue_annotation()
    control, model = adjoint.Control(eta), ba.ShallowWater((u, eta), **PHYSICS | {"drag": drag})
    model.advance(0.1)
    functional = adjoint.ReducedFunctional(value := cost(model), control)
    adjoint.pause_annotation()
    drag.assign(5)
    assert gap(first, eta) > 0.1 and functional(first) == pytest.approx(value, rel=1e-14)
    assert float(drag) == 5
