"""Gusto: a compact vortex that travels over the sphere, on uniform meshes and on adapted ones.

Seen from space, the fluid is at rest but for a steady vortex, and the planet turns beneath it.
The bed cancels the centrifugal force, so that this is an exact solution.
Usage: python -m demos.gusto_vortex [--cells N] [--finer N...] [--step SECONDS] [--out FOLDER]
"""

import argparse
import logging
import time
from functools import partial
from pathlib import Path
from typing import Any

import firedrake as fd
import gusto
import numpy as np
from firedrake.mesh import MeshGeometry
from matplotlib.figure import Figure

import balanced_adapt as ba

from .globes import RADIUS, direction, globe
from .report import save, table
from .seas import cell_count, mesh_of

G, DEPTH, OMEGA = 9.80616, 4000.0, 2 * np.pi / (12 * 86400)
WIDTH, SPEED = 4e5, 40.0  # the vortex is fastest at this distance from its centre
DT, INTERVAL, MESHES = 600.0, 10800.0, 6
SMALLEST = 2.4e5  # Gusto's transport is explicit, and would need shorter steps on smaller cells
# On these meshes it is faster than Gusto's hybridised solver.
FACTORISED = {"mat_type": "aij", "ksp_type": "preonly", "pc_type": "lu"}


def centre(seconds: float) -> np.ndarray:
    return direction(-np.degrees(OMEGA * seconds), 20)


def wind(mesh: MeshGeometry) -> Any:
    x, y, _ = fd.SpatialCoordinate(mesh)
    return OMEGA * fd.as_vector([y, -x, 0])


def exact(mesh: MeshGeometry, seconds: float) -> tuple[Any, Any]:
    """The velocity, and the depth whose slope holds the vortex together."""
    up, axis = fd.SpatialCoordinate(mesh) / RADIUS, fd.Constant(centre(seconds))
    cosine, k = fd.dot(axis, up), (RADIUS / WIDTH) ** 2
    spin = SPEED * np.sqrt(np.e * k) * fd.exp(-k * (up - axis) ** 2 / 2)
    depth = DEPTH - spin**2 * (cosine - 0.5 / k) / (2 * k * G)
    return wind(mesh) + spin * fd.cross(axis, up), depth


def make_stepper(mesh: MeshGeometry, dt: float = DT) -> Any:
    bed = (OMEGA * fd.SpatialCoordinate(mesh)[2]) ** 2 / (2 * G)
    parameters = gusto.ShallowWaterParameters(mesh, H=DEPTH, g=G, Omega=OMEGA, topog_expr=bed)
    model = gusto.SIQNModel(mesh, dt, parameters, gusto.ShallowWaterEquations, "BDM")
    output = gusto.OutputParameters(dirname="unused", log_courant=False)
    model.setup(output, linear_solver_parameters=FACTORISED)
    stepper = model.stepper
    for name, value in zip(("u", "D"), exact(mesh, 0.0), strict=True):
        stepper.fields(name).project(value)
    level = fd.Function(stepper.fields("D").function_space()).assign(DEPTH)
    stepper.set_reference_profiles([("D", level)])
    return stepper


def errors(model: ba.GustoModel) -> list[float]:
    """Of velocity and depth in L2, over the norms of the vortex alone."""
    mesh, dx = mesh_of(model.fields[0]), fd.dx(degree=8)
    found = map(model.stepper.fields, ("u", "D"))
    return [
        (fd.assemble((field - truth) ** 2 * dx) / fd.assemble((truth - rest) ** 2 * dx)) ** 0.5
        for field, truth, rest in zip(
            found, exact(mesh, model.time), (wind(mesh), DEPTH), strict=True
        )
    ]


def uniform(cells: int, dt: float) -> ba.GustoModel:
    model = ba.GustoModel(partial(make_stepper, dt=dt), globe(cells))
    model.advance(MESHES * INTERVAL)
    return model


