"""The waves that one transfer launches from a slow eddy.

Usage: python -m benchmarks ringing [FOLDER], where the folder holds the North Sea's files.
"""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from firedrake.mesh import MeshGeometry

import balanced_adapt as ba
from demos.report import table
from demos.seas import at_rest, bell, centroid, mesh_of, roughly_remeshed, set_geostrophic

STRATEGIES = ("galerkin", "balanced", "balanced-quiet")
STEPS = 24
Fields = Sequence[fd.Function]


class Case(NamedTuple):
    state: Fields
    target: MeshGeometry
    physics: dict[str, Any]  # f and depth
    dt: float


class Outcome(NamedTuple):
    ringing: float
    velocity_error: float  # of the transfer itself, in L2
    waves: Fields  # half way through the steps


class Watched:
    """Mixed into a host's model, it keeps the state after each step on the present mesh."""

    history: Sequence[Fields] = ()

    def advance(self, duration: float) -> None:
        self.history = [x for x in self.history if mesh_of(x[0]) is mesh_of(self.fields[0])]
        for _ in range(round(duration / self.dt)):
            super().advance(self.dt)
            self.history.append([each.copy(deepcopy=True) for each in self.fields])


def waves_in(history: Sequence[Fields]) -> list[Fields]:
    """What a cubic in time does not fit, at each of some equally spaced states."""
    cubics = np.vander(np.linspace(-1, 1, len(history)), 4)
    remainder = np.eye(len(history)) - cubics @ np.linalg.pinv(cubics)
    waves = [[field.copy(deepcopy=True) for field in state] for state in history]
    for series in zip(*waves, strict=True):
        values = np.tensordot(remainder, [field.dat.data_ro for field in series], 1)
        for field, value in zip(series, values, strict=True):
            field.dat.data_wo[...] = value
    return waves


def ringing(history: Sequence[Fields], depth: Any) -> float:
    """The mean energy of those waves, as a share of all energy."""
    energies = [ba.energy(*each, depth=depth) for each in waves_in(history)]
    return float(np.mean(energies)) / ba.energy(*history[0], depth=depth)


def run(case: Case, strategy: str) -> Outcome:
    moved = ba.get_transfer(strategy, **case.physics)(case.state, case.target)
    error = ba.l2_distance(moved[0], case.state[0])
    model, history = ba.ShallowWater(moved, dt=case.dt, **case.physics), []
    for _ in range(STEPS):
        model.advance(case.dt)
        history.append([field.copy(deepcopy=True) for field in moved])
    return Outcome(ringing(history, model.depth), error, waves_in(history)[STEPS // 2])


def calmed(fields: Fields, physics: dict[str, Any], step: float) -> Fields:
    """Without their fast waves, which twelve long backward Euler steps damp."""
    model = ba.ShallowWater(fields, dt=2 * step, **physics)
    for _ in range(12):
        # Such a step ends half way along a Crank-Nicolson step of twice its length.
        before = [field.copy(deepcopy=True) for field in fields]
        model.advance(2 * step)
        for field, start in zip(fields, before, strict=True):
            field.assign((field + start) / 2)
    return fields


def slow_eddy(
    mesh: MeshGeometry, centre: Any, radius: float, physics: dict[str, Any], step: float = 2e4
) -> Fields:
    u, eta = at_rest(mesh)
    eta.interpolate(0.1 * bell(mesh, centre, radius))
    set_geostrophic(u, eta, physics["f"])
    return calmed((u, eta), physics, step)


def squares() -> list[MeshGeometry]:
    """1,000 km wide, about the origin."""
    corner = {"originX": -5e5, "originY": -5e5}
    return [fd.RectangleMesh(*size, 5e5, 5e5, **corner) for size in ((30, 33), (34, 29))]


def seamount_depth(mesh: MeshGeometry) -> Any:
    return 1000 - 850 * bell(mesh, (0, 0), 150e3)


def seamount() -> Case:
    (donor, target), physics = squares(), {"f": 1e-4, "depth": seamount_depth}
    return Case(slow_eddy(donor, (-100e3, 50e3), 120e3, physics), target, physics, 600.0)


def beta_plane() -> Case:
    donor, target = squares()
    physics = {"f": lambda mesh: 1e-4 + 1.6e-11 * fd.SpatialCoordinate(mesh)[1], "depth": 1000.0}
    return Case(slow_eddy(donor, (-100e3, 50e3), 120e3, physics), target, physics, 600.0)


def equator() -> Case:
    donor, target = squares()
    physics = {"f": lambda mesh: 2.3e-11 * (fd.SpatialCoordinate(mesh)[1] - 13e3), "depth": 1.0}
    u, eta = at_rest(donor)
    eta.interpolate(0.1 * bell(donor, (0, 100e3), 150e3))
    # No flow is geostrophic on the equator, so this one is that of the eddy's own latitude.
    set_geostrophic(u, eta, 2.3e-11 * 87e3)
    return Case(calmed((u, eta), physics, 1e5), target, physics, 1e4)


def north_sea(folder: Path) -> Case:
    donor = ba.read_mesh(folder / "north_sea.msh")
    physics = {"f": 1.2e-4, "depth": ba.read_depth(folder / "north_sea_depth.csv")}
    state = slow_eddy(donor, centroid(donor), 250e3, physics)
    return Case(state, roughly_remeshed(mesh_of(state[0])), physics, 300.0)


def main() -> None:
    cases = {"seamount": seamount(), "β-plane": beta_plane(), "equator": equator()}
    if sys.argv[1:]:
        cases["North Sea"] = north_sea(Path(sys.argv[1]))
    rows = []
    for name, case in cases.items():
        usual, _, quiet = found = [run(case, each) for each in STRATEGIES]
        ratio = f"{quiet.velocity_error / usual.velocity_error:.2f}"
        rows.append([name, *(f"{each.ringing:.1e}" for each in found), ratio])
    print(table(["ringing", *STRATEGIES, "error of u over Galerkin's"], rows))


if __name__ == "__main__":
    main()
