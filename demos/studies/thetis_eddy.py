"""A nonlinear eddy in Thetis through ten remeshes, against a fine fixed mesh.

The eddy is in gradient-wind balance, so whatever oscillates at the end is spurious.
Usage: python -m demos.studies.thetis_eddy [ELEMENT_FAMILY...]
"""

from __future__ import annotations

import logging
import sys
from itertools import cycle, islice
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.mesh import MeshGeometry

import balanced_adapt as ba

from ..report import table
from ..with_thetis import advance, depth, f, g, make_solver, width

RADIUS, SPEED, STEPS, DT = 1e5, 1.0, 12, 900.0


def eddy(mesh: MeshGeometry) -> tuple[Any, Any]:
    """A cyclone of Rossby number 0.1."""
    offset = (fd.SpatialCoordinate(mesh) - fd.as_vector([width / 2] * 2)) / RADIUS
    bell = fd.exp(-fd.dot(offset, offset) / 2)
    return SPEED * bell * fd.perp(offset), -(
        f * SPEED * RADIUS * bell + (SPEED * bell) ** 2 / 2
    ) / g


def solver_for(mesh: MeshGeometry, family: str) -> Any:
    return make_solver(mesh, family, DT, nonlinear=True)


def started(mesh: MeshGeometry, family: str) -> Any:
    solver, (u, eta) = solver_for(mesh, family), eddy(mesh)
    solver.assign_initial_conditions(elev=eta, uv=u)
    return solver


def adapted_meshes() -> list[MeshGeometry]:
    """Eleven meshes that every strategy shares."""
    meshes = [fd.SquareMesh(40, 40, width)]
    for cells in islice(cycle([1500, 2200, 1800]), 11):
        eta = fd.Function(fd.FunctionSpace(meshes[-1], "CG", 2)).interpolate(eddy(meshes[-1])[1])
        meshes.append(ba.remesh(meshes[-1], ba.hessian_metric(eta, cells)))
    return meshes[1:]


def wave_energy(solver: Any) -> float:
    """Over one last interval, the energy of the departure from the mean, over the whole energy."""
    states = []
    for _ in range(STEPS):
        advance(solver, 1)
        states.append(solver.fields.solution_2d.copy(deepcopy=True))
    mean = states[0].copy(deepcopy=True).assign(sum(states) / STEPS)
    energies = [ba.energy(*each.assign(each - mean).subfunctions, depth=depth) for each in states]
    return float(np.mean(energies)) / ba.energy(*mean.subfunctions, depth=depth)


def compare(family: str, meshes: list[MeshGeometry]) -> list[list[str]]:
    solvers = {
        "fine fixed mesh": started(fd.MeshHierarchy(meshes[0], 1)[-1], family),
        "first mesh, fixed": started(meshes[0], family),
    }
    for solver in solvers.values():
        advance(solver, STEPS * (len(meshes) - 1))
    for name in ("galerkin", "balanced"):
        solver = started(meshes[0], family)
        for mesh in meshes[1:]:
            advance(solver, STEPS)
            solver, old = solver_for(mesh, family), solver
            ba.transfer_thetis(old, solver, name)
        solvers[f"`{name}`"] = solver
    waves = {name: wave_energy(solver) for name, solver in solvers.items()}
    truth = solvers["fine fixed mesh"].fields.solution_2d.subfunctions
    rows = []
    for name, solver in solvers.items():
        pairs = zip(solver.fields.solution_2d.subfunctions, truth, strict=True)
        errors = [f"{ba.l2_distance(ours, true) / fd.norm(true):.3%}" for ours, true in pairs]
        rows.append([f"`{family}`", name, f"{waves[name]:.1e}", *errors])
    return rows


def main() -> None:
    logging.disable(logging.INFO)
    meshes, rows = adapted_meshes(), []
    for family in sys.argv[1:] or ["dg-cg", "dg-dg"]:
        rows += compare(family, meshes)
    print(table(["pair", "run", "wave energy", "error of u", "error of η"], rows))


if __name__ == "__main__":
    main()