def adapted(cells: int, transfer: str, interval: float = INTERVAL, meshes: int = MESHES) -> Any:
    """The loop. It first looks ahead on cells that show the vortex, as uniform ones would not."""
    model = ba.GustoModel(make_stepper, fine := globe(4 * cells))
    model.started_on(ba.remesh(fine, ba.hessian_metric(model.fields, cells, min_size=SMALLEST)))
    metric = partial(ba.look_ahead_metric, duration=interval, cells=cells, min_size=SMALLEST)
    return ba.adaptive_loop(
        model, meshes, interval, transfer=transfer, metric=metric, adapt_first=True
    )


def draw(states: list[tuple[float, fd.Function]], path: Path) -> None:
    """The speed of the vortex and the mesh, as seen from above the middle of its way."""
    ahead = centre(MESHES * INTERVAL / 2)
    east = np.cross([0, 0, 1], ahead) / np.hypot(*ahead[:2])
    view = np.array([east, np.cross(ahead, east), ahead]) / RADIUS
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, (seconds, u) in zip(figure.subplots(1, len(states)), states, strict=True):
        mesh = mesh_of(u)
        places = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 1, variant="equispaced"))
        speed = fd.Function(fd.FunctionSpace(mesh, "DG", 1, variant="equispaced"))
        speed.interpolate(fd.sqrt((u - wind(mesh)) ** 2))
        x, y, z = view @ places.interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro.T
        cells = speed.cell_node_map().values
        seen = cells[z[cells].mean(axis=1) > 0]
        colours = {"cmap": "YlOrRd", "vmin": 0, "vmax": SPEED, "shading": "gouraud"}
        image = axes.tripcolor(x, y, seen, speed.dat.data_ro, **colours)
        axes.triplot(x, y, seen, color="0.3", linewidth=0.25)
        axes.set(aspect="equal", xlim=(-0.6, 0.6), ylim=(-0.5, 0.5))
        axes.set(title=f"{seconds / 3600:g} h, {cell_count(mesh):,} cells")
        axes.set_axis_off()
    figure.colorbar(image, ax=figure.axes, shrink=0.8, label="speed relative to the wind (m/s)")
    save(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=1200)
    finer = "how many times the adapted cells each uniform mesh has"
    parser.add_argument("--finer", type=int, nargs="*", default=[4], help=finer)
    parser.add_argument("--step", type=float, default=DT, help="on the uniform meshes, in s")
    parser.add_argument("--out", type=Path, default=Path("build/sphere"))
    arguments, rows = parser.parse_args(), []
    gusto.logger.setLevel(logging.ERROR)
    for name in ("galerkin", "balanced-quiet"):  # so that no timed run compiles
        list(adapted(400, name, DT, 2))

    def report(name: str, cells: int, transfers: int, model: ba.GustoModel) -> None:
        seconds, shares = time.perf_counter() - began, (f"{x:.2%}" for x in errors(model))
        step = f"{float(model.stepper.dt):.0f} s"
        rows.append([name, f"{cells:,}", step, transfers, *shares, f"{seconds:.0f} s"])

    most = 0
    for name in ("galerkin", "balanced-quiet"):
        began, loop, states = time.perf_counter(), adapted(arguments.cells, name), []
        for model in loop:
            states.append((model.time, model.fields[0].copy(deepcopy=True)))
        cells = max(cell_count(mesh_of(u)) for _, u in states)
        report(name, cells, loop.transfers, model)
        print(f"{name}: {loop.summary()}", flush=True)
        most = max(most, cells)
    draw([states[0], states[-1]], arguments.out / "vortex.png")
    for cells in (most * times for times in arguments.finer):
        began = time.perf_counter()
        report("uniform", cells, 0, uniform(cells, arguments.step))
    print(table(["", "most cells", "step", "transfers", "error of u", "error of D", "time"], rows))


if __name__ == "__main__":
    main()
