"""Wind, air pressure, and a drag that varies in space."""

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from support import gap, largest

import balanced_adapt as ba
from demos.seas import at_rest, bell

G, DENSITY = 9.81, 1025.0


def sea(mesh, **physics):
    return ba.ShallowWater(at_rest(mesh), **{"f": 0.0, "depth": 10.0, "dt": 50.0} | physics)


@pytest.mark.any_ranks
def test_a_steady_wind_tilts_the_sea_most_where_it_is_shallow():
    def depth(mesh):
        return 20 - fd.SpatialCoordinate(mesh)[0] / 1e3

    mesh = fd.RectangleMesh(20, 2, 1e4, 1e3)
    model = sea(mesh, depth=depth, drag=3e-3, wind_stress=lambda mesh, time: (2, 0))
    model.advance(2e4)
    rise = -2e3 / (DENSITY * G) * fd.ln(depth(mesh))
    rise -= fd.assemble(rise * fd.dx) / 1e7
    assert fd.errornorm(rise, model.fields[1]) < 1e-3 * fd.norm(rise)


@pytest.mark.any_ranks
def test_the_sea_rests_under_a_low_as_an_inverted_barometer():
    def pressure(mesh, time):
        return 101_300 - 5000 * bell(mesh, (4e3, 6e3), 2e3)

    model = sea(mesh := fd.SquareMesh(6, 6, 1e4), f=1e-4, air_pressure=pressure)
    u, eta = model.fields
    before = eta.interpolate((101_300 - pressure(mesh, 0)) / (DENSITY * G)).copy(deepcopy=True)
    model.advance(1e3)
    assert gap(eta, before) < 1e-12 and largest(u) < 1e-12


@pytest.mark.parametrize(
    "wind", [lambda _, t: fd.as_vector((t / 100, 0)), lambda _, t: (float(t) / 100, 0)]
)
def test_the_wind_acts_at_the_middle_of_each_step(wind):
    model = sea(fd.PeriodicSquareMesh(3, 3, 1e4), wind_stress=wind, density=1000, time=100)
    model.advance(200)
    assert abs(model.fields[0].dat.data_ro - [(300**2 - 100**2) / 200 / 1e4, 0]).max() < 1e-14


@pytest.mark.any_ranks
@pytest.mark.parametrize("is_data", [False, True])
def test_each_streamline_slows_by_its_own_drag(is_data):
    def drag(mesh):
        return 1e-7 * fd.SpatialCoordinate(mesh)[1]

    mesh, survey = (fd.PeriodicSquareMesh(3, n, 1e4, direction="x") for n in (20, 7))
    data = fd.Function(fd.FunctionSpace(survey, "CG", 1)).interpolate(drag(survey))
    model = sea(mesh, drag=data if is_data else drag, dt=10.0)
    u = model.fields[0].interpolate(fd.as_vector((1, 0)))
    model.advance(1e3)
    assert fd.norm(u - fd.as_vector((fd.exp(-1e3 * drag(mesh)), 0))) < 1e-3 * fd.norm(u)


def low(mesh, time, radius=6e3):
    offset = (fd.SpatialCoordinate(mesh) - fd.as_vector((2e4 + 3 * time, 5e4))) / radius
    return -3000 * fd.tanh(time / 3e3) ** 2 * fd.exp(-fd.dot(offset, offset))


def test_a_remesh_under_a_low_launches_no_waves():
    old, new = fd.SquareMesh(11, 13, 1e5), fd.SquareMesh(13, 11, 1e5)

    def slow_low(mesh, time):
        return low(mesh, time / 4, radius=2e4)

    def zigzag(first, **options):
        model = sea(first, f=1e-4, depth=400.0, dt=300.0, air_pressure=slow_low)
        model.advance(36000.0)
        given = {"metric": "present", "remesher": lambda *_: new}
        (model,) = ba.adaptive_loop(model, 1, 2400.0, **given, **options)
        levels = []
        for _ in range(8):
            model.advance(300.0)
            levels.append(model.fields[1].dat.data_ro.copy())
        return (np.diff(levels, 3, axis=0) ** 2).mean()

    quiet = zigzag(old)
    assert quiet < 2 * zigzag(new)
    assert 10 * quiet < min(zigzag(old, overlap=0), zigzag(old, overlap=0, transfer="galerkin"))


def test_the_weather_follows_the_mesh():
    def start(columns):
        return sea(fd.SquareMesh(columns, columns, 1e5), dt=300.0, air_pressure=low)

    *_, adapted = ba.adaptive_loop(start(16), 3, 6000.0)
    fixed, truth = start(16), start(80)
    for each in (fixed, truth):
        each.advance(18000.0)
    ours, usual = (ba.l2_distance(each.fields[1], truth.fields[1]) for each in (adapted, fixed))
    assert ours < usual / 2


@pytest.mark.parametrize(
    ("physics", "message"),
    [
        ({"wind_stress": (1, 0)}, "Give a function of a mesh and the time"),
        ({"wind_stress": fd.Constant((1, 0))}, "Give a function of a mesh and the time"),
        ({"wind_stress": lambda *_: 1.0}, "Return a vector"),
        ({"air_pressure": lambda *_: None}, "Return a scalar"),
        ({"air_pressure": lambda *_: at_rest(fd.UnitSquareMesh(1, 1))[1]}, "on the mesh that"),
        ({"air_pressure": lambda *_: np.nan}, "at 25 s has NaN .* 'air_pressure'"),
        ({"air_pressure": lambda *_: 0, "density": 0}, "density is 0"),
        ({"drag": lambda mesh: fd.SpatialCoordinate(mesh)}, "drag has shape"),
    ],
)
def test_bad_weather_is_refused(physics, message):
    model = sea(fd.SquareMesh(2, 2, 1e4), **physics)
    with pytest.raises(ba.TransferError, match=message):
        model.advance(100.0)
    assert model.time == 0


def test_the_tape_refuses_weather(tape):
    pyadjoint.continue_annotation()
    with pytest.raises(ba.TransferError, match="have no adjoint"):
        sea(fd.SquareMesh(2, 2, 1e4), wind_stress=lambda *_: (1, 0)).advance(100.0)
