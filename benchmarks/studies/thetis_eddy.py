"""A nonlinear eddy in Thetis through six remeshes, against a fine fixed mesh.

The eddy is in gradient-wind balance, so whatever oscillates at the end is spurious.
Usage: python -m benchmarks thetis_eddy [ELEMENT_FAMILY...]
"""

import logging
import sys
from collections.abc import Sequence
from itertools import cycle, islice
from typing import Any, NamedTuple

import firedrake as fd
from firedrake.mesh import MeshGeometry

import balanced_adapt as ba
from demos.report import table
from demos.seas import as_it_stands
from demos.with_thetis import advance, depth, f, g, make_solver, width

from .ringing import STRATEGIES, Watched, ringing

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


def calm_start(mesh: MeshGeometry, family: str) -> fd.Function:
    """The eddy, once backward Euler steps have damped the waves of its adjustment to the mesh."""
    solver, (u, eta) = solver_for(mesh, family), eddy(mesh)
    solver.options.swe_timestepper_options.implicitness_theta = 1.0
    solver.options.timestep = 4 * DT
    solver.assign_initial_conditions(elev=eta, uv=u)
    advance(solver, 24)
    return solver.fields.solution_2d


def adapted_meshes() -> list[MeshGeometry]:
    """Seven meshes that every strategy shares."""
    meshes = [fd.SquareMesh(40, 40, width)]
    for cells in islice(cycle([1500, 2200, 1800]), 7):
        eta = fd.Function(fd.FunctionSpace(meshes[-1], "CG", 2)).interpolate(eddy(meshes[-1])[1])
        meshes.append(ba.remesh(meshes[-1], as_it_stands(ba.hessian_metric(eta, cells))))
    return meshes[1:]


class Outcome(NamedTuple):
    ringing: float
    early_ringing: float  # in 16 steps, where the cubic takes up more of the slow waves
    errors: list[float]  # of velocity and elevation


class Model(Watched, ba.ThetisModel): ...


def run(
    start: fd.Function, family: str, meshes: list[MeshGeometry], **options: Any
) -> list[Sequence[fd.Function]]:
    """The states on the last mesh, step by step. A mesh that comes again at once is no remesh."""

    def started(mesh: MeshGeometry, _: fd.Function) -> Any:
        solver = solver_for(mesh, family)
        u, eta = ba.transfer(start, mesh).subfunctions
        solver.assign_initial_conditions(elev=eta, uv=u)
        return solver

    coming, model = iter(meshes), Model(started, meshes[0], depth)
    options |= {"metric": "present", "keep_mesh": True, "remesher": lambda *_, **__: next(coming)}
    *_, model = ba.adaptive_loop(model, len(meshes) - 1, STEPS * DT, **options)
    model.history = []
    (model,) = ba.adaptive_loop(model, 1, 28 * DT, **options)
    return model.history


def compare(
    family: str, meshes: list[MeshGeometry], strategies: Sequence[str] = STRATEGIES
) -> dict[str, Outcome]:
    """The strategies have no overlap, and the default run has."""
    start, fine = calm_start(meshes[0], family), fd.MeshHierarchy(meshes[0], 1)[-1]
    truth = run(calm_start(fine, family), family, [fine] * len(meshes))[-1]
    runs = {"fixed mesh": run(start, family, meshes[:1] * len(meshes))}
    runs |= {name: run(start, family, meshes, transfer=name, overlap=0) for name in strategies}
    runs["default"] = run(start, family, meshes)
    return {
        name: Outcome(
            ringing(history[:24], depth),
            ringing(history[:16], depth),
            [ba.l2_distance(a, b) / fd.norm(b) for a, b in zip(history[-1], truth, strict=True)],
        )
        for name, history in runs.items()
    }


def main() -> None:
    logging.disable(logging.INFO)
    meshes, rows = adapted_meshes(), []
    for family in sys.argv[1:] or ["dg-cg", "dg-dg"]:
        for name, (*waves, errors) in compare(family, meshes).items():
            figures = [f"{each:.1e}" for each in waves] + [f"{each:.3%}" for each in errors]
            rows.append([family, name, *figures])
    print(table(["pair", "run", "ringing", "in 16 steps", "error of u", "error of η"], rows))


if __name__ == "__main__":
    main()
