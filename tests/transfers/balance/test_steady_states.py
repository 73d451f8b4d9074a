"""Each row of the manual's table of steady states, by the tendencies that its model assembles."""

import firedrake as fd
import pytest
from support import TIGHT, random_balanced

import balanced_adapt as ba

F, G, DEPTH = 3.0, 2.0, 1.5


def tendency(u, eta, penalised):
    """The size of both fields' rates of change, over that of the Coriolis acceleration."""
    spaces = u.function_space(), eta.function_space()
    (w, v), normal = map(fd.TestFunction, spaces), fd.FacetNormal(spaces[0].mesh())
    f, g, depth = map(fd.Constant, (F, G, DEPTH))
    force, inflow = -f * fd.dot(fd.perp(u), w) * fd.dx, depth * fd.dot(u, fd.grad(v)) * fd.dx
    if eta.ufl_element().family() == "Lagrange":
        force -= g * fd.dot(fd.grad(eta), w) * fd.dx
    else:
        level, flux = fd.avg(eta), depth * fd.avg(u)
        at_wall = eta
        if penalised:  # Roe's fluxes, which Thetis has
            level += fd.sqrt(depth / g) * fd.jump(u, normal)
            flux += fd.sqrt(g * depth) * fd.jump(eta, normal)
            at_wall = eta + fd.sqrt(depth / g) * fd.dot(u, normal)
        force += g * (eta * fd.div(w) * fd.dx - level * fd.jump(w, normal) * fd.dS)
        force -= g * at_wall * fd.dot(w, normal) * fd.ds
        inflow -= fd.dot(flux, fd.jump(v, normal)) * fd.dS
    compatible = eta.ufl_element().family() != "Lagrange" and not penalised
    walls = [fd.DirichletBC(spaces[0], (0, 0), "on_boundary")] * compatible
    rates = [fd.Function(space) for space in spaces]
    for rate, test, load, bcs in zip(rates, (w, v), (force, inflow), (walls, []), strict=True):
        mass = fd.inner(fd.TrialFunction(rate.function_space()), test) * fd.dx
        fd.solve(mass == load, rate, bcs, solver_parameters=TIGHT)
    return sum(map(fd.norm, rates)) / (F * fd.norm(u))


def assert_kept(meshes, name, velocity, elevation, stream_degree, penalised=False):
    make = fd.VectorFunctionSpace if velocity[0] == "DG" else fd.FunctionSpace
    spaces = make(meshes[0], *velocity), fd.FunctionSpace(meshes[0], *elevation)
    exact = random_balanced(meshes[0], F, G, degree=stream_degree)
    state = [fd.project(*pair, solver_parameters=TIGHT) for pair in zip(exact, spaces, strict=True)]
    ours, usual = (
        ba.transfer(state, meshes[1], each, f=F, g=G, depth=DEPTH) for each in (name, "galerkin")
    )
    assert tendency(*state, penalised) < 1e-10
    assert tendency(*ours, penalised) < 1e-10 < 1e-2 < tendency(*usual, penalised)


@pytest.mark.parametrize("name", ["balanced", "balanced-quiet"])
@pytest.mark.parametrize(("velocity", "elevation"), [(0, 1), (1, 2), (2, 3), (2, 2)])
def test_a_continuous_elevation(islands, name, velocity, elevation):
    assert_kept(islands, name, ("DG", velocity), ("CG", elevation), elevation)


@pytest.mark.parametrize("velocity", ["DG", "RT", "BDM"])
@pytest.mark.parametrize("n", [1, 2])
@pytest.mark.slow
def test_a_model_that_penalises_jumps(islands, velocity, n):
    assert_kept(islands, "balanced", (velocity, n + (velocity != "DG")), ("DG", n), n, True)


@pytest.mark.parametrize("name", ["balanced", "balanced-quiet"])
@pytest.mark.parametrize("velocity", ["RT", "BDM"])
@pytest.mark.parametrize("n", [0, 1, 2])
@pytest.mark.slow
def test_a_compatible_model(islands, name, velocity, n):
    assert_kept(islands, name, (velocity, n + 1), ("DG", n), n + 1 + (velocity == "BDM"))
