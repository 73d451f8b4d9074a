"""The shallow water model, and the diagnostics."""

from contextlib import nullcontext

import firedrake as fd
import numpy as np
import pytest
from support import drift, gap, geostrophic, imbalance, largest, noise, random_balanced, smooth

import balanced_adapt as ba
from balanced_adapt.base.fem import trust
from balanced_adapt.shallow_water.model import at_rest


def slope(mesh):
    return 1 + fd.SpatialCoordinate(mesh)[1]


@pytest.mark.any_ranks
@pytest.mark.parametrize(("f", "depth"), [(3.0, 2.0), (slope, 2.0), (3.0, slope)])
def test_energy_and_volume_are_conserved(squares, f, depth):
    model, start = ba.ShallowWater(noise(squares[0]), f=f, depth=depth, dt=0.05), noise(squares[0])
    model.advance(1.0)
    assert model.time == 1.0 and gap(model.fields[1], start[1]) > 0.1
    assert ba.energy(*model.fields, depth=depth) == pytest.approx(
        ba.energy(*start, depth=depth), rel=1e-12
    )
    assert ba.volume(model.fields[1]) == pytest.approx(ba.volume(start[1]), abs=1e-13)


def test_a_seiche_has_the_right_period():
    u, eta = at_rest(fd.UnitSquareMesh(16, 2))
    start = eta.interpolate(
        fd.cos(fd.pi * fd.SpatialCoordinate(eta.function_space().mesh())[0])
    ).copy(deepcopy=True)
    ba.ShallowWater((u, eta), f=0, g=2.0, depth=8.0, dt=1e-3).advance(1 / 8)
    assert largest(eta) < 1e-3 * largest(start)
    assert largest(u) == pytest.approx(0.5, rel=1e-2)


def test_inertial_oscillations_turn_right_and_drag_slows_them():
    u, eta = at_rest(fd.PeriodicUnitSquareMesh(3, 3))
    u.dat.data[:] = [1, 0]
    ba.ShallowWater((u, eta), f=2.0, depth=1.0, dt=1e-3, drag=0.4).advance(np.pi / 4)
    assert abs(u.dat.data_ro - [0, -np.exp(-0.1 * np.pi)]).max() < 1e-5


@pytest.mark.any_ranks
def test_a_slow_tide_fills_the_basin(squares):
    forcing = {"open_boundaries": [1], "boundary_elevation": lambda t: np.sin(t / 100) ** 2}
    model = ba.ShallowWater(at_rest(squares[0]), f=0.1, depth=1.0, dt=1.0, **forcing)
    model.advance(50 * np.pi)
    assert ba.volume(model.fields[1]) == pytest.approx(1, abs=1e-3)


def test_over_a_slope_only_flow_along_the_contours_is_steady():
    mesh = fd.PeriodicUnitSquareMesh(8, 8, direction="x")
    x, y = fd.SpatialCoordinate(mesh)
    along, across = (
        at_rest(mesh)[1].interpolate(each) for each in (y, fd.sin(2 * fd.pi * x) * y * (1 - y))
    )
    assert drift((geostrophic(along, 1.0, 9.81), along), f=1.0, depth=slope) < 1e-13
    assert drift((geostrophic(across, 1.0, 9.81), across), f=1.0, depth=slope) > 1e-2


def test_bad_models_are_refused(squares):
    with pytest.raises(ba.TransferError, match="no boundary with the tag 9"):
        ba.ShallowWater(at_rest(squares[0]), f=1, depth=1, dt=1, open_boundaries=[9])
    with pytest.raises(ba.TransferError, match="depth is negative"):
        ba.ShallowWater(at_rest(squares[0]), f=1, depth=lambda m: slope(m) - 1.5, dt=1).advance(1)


@pytest.mark.any_ranks
def test_diagnostics_match_their_definitions(squares):
    u, eta = smooth(squares[0])
    for f in (2.0, slope):
        assert ba.imbalance(u, eta, f=f, g=3) == pytest.approx(imbalance(u, eta, f, 3), rel=1e-12)
        expected = fd.norm(u - geostrophic(eta, f, 3)) ** 2 / 2
        assert ba.imbalanced_kinetic_energy(u, eta, f=f, g=3) == pytest.approx(expected, rel=1e-12)
    u.assign(1), eta.assign(2)
    assert ba.volume(eta) == pytest.approx(2) and ba.energy(u, eta, depth=5, g=3) == pytest.approx(
        11
    )
    assert ba.imbalance(*at_rest(squares[0]), f=1) == 0


