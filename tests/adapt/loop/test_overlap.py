"""Both meshes take a few steps at a remesh, for any model that says how long its step is."""

import random
from itertools import cycle

import firedrake as fd
import numpy as np
import pytest
from adapting import Clock
from pyadjoint import Control, ReducedFunctional, continue_annotation, taylor_test
from support import gap, largest, leaky, noise

import balanced_adapt as ba
from benchmarks.studies.ringing import ringing
from demos.seas import at_rest, bell, set_geostrophic

PHYSICS = {"f": 2.0, "g": 1.0, "depth": 1.0, "dt": 0.1}


def through(model, meshes, adapts, interval, **options):
    coming = cycle(meshes)
    given = {"metric": lambda _: None, "remesher": lambda *_: next(coming)}
    return ba.adaptive_loop(model, adapts, interval, **given, **options)


def heap(mesh):
    u, eta = at_rest(mesh)
    return u, eta.interpolate(bell(mesh, (0.3, 0.3), 0.1))


class Dicer(Clock):
    """Its forcing is random, and it notes each call with the number of its cells."""

    dt = 1.0

    def __init__(self, fields, time=0.0):
        super().__init__(fields, time)
        self.dice, self.calls = random.Random(0), []

    def advance(self, duration):
        for _ in range(round(duration)):
            self.fields[1].assign(self.fields[1] + self.dice.random())
        self.calls.append((duration, self.fields[1].function_space().mesh()))
        self.time += duration

    def with_fields(self, fields):
        self.fields = fields
        return self


@pytest.mark.any_ranks
def test_it_quiets_even_galerkin_and_keeps_the_volume(squares):
    u, eta = at_rest(squares[0])
    eta.interpolate(bell(squares[0], (0.5, 0.5), 0.12))
    set_geostrophic(u, eta, 2.0, 1.0)
    start, found = ba.ShallowWater((u, eta), **PHYSICS, time=1.0), {}
    for steps in (0, 8):
        (model,) = through(start, squares[1:], 1, 1.6, transfer="galerkin", overlap=steps)
        assert ba.volume(model.fields[1]) == pytest.approx(ba.volume(eta), rel=1e-12)
        history = []
        for _ in range(12):
            model.advance(0.1)
            history.append([each.copy(deepcopy=True) for each in model.fields])
        found[steps] = ringing(history, 1.0)
    assert found[8] < found[0] / 30


@pytest.mark.any_ranks
@leaky
def test_an_equal_mesh_gives_the_unbroken_run():
    meshes = [fd.UnitSquareMesh(5, 6) for _ in range(3)]
    forced = PHYSICS | {"open_boundaries": [1], "boundary_elevation": np.sin}
    unbroken, start = (ba.ShallowWater(heap(meshes[0]), **forced) for _ in range(2))
    unbroken.advance(2.4)
    loop = through(start, meshes[1:], 3, 0.8, overlap=4)
    *_, model = loop
    assert model.time == pytest.approx(2.4) and loop.transfers == 3
    for pair in zip(model.fields, unbroken.fields, strict=True):
        assert ba.l2_distance(*pair) < 1e-9


@pytest.mark.parametrize(
    ("interval", "asked", "steps"), [(10, 4, 4), (5, 4, 2), (1, 4, 0), (10, None, 0)]
)
def test_it_takes_half_an_interval_at_most_and_leaves_no_trace(squares, interval, asked, steps):
    *_, model = through(Dicer(at_rest(squares[0])), squares[::-1], 2, interval, overlap=asked)
    on_old = [(interval, squares[1])] + [(1, squares[1])] * steps
    assert model.calls == [*on_old, (interval - steps, squares[0])]
    dice = random.Random(0)
    level = sum(dice.random() for _ in range(2 * interval))
    assert ba.volume(model.fields[1]) == pytest.approx(level) and model.time == 2 * interval


def test_a_run_that_is_taken_up_again_ends_as_an_unbroken_one():
    def run(model, adapts):
        return list(ba.adaptive_loop(model, adapts, 0.8, overlap=4, cells=150))[-1]

    def start():
        return ba.ShallowWater(heap(fd.UnitSquareMesh(8, 8)), **PHYSICS)

    whole, pieces = run(start(), 3), run(run(start(), 1), 2)
    assert not any(map(gap, whole.fields, pieces.fields))


def test_a_mesh_suits_the_steps_beyond_its_interval_unless_the_forcing_ends(squares, capsys):
    class Tabled(Clock):
        dt = 1.0

        def forecast(self, duration):
            if self.time + duration > 20:
                raise IndexError
            print(duration)
            yield self.fields

        def with_fields(self, fields):
            return Tabled(fields, self.time)

    list(ba.adaptive_loop(Tabled(heap(squares[0])), 2, 10.0, overlap=4))
    assert capsys.readouterr().out.split() == ["14.0", "10.0"]
    with pytest.raises(IndexError):
        list(ba.adaptive_loop(Tabled(heap(squares[0])), 3, 10.0, overlap=4))


@pytest.mark.slow
@leaky
@pytest.mark.parametrize("transfer", ["balanced-quiet", "galerkin"])
def test_noise_never_gains_energy(transfer):
    meshes = fd.UnitSquareMesh(6, 5, diagonal="right"), fd.UnitSquareMesh(5, 7)
    start = ba.ShallowWater(noise(meshes[1]), **PHYSICS, time=1.0)
    loop = through(start, meshes, 200, 0.8, transfer=transfer, overlap=4)
    energies = [ba.energy(*each.fields, g=1.0, depth=1.0) for each in loop]
    assert np.diff(energies).max() < 0


@leaky
@pytest.mark.usefixtures("tape")
def test_the_gradient_is_exact(squares):
    first = heap(squares[0])
    continue_annotation()
    start = ba.ShallowWater([each.copy(deepcopy=True) for each in first], **PHYSICS)
    *_, model = through(start, squares[::-1], 2, 0.6, overlap=3)
    functional = ReducedFunctional(fd.assemble(model.fields[1] ** 4 * fd.dx), Control(first[1]))
    assert largest(functional.derivative()) > 0
    assert taylor_test(functional, first[1], noise(squares[0])[1]) > 1.95


@pytest.mark.parametrize(
    ("overlap", "message"),
    [(4, "has no such dt"), (-1, "or 0 for none"), (True, "number of steps"), (0.5, "number of")],
)
def test_a_bad_overlap_is_refused_at_once(squares, overlap, message):
    with pytest.raises(ba.TransferError, match=message):
        ba.adaptive_loop(Clock(at_rest(squares[0])), 2, 1.0, overlap=overlap)
