"""Ways to carry a potential to the target mesh so that a level wall stays level."""

from collections.abc import Callable

import numpy as np

from balanced_adapt.base.arrays.numbering import Numbering
from balanced_adapt.base.arrays.steps import Later, Values
from balanced_adapt.base.fem.basins import Basins
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.spaces import rounding
from balanced_adapt.base.geometry import reference
from balanced_adapt.base.solvers.assembly import assemble
from balanced_adapt.base.solvers.solver import Solver

from ..supermesh.supermesh import Projector
from .helmholtz import Potential, zero_on_walls
from .walls import WallProjection, Walls

_SMOOTHING = 0.05
"""The length in the norm of `nearest`, over the longest side of each cell."""


Move = Callable[[Projector, Walls, Walls, Values], Later]
"""Takes the walls of both meshes and a potential's cell values, and gives those on the target."""


def nearest_with_level_walls(project: Projector, old: Walls, new: Walls, p: Values) -> Later:
    """Project the ripple along the walls, and fit the rest with each wall's level left free."""
    ripple = WallProjection.of(project.supermesh, old, new).ripple(p)
    values, gradient = project(p, new.degree), project(project.donor.gradient(p), new.degree - 1)
    return Later(nearest, project.target, new, ripple, values, gradient)


def nearest(cells: Cells, walls: Walls, ripple: Values, values: Values, gradient: Values) -> Values:
    """The best fit with this ripple, in the norm |q|^2 + l^2 |grad q|^2.

    Constants are among the candidates, so the integral is kept. The gradient term keeps the
    velocity from spiking on slivers.
    """
    first = walls.lift(ripple)
    guess = walls.tied.average(values - first)
    first = first + walls.tied.gather(guess)
    gradient = (gradient - cells.gradient(first)) * (_SMOOTHING * cells.longest_side) ** 2
    load = walls.tied.add(cells.gradient_load(gradient, walls.degree))
    load = load + walls.tied.add(cells.load(values - first, walls.degree))
    correction = fit(cells, walls.tied, _SMOOTHING)(load, rounding(walls.tied, guess))
    return first + walls.tied.gather(correction)


def split_with_dirichlet(project: Projector, old: Walls, new: Walls, p: Values) -> Later:
    """As published: a harmonic part of zero mean by Galerkin, the rest with walls held level."""
    donor, space = project.donor, project.target.continuous(new.degree)
    lift = old.lift(old.ripple(p))
    extension = Potential.of(donor, old.open_tags, old.degree, zero_on_walls, 1e-12)
    harmonic = lift + extension(donor.gradient(lift), donor.norm(donor.gradient(p)))
    harmonic = harmonic - Basins.of(donor).mean(harmonic)
    levels = WallProjection.of(project.supermesh, old, new).level(p - harmonic)
    rest = Later(_with_levels, project.target, new, levels, project(p - harmonic, new.degree))
    return rest + Later(space.read, Later(space.project, project(harmonic, new.degree)))


def _with_levels(cells: Cells, walls: Walls, levels: Values, values: Values) -> Values:
    guess = walls.interior.average(values)
    first = walls.lift(levels) + walls.interior.gather(guess)
    load = walls.interior.add(cells.load(values - first, walls.degree))
    correction = fit(cells, walls.interior, 0.0)(load, rounding(walls.interior, guess))
    return first + walls.interior.gather(correction)


def by_collocation(project: Projector, old: Walls, new: Walls, p: Values) -> Later:
    """The donor's value at each node."""
    space = project.target.continuous(new.degree)
    return Later(space.read, space.from_nodes(project.supermesh.collocate(p, space.nodes)))


def fit(cells: Cells, numbering: Numbering, smoothing: float) -> Solver:
    """Solves with the mass matrix, plus the stiffness over a share of each cell's length."""
    degree, geometry = reference.degree_of(len(numbering.ids)), cells.borrowed()

    def matrix() -> object:
        weights, tables = geometry.area[None], reference.mass(degree, degree)[None]
        if smoothing:
            more_weights, more_tables = geometry.stiffness(degree)
            weights = np.vstack([weights, more_weights * (smoothing * geometry.longest_side) ** 2])
            tables = np.vstack([tables, more_tables])
        return assemble(numbering, weights, tables)

    return cells.derived((fit, numbering, smoothing), lambda: Solver(numbering, matrix))
