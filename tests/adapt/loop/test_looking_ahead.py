"""A run ahead covers the whole path of whatever moves, at its true speed."""

import tracemalloc

import firedrake as fd
import numpy as np
import pytest
from adapting import Clock

import balanced_adapt as ba
from balanced_adapt.shallow_water.pace import paced
from demos.seas import at_rest, bell

RADIUS, LENGTH = 1.0, 40.0


@pytest.fixture(scope="module")
def channel():
    return fd.RectangleMesh(160, 4, LENGTH, 1.0)


def pulse(mesh, dt=0.05):
    """It runs to the right at a speed of one, from x = 4."""
    (u, eta), x = at_rest(mesh), fd.SpatialCoordinate(mesh)[0]
    eta.interpolate(fd.exp(-(((x - 4) / RADIUS) ** 2)))
    u.interpolate(fd.as_vector([eta, 0]))
    return ba.ShallowWater((u, eta), f=0, g=1, depth=1, dt=dt)


def along(field, places):
    points = np.column_stack([places, np.full_like(places, 0.5)])
    return fd.PointEvaluator(field.function_space().mesh(), points).evaluate(field)


def densities(metric, places):
    return np.sqrt(np.linalg.det(along(metric, places)))


class Unforeseen:
    """A model with no forecast."""

    transfer_options = {}

    def __init__(self, model):
        self.model, self.fields, self.advance = model, model.fields, model.advance

    def with_fields(self, fields):
        return Unforeseen(self.model.with_fields(fields))


@pytest.mark.any_ranks
@pytest.mark.parametrize("wrapped", [lambda model: model, Unforeseen])
def test_the_whole_path_is_covered(channel, wrapped):
    metric = ba.look_ahead_metric(wrapped(pulse(channel)), 28.0, 2000)
    path, beyond = (densities(metric, np.arange(*x, 0.1)) for x in ((4, 32), (36, 39)))
    assert path.min() > 0.7 * path.max() and beyond.max() < 0.2 * path.min()


@pytest.mark.parametrize("dt", [0.4, 0.05, 0.005])
def test_the_forecast_keeps_up_with_the_run_and_saves_steps(channel, dt, monkeypatch):
    run, scout, x = pulse(channel, dt), pulse(channel, dt), np.arange(0, LENGTH, 0.02)
    run.advance(20.0)
    times = []
    monkeypatch.setattr(ba.ShallowWater, "_level", lambda _, time: times.append(time))
    moments = [scout.time for _ in scout.forecast(20.0)]
    true, foreseen = (x[along(each.fields[1], x).argmax()] for each in (run, scout))
    assert abs(true - foreseen) < 0.2 * RADIUS and scout.time == pytest.approx(20)
    assert np.diff([0, *moments]).max() < 0.9 * RADIUS and scout.dt == dt
    assert len(times) <= min(20 / dt, 450)


def test_memory_does_not_grow_with_the_moments(channel):
    def peak(moments):
        model = Clock(pulse(channel).fields)
        Clock.forecast = lambda self, _: (self.fields for _ in range(moments))
        tracemalloc.start()
        try:
            ba.look_ahead_metric(model, 1.0, 500)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
            del Clock.forecast

    peak(1)
    assert peak(200) < 1.5 * peak(5)


def test_the_user_says_which_fields_count():
    mesh = fd.UnitSquareMesh(20, 20)
    (u, eta), places = at_rest(mesh), np.array([0.25, 0.75])
    dye = fd.Function(eta.function_space(), name="dye").interpolate(bell(mesh, (0.75, 0.5), 0.1))
    model = Clock((u, eta.interpolate(bell(mesh, (0.25, 0.5), 0.1)), dye))
    both, first, second = (
        densities(ba.look_ahead_metric(model, 1.0, 500, fields=x), places)
        for x in (None, [1], "dye")
    )
    assert both[0] == pytest.approx(both[1], rel=0.05)
    assert first[0] > 10 * first[1] and second[1] > 10 * second[0]
    for bad in ([3], ["salt"], []):
        with pytest.raises(ba.TransferError, match="Give some of the names .*'dye'"):
            ba.look_ahead_metric(model, 1.0, 500, fields=bad)


def test_a_small_wave_counts_beside_a_large_steady_field(channel):
    eta, x = at_rest(channel)[1], fd.SpatialCoordinate(channel)[0]
    clock = fd.Constant(0)

    def take(done, stride, count):
        clock.assign(0.05 * (done + stride * count))
        eta.interpolate(50 * x / LENGTH + fd.exp(-((x - 4 - clock) ** 2)))

    take(0, 0, 0)
    moments = [float(clock) for _ in paced(400, [eta], take)]
    assert np.diff([0, *moments]).max() < RADIUS


def test_a_wave_that_comes_in_late_is_not_blurred(channel):
    def model():
        (u, eta), level = at_rest(channel), lambda time: np.exp(-((time - 18) ** 2))
        eta.interpolate(
            1e-4 * fd.cos(np.pi * fd.SpatialCoordinate(channel)[0] / LENGTH + np.pi / 2)
        )
        options = {"open_boundaries": [1], "boundary_elevation": level}
        return ba.ShallowWater((u, eta), f=0, g=1, depth=1, dt=0.05, **options)

    run, scout = model(), model()
    run.advance(30.0)
    *_, (_, foreseen) = scout.forecast(30.0)
    assert ba.l2_distance(foreseen, run.fields[1]) < 0.15 * fd.norm(run.fields[1])


def test_a_model_of_ones_own_is_left_as_it_was(squares):
    class Model:
        transfer_options = {"f": 1.0}

        def __init__(self, fields):
            self.fields, self.clock, self.gauge = fields, {"time": 0.0}, []

        def with_fields(self, fields):
            self.fields = fields
            return self

        def advance(self, duration):
            self.clock["time"] += duration
            self.gauge.append(duration)

    *_, model = ba.adaptive_loop(Model(at_rest(squares[0])), 2, 6.0, metric="look-ahead")
    assert (model.clock, model.gauge) == ({"time": 12}, [6, 6])


def test_a_model_that_takes_whole_steps_only_is_told_of_gaps(channel):
    class Whole(Unforeseen):
        def with_fields(self, fields):
            twin = Whole(inner := self.model.with_fields(fields))
            twin.advance = lambda duration: [inner.advance(2.0) for _ in range(round(duration / 2))]
            return twin

    with pytest.warns(ba.TransferWarning, match="give the model a forecast method"):
        ba.look_ahead_metric(Whole(pulse(channel)), 24.0, 2000)
