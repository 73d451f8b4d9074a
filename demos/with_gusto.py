"""Gusto: a steady zonal flow on the sphere, through ten remeshes.

Whatever oscillates at the end is spurious. Usage: python -m demos.with_gusto
"""

import logging
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import gusto
from firedrake.mesh import MeshGeometry

import balanced_adapt as ba
from benchmarks.studies.ringing import Watched, ringing

from .globes import OMEGA, RADIUS, bell, globe
from .report import table

G, DEPTH, SPEED, DT = 9.80616, 5000.0, 20.0, 1800.0


def make_stepper(mesh: MeshGeometry, tracers: Sequence[Any] = ()) -> Any:
    parameters = gusto.ShallowWaterParameters(mesh, H=DEPTH, g=G)
    equations = gusto.ShallowWaterEquations
    model = gusto.SIQNModel(mesh, DT, parameters, equations, "BDM", active_tracers=list(tracers))
    model.setup(gusto.OutputParameters(dirname="unused", log_courant=False))
    stepper, (x, y, z) = model.stepper, fd.SpatialCoordinate(mesh) / RADIUS
    stepper.fields("u").project(SPEED * fd.as_vector([-y, x, 0]))
    stepper.fields("D").project(DEPTH - (RADIUS * OMEGA * SPEED + SPEED**2 / 2) / G * z**2)
    level = fd.Function(stepper.fields("D").function_space()).assign(DEPTH)
    stepper.set_reference_profiles([("D", level)])
    return stepper


def wandering_metric(model: ba.GustoModel) -> fd.Function:
    """A patch of smaller cells that moves on, so that each mesh differs from the last."""
    mesh = model.stepper.equation.domain.mesh
    size = 9.5e5 - 2.5e5 * bell(mesh, model.time / 800, 30, 4e6)
    return fd.Function(fd.TensorFunctionSpace(mesh, "CG", 1)).interpolate(fd.Identity(3) / size**2)


class Model(Watched, ba.GustoModel): ...


def main() -> None:
    gusto.logger.setLevel(logging.ERROR)
    runs = {"galerkin": {"transfer": "galerkin", "overlap": 0}, "no overlap": {"overlap": 0}}
    rows = []
    for name, options in (runs | {"default": {}}).items():
        model = Model(make_stepper, globe(1400))
        model.advance(DT)
        *_, model = ba.adaptive_loop(model, 10, 8 * DT, metric=wandering_metric, **options)
        model.advance(20 * DT)
        rows.append([name, f"{ringing(model.history[:24], DEPTH):.1e}"])
    print(table(["", "ringing"], rows))


if __name__ == "__main__":
    main()