@pytest.mark.any_ranks
@pytest.mark.parametrize("level_walls", [True, False])
def test_helmholtz_decomposition(islands, level_walls):
    u, eta = random_balanced(islands[0], 2.0, 3.0)
    potential, residual = ba.helmholtz_decomposition(u, f=2.0, level_walls=level_walls)
    assert fd.norm(fd.grad(potential - 3 * eta)) < 1e-9 and fd.norm(residual) < 1e-9

    u, _ = smooth(islands[0])
    potential, residual = ba.helmholtz_decomposition(
        u, f=2.0, open_boundaries=(), level_walls=level_walls
    )
    assert fd.norm(2 * fd.perp(u) + fd.grad(potential) - residual) < 1e-12
    assert abs(ba.volume(potential)) < 1e-13
    for test in (potential, eta):
        assert abs(fd.assemble(fd.dot(residual, fd.grad(test)) * fd.dx)) < 1e-10
    along_walls = fd.dot(fd.grad(potential), fd.perp(fd.FacetNormal(islands[0])))
    assert (fd.assemble(along_walls**2 * fd.ds) < 1e-20) == level_walls


def test_changed_physics_is_noticed():
    u, eta = at_rest(fd.PeriodicUnitSquareMesh(3, 3))
    model = ba.ShallowWater((u.assign(1), eta), f=0, depth=1.0, dt=0.01)
    model.advance(1.0)
    model.drag = 1.0
    model.advance(1.0)
    assert largest(u) == pytest.approx(np.exp(-1), rel=1e-4)


@pytest.mark.any_ranks
def test_new_fields_on_the_same_mesh_see_a_changed_bed(squares):
    bed = fd.Function(fd.FunctionSpace(squares[0], "CG", 1)).assign(1)
    model = ba.ShallowWater(smooth(squares[0]), f=1.0, depth=bed, dt=0.01)
    model.advance(0.01)
    assert model.with_fields(model.fields)._stepper is model._stepper
    bed.interpolate(fd.max_value(4 * fd.SpatialCoordinate(squares[0])[0] - 4 / 3, 0))
    models = [
        model.with_fields(smooth(squares[0])),
        ba.ShallowWater(smooth(squares[0]), f=1.0, depth=bed, dt=0.01),
    ]
    for each in models:
        each.advance(0.01)
    assert gap(models[0].fields[1], models[1].fields[1]) < 1e-13


@pytest.mark.any_ranks
@pytest.mark.parametrize(
    "what", ["depth", "bed", "mesh", "f", "beta", "closure", "drag", "g", "dt"]
)
def test_a_change_in_place_is_noticed(what):
    mesh, other = fd.UnitSquareMesh(5, 4), fd.UnitSquareMesh(7, 7)
    depth, bed = (fd.Function(fd.FunctionSpace(m, "CG", 1)).assign(1) for m in (mesh, other))
    f, beta, scale = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=1), fd.Constant(1), [1.0]
    physics = {"drag": fd.Constant(0.1), "g": fd.Constant(1), "dt": fd.Constant(0.02)}
    physics["depth"] = bed if what == "bed" else depth
    physics["f"] = f if what == "f" else lambda mesh: scale[0] + beta * slope(mesh)

    model = ba.ShallowWater(smooth(mesh), **physics)
    model.advance(0.1)
    stepper = model._stepper
    model.advance(0.1)
    assert model._stepper is stepper
    if what == "mesh":
        mesh.coordinates.dat.data[:] *= 2
    elif what == "closure":
        scale[0] = 3.0
    else:
        (physics | {"bed": bed, "beta": beta})[what].assign(3)
    fresh = ba.ShallowWater(
        [each.copy(deepcopy=True) for each in model.fields],
        **{
            key: float(value) if isinstance(value, fd.Constant) else value
            for key, value in physics.items()
        },
    )
    for each in (model, fresh):
        each.advance(0.1)
    assert gap(model.fields[0], fresh.fields[0]) < 1e-13


def test_the_loop_transfers_with_the_models_present_options():
    model = ba.ShallowWater(
        random_balanced(fd.UnitSquareMesh(6, 6), 1.0, 9.81), f=1.0, depth=1, dt=1
    )
    cycles = ba.adaptive_loop(model, 2, 1e-15)
    model = next(cycles)
    model.f = slope
    model.fields[0].assign(geostrophic(model.fields[1], slope, 9.81))
    assert ba.imbalance(*next(cycles).fields, f=slope) < 1e-11


@pytest.mark.parametrize(
    ("name", "flags", "is_refused"),
    [
        ("GCC 15.3.0", "", True),
        ("GCC 15.3.0", "-g -fno-tree-vectorize", False),
        ("GCC 14.3.0", "", False),
        ("Clang 15.0.7", "", False),
    ],
)
def test_a_faulty_compiler_is_refused(squares, monkeypatch, name, flags, is_refused):
    monkeypatch.setattr(trust, "identity", lambda _: name)
    monkeypatch.setattr(trust, "configuration", {"cflags": flags})
    monkeypatch.setattr(trust, "_checked", False)
    refusal = pytest.raises(ba.TransferError, match="-fno-tree-vectorize")
    for _ in range(2):
        with refusal if is_refused else nullcontext():
            ba.ShallowWater(at_rest(squares[0]), f=1, depth=1, dt=1)
