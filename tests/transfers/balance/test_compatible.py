"""balanced-quiet for an H(div) velocity with a DG elevation, on the sphere and in the plane."""

import firedrake as fd
import numpy as np
import pytest
from spheres import globes, hemispheres, state, wave
from support import TIGHT, carved, fill_with_noise, gap, largest, leaky, slope

import balanced_adapt as ba
from benchmarks.studies import compatible
from demos.globes import at_rest, bell, coriolis, globe

QUIET = "balanced-quiet"
ELEMENTS = [("BDM", 2), ("RT", 2), ("RT", 1)]


@pytest.fixture(scope="module")
def pair():
    return globe(700), globe(760)


@pytest.mark.parametrize("name", compatible.EDDIES)
@pytest.mark.slow
def test_a_slow_eddy_on_the_sphere_does_not_ring(pair, name):
    eddy, names = compatible.EDDIES[name], ["galerkin", QUIET]
    found = compatible.compare(eddy.on(pair[0]), pair[1], coriolis, eddy.depth, 600, names)
    ringing, *errors = np.divide(found[QUIET], found["galerkin"])
    assert ringing < 1e-3 and max(errors) < 1.35


def rate(u, eta):
    """-div P(H u), by UFL alone."""
    space, flux = u.function_space(), fd.Function(u.function_space())
    w, walls = fd.TestFunction(space), fd.DirichletBC(space, 0, "on_boundary")
    problem = (
        fd.dot(fd.TrialFunction(space), w) * fd.dx == slope(space.mesh()) * fd.dot(u, w) * fd.dx
    )
    fd.solve(problem, flux, walls, solver_parameters=TIGHT)
    return fd.Function(eta.function_space()).interpolate(-fd.div(flux))


@leaky
@pytest.mark.any_ranks
@pytest.mark.parametrize("element", ELEMENTS)
def test_the_rate_of_change_is_projected(islands, element):
    old = [fill_with_noise(each) for each in at_rest(islands[0], *element)]
    goal = ba.transfer(rate(*old), islands[1])
    physics = {"f": 2.0, "depth": slope, "open_boundaries": ()}
    ours, usual = (
        gap(goal, rate(*ba.transfer(old, islands[1], name, **physics)))
        for name in (QUIET, "galerkin")
    )
    assert ours < 1e-7 * largest(goal) < 1e-2 * largest(goal) < usual


def test_a_slope_that_something_else_holds_up_stays_smooth(pair):
    """As advection does in a strong vortex. The steady elevation is then the projected one."""
    old, new = (at_rest(mesh) for mesh in pair)
    for mesh, (_, eta) in zip(pair, (old, new), strict=True):
        eta.project(bell(mesh, 0, 30, 2.5e6), solver_parameters=TIGHT)
    ours, usual = (
        fd.errornorm(new[1], ba.transfer(old, pair[1], name, f=0, depth=1)[1])
        for name in (QUIET, "galerkin")
    )
    assert ours < usual / 5


@pytest.mark.any_ranks
def test_a_current_through_open_boundaries_stays_steady(squares):
    def current(mesh):
        u, eta = at_rest(mesh)
        height = fd.SpatialCoordinate(mesh)[1] ** 2
        eta.project(height, solver_parameters=TIGHT)
        return u.interpolate(9.81 / 2 * fd.perp(fd.grad(height))), eta

    ours, usual = (
        ba.transfer(current(squares[0]), squares[1], name, f=2, depth=5, open_boundaries=[1, 2])
        for name in (QUIET, "galerkin")
    )
    u, eta = current(squares[1])
    assert gap(ours[0], u) < 1e-9 and gap(ours[1], eta) < 1e-9 < 1e-4 < gap(usual[1], eta)


