"""The built-in cases. Each fits itself to the mesh that it is given."""

from typing import Any, NamedTuple

import numpy as np
from firedrake import Function
from firedrake.mesh import MeshGeometry

from balanced_adapt.base.arguments.parameters import GRAVITY
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.calculus import to_degree
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.geometry import reference
from balanced_adapt.shallow_water.model import at_rest, set_geostrophic

from .sea import Site, to_shore

M2_PERIOD = 44714.16
STEPS = 12
_FASTEST, _LARGEST_ROSSBY = 0.3, 0.1  # of an eddy; the first in m/s


class Case(NamedTuple):
    fields: tuple[Function, Function]
    physics: dict[str, Any]  # keywords of ShallowWater
    interval: float  # a fitting time between remeshes
    steps: int  # a fitting number of steps in it
    brief_interval: float  # for a metric that does not look ahead


def eddy(mesh: MeshGeometry, site: Site) -> Case:
    """A balanced hump that is level from just short of the nearest shore.

    Without a depth, one is chosen that makes the deformation radius equal to the eddy's.
    """
    water, f, f_centre, depth = site[:4]
    cells, radius = Cells.of(mesh), 0.9 * water.radius
    if depth is None:
        depth = ((f_centre or 1e-4) * radius) ** 2 / GRAVITY
    typical: Any = depth
    if callable(depth):
        typical = float(np.float32(cells.mean(cells.read(depth(mesh)))))  # alike on any ranks
    u, eta = at_rest(mesh)
    squares = ((cells.points(reference.lattice(2)) - water.centre) ** 2).sum(axis=-1)
    # The steepest slope is 1.9 times the height over the radius.
    rate = abs(f_centre) or 1e-4
    fastest = min(_FASTEST, _LARGEST_ROSSBY * rate * radius)
    height = min(typical / 200, 0.5, fastest * rate * radius / (1.9 * GRAVITY))
    cells.write(eta, height * np.maximum(1 - squares / radius**2, 0) ** 4)
    set_geostrophic(u, eta, f)
    crossing = radius / np.sqrt(GRAVITY * typical)
    # A balanced eddy changes little in ten times 1/f. Where f is small, waves set the pace.
    interval = min(10 / abs(f_centre or 1e-9), 10 * crossing)
    return Case((u, eta), site.physics(depth), max(interval, crossing), STEPS, crossing)


def tide(mesh: MeshGeometry, site: Site) -> Case:
    """A sea at rest. At the open boundaries an M2 tide of 1 m builds up over one period."""
    if site.open_boundaries == site.radiating:
        raise TransferError(
            "The tide needs a way in. Give --open-boundaries with a boundary tag, or --open-box."
        )

    def level(time: float) -> float:
        ramp = np.sin(np.pi / 2 * min(time / M2_PERIOD, 1)) ** 2
        return ramp * np.sin(2 * np.pi * time / M2_PERIOD)

    physics = site.physics(50.0) | {"boundary_elevation": level, "drag": 2e-5}
    # The flow repeats every half period, but for its sign, so one mesh can serve throughout.
    return Case(at_rest(mesh), physics, M2_PERIOD / 2, 72, 3600.0)


def tsunami(mesh: MeshGeometry, site: Site) -> Case:
    """A hump of water at rest, by default in a sea 4,000 m deep."""
    assert site.source is not None
    centre, radius, _, depth = site.source
    cells, (u, eta), depth = Cells.of(mesh), at_rest(mesh), depth or 4000.0
    squares = ((cells.points(reference.lattice(2)) - centre) ** 2).sum(axis=-1)
    cells.write(eta, min(1.0, depth / 100) * np.exp(-squares / radius**2))
    crossing = radius / np.sqrt(GRAVITY * depth)
    return Case((u, eta), site.physics(depth), 2 * crossing, 16, crossing / 2)


def kelvin(mesh: MeshGeometry, site: Site) -> Case:
    """A pulse that leans on the shore, and runs along it with the land to its right if f > 0.

    Without a depth, one is chosen that makes the pulse two thirds as wide as it is long.
    """
    assert site.source is not None
    if not site.f_centre:
        raise TransferError("A Kelvin wave along a coast needs rotation. Give --f other than 0.")
    _, radius, shore, depth = site.source
    depth = depth or (2 / 3 * site.f_centre * radius) ** 2 / GRAVITY
    cells, (u, eta), speed = Cells.of(mesh), at_rest(mesh), np.sqrt(GRAVITY * depth)
    points = cells.points(reference.lattice(2))
    out = to_shore(cells, points.reshape(-1, 2), site.open_boundaries).reshape(points.shape[:2])
    along = (((points - shore) ** 2).sum(axis=-1) - out**2).clip(0)
    # In deep water the wave is wider than the sea, so it is cut off short of the other shores.
    exponent = (
        abs(site.f_centre) * out / speed + along / radius**2 + (out / site.water.radius * 1.5) ** 4
    )
    heights = min(0.1, depth / 50) * np.exp(-exponent)
    cells.write(eta, heights)
    x, y = np.sign(site.f_centre) * GRAVITY / speed * to_degree(cells.gradient(out), 2)
    cells.write(u, heights * np.array([y, -x]))
    return Case((u, eta), site.physics(depth), 4 * radius / speed, 40, radius / speed / 2)


WAVES = {"kelvin": kelvin, "tsunami": tsunami}
"""The cases that have a source, and gauges unasked."""
CASES = {"eddy": eddy, "tide": tide, **WAVES}
