"""A Kelvin wave runs once round a disc: balanced across the wall, and unbalanced along it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from cmocean import cm
from firedrake.mesh import MeshGeometry
from matplotlib.figure import Figure

import balanced_adapt as ba

from ..report import draw_field, save, table
from ..seas import as_it_stands, at_rest
from .setups import disc, to_and_fro
from .steady_state import HEADER

PHYSICS = {"f": 10.0, "g": 1.0, "depth": 1.0, "dt": 2 * np.pi * 1e-4}


class Outcome(NamedTuple):
    energies: np.ndarray  # the relative change after each transfer
    fields: Sequence[fd.Function]


def envelope(mesh: MeshGeometry) -> Any:
    x = fd.SpatialCoordinate(mesh)
    return fd.exp((fd.sqrt(fd.dot(x, x)) - 1) * PHYSICS["f"])


def wave(mesh: MeshGeometry) -> tuple[fd.Function, fd.Function]:
    u, eta = at_rest(mesh)
    x, y = fd.SpatialCoordinate(mesh)
    angle = fd.atan2(y, x)
    height = envelope(mesh) * fd.cos(angle)
    return u.interpolate(height * fd.as_vector([-fd.sin(angle), fd.cos(angle)])), eta.interpolate(
        height
    )


def run(
    meshes: Sequence[MeshGeometry], strategy: str | None, transfers: int, **options: Any
) -> Outcome:
    energies = []
    for event, model in to_and_fro(
        wave(meshes[0]), meshes[1], strategy, transfers, PHYSICS, **options
    ):
        if event != "step":
            energies.append(ba.energy(*model.fields, depth=1, g=1))
    return Outcome(np.array(energies) / energies[0] - 1, model.fields)


def uniform_meshes(scale: float = 1) -> list[MeshGeometry]:
    return [disc(round(nodes * scale), sides=120) for nodes in (1473, 1461)]


def adapted_meshes(cap_wall_cells: bool, scale: float = 1) -> list[MeshGeometry]:
    """Meshes fitted to a thin boundary layer, whose curvature asks for 8:1 cells at the wall."""
    meshes = []
    for cells in (2700, 2900):
        mesh = disc(round(cells * scale), sides=48)
        for _ in range(3):
            field = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(envelope(mesh) ** 8)
            options = {"max_aspect": 8, "cap_wall_cells": cap_wall_cells}
            metric = ba.hessian_metric(field, cells * scale, **options)
            mesh = ba.remesh(mesh, as_it_stands(metric), cap_coast_cells=False)
        meshes.append(mesh)
    return meshes


def distances(
    meshes: Sequence[MeshGeometry], strategies: Sequence[str], transfers: int
) -> list[float]:
    """How far each run ends from one that stays on its mesh, in the energy norm."""
    fixed = run(meshes, None, transfers).fields
    size = np.hypot(*map(fd.norm, fixed))
    ends = (run(meshes, name, transfers).fields for name in strategies)
    return [np.hypot(*map(ba.l2_distance, fields, fixed)) / size for fields in ends]


def main(folder: Path) -> list[Sequence[str]]:
    meshes, pair = uniform_meshes(), ("balanced", "galerkin")
    outcomes = {f"`{name}`": run(meshes, name, 1000) for name in (*pair, "balanced-dirichlet")}
    outcomes["`conserve_energy`"] = run(meshes, "balanced", 1000, conserve_energy=True)
    outcomes["fixed mesh"] = run(meshes, None, 1000)

    figure = Figure((13, 4), layout="constrained")
    *maps, curves = figure.subplots(1, 3)
    for axes, name in zip(maps, pair, strict=True):
        u, eta = outcomes[f"`{name}`"].fields
        divergence, v = fd.Function(eta.function_space()), fd.TestFunction(eta.function_space())
        fd.solve((divergence * v + fd.dot(u, fd.grad(v))) * fd.dx == 0, divergence)
        image = draw_field(axes, divergence, cmap=cm.cmap_d["curl"], vmin=-1.2, vmax=1.2)
        axes.set(title=f"{name}: divergence", xlabel="", ylabel="")
    figure.colorbar(image, ax=maps, shrink=0.8)
    for name, outcome in outcomes.items():
        curves.plot(range(0, 1001, 2), 100 * outcome.energies[::2], label=name.strip("`"))
    curves.set(title="change of energy (%)", xlabel="transfers")
    curves.legend()
    save(figure, folder / "kelvin-wave.png")

    def change(value: float) -> str:
        return f"{value:+.3%}" if abs(value) > 1e-6 else f"{abs(value):.0e}"

    energies = ", ".join(f"{name} {change(each.energies[-1])}" for name, each in outcomes.items())
    rows = [("Kelvin wave, 1,000 transfers: energy", "+0.11%, Galerkin −1.3%", energies)]
    for capped, label, paper in ((False, "stretched", '"very poor"'), (True, "capped", "cured")):
        found = zip(pair, distances(adapted_meshes(capped), pair, 1000), strict=True)
        text = ", ".join(f"`{name}` {value:.2%}" for name, value in found)
        rows.append(
            (f"the same, {label} wall cells: distance from the fixed-mesh run", paper, text)
        )
    return list(rows)


if __name__ == "__main__":
    print(table(HEADER, main(Path("build/paper"))))