@pytest.mark.any_ranks
def test_no_flow_comes_to_cross_a_wall():
    donor, target = hemispheres()
    u, eta = state(donor)
    fd.DirichletBC(u.function_space(), 0, "on_boundary").apply(u)
    ours, usual = (
        fd.assemble(fd.dot(moved[0], fd.FacetNormal(target)) ** 2 * fd.ds)
        for name in (QUIET, "galerkin")
        for moved in [ba.transfer((u, eta), target, name, f=coriolis, depth=1000)]
    )
    assert ours < 1e-20 * usual


@pytest.mark.any_ranks
def test_a_uniform_flow_crosses_a_periodic_plane():
    donor, target = (fd.PeriodicUnitSquareMesh(*size) for size in ((5, 6), (7, 4)))
    u, eta = at_rest(donor)
    u.interpolate(flow := fd.Constant([1, -2]))
    u, eta = ba.transfer((u, eta.assign(3)), target, QUIET, f=1.0, depth=2.0)
    assert fd.norm(u - flow) < 1e-10 and eta.dat.data_ro == pytest.approx(3, abs=1e-10)


@pytest.mark.parametrize("kind", ["globe", "coast", "open"])
@pytest.mark.slow
def test_noise_never_gains_energy(kind, squares):
    meshes = {"globe": globes(), "coast": hemispheres(), "open": squares}[kind]
    physics = {"f": coriolis, "depth": lambda mesh: 1000 * wave(mesh)}
    if kind == "open":
        physics = {"f": 3.0, "depth": slope, "open_boundaries": [1, 3]}
    energies = compatible.noise_energies(meshes, 40, **physics)
    assert (energies[2:] < energies[:-2]).all() and energies.max() == energies[0]


@leaky
@pytest.mark.parametrize("tags", [[], [1, 2, 3, 4]])
def test_the_errors_are_near_galerkins(squares, tags):
    x, y = fd.SpatialCoordinate(squares[0])
    u, eta = old = at_rest(squares[0])
    eta.interpolate(height := fd.sin(fd.pi * x) * fd.sin(fd.pi * y))
    u.interpolate(fd.perp(fd.grad(height)) + len(tags) * fd.as_vector([fd.cos(2 * y), x**3]))
    ours, usual = (
        list(map(ba.l2_distance, old, moved))
        for name in (QUIET, "galerkin")
        for moved in [ba.transfer(old, squares[1], name, f=9, depth=slope, open_boundaries=tags)]
    )
    assert np.divide(ours, usual).max() < 2


@leaky
def test_a_dry_bed_in_the_plane_draws_a_warning(squares):
    u, eta = at_rest(squares[0])
    with pytest.warns(ba.TransferWarning, match="keeps the balance but not the rates"):
        moved = ba.transfer((u, eta.assign(2)), squares[1], QUIET, f=1, depth=0)
    assert moved[1].dat.data_ro == pytest.approx(2)


@pytest.mark.any_ranks
@pytest.mark.parametrize("element", ELEMENTS)
def test_a_bay_that_touches_the_sea_at_a_vertex_keeps_its_level(element):
    land = [(0.8, 0, 1, 0.8), (0, 0.8, 0.8, 1)]
    old, new = carved(10, 10, land), carved(15, 15, land, jitter=0.2)
    x, y = fd.SpatialCoordinate(old)
    u = fd.Function(fd.FunctionSpace(old, *element)).interpolate(fd.as_vector([-y, x]) / 10)
    fd.DirichletBC(u.function_space(), 0, "on_boundary").apply(u)
    eta = fd.Function(fd.FunctionSpace(old, "DG", element[1] - 1))
    eta.interpolate(fd.sin(3 * x) * fd.cos(2 * y))
    moved = ba.get_transfer(QUIET, f=1.0, depth=1.0)((u, eta), new)[1]
    before, after = (
        fd.assemble(fd.conditional(fd.SpatialCoordinate(mesh)[0] > 0.8, level, 0) * fd.dx)
        for mesh, level in ((old, eta), (new, moved))
    )
    assert after == pytest.approx(before, rel=1e-9)
