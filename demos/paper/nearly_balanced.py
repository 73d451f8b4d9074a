"""A small, real imbalance should survive a transfer without being drowned by a spurious one."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import firedrake as fd
import numpy as np
from cmocean import cm
from firedrake.mesh import MeshGeometry
from matplotlib.figure import Figure

import balanced_adapt as ba

from ..report import draw_field, save, table
from .setups import to_and_fro
from .steady_state import HEADER, PHYSICS, gaussian, isotropic_meshes

F, G = PHYSICS["f"], PHYSICS["g"]


class Outcome(NamedTuple):
    energies: np.ndarray  # imbalanced kinetic energy over its first value
    largest_jump: float
    imbalanced_elevation: fd.Function


def perturbed(mesh: MeshGeometry) -> tuple[fd.Function, fd.Function]:
    """The Gaussian, plus up to a tenth of itself at random, smoothed over a length of 1/8."""
    u, eta = gaussian(mesh)
    noise, smooth = eta.copy(deepcopy=True), fd.Function(eta.function_space())
    noise.dat.data[:] *= np.random.default_rng(0).random(len(noise.dat.data)) / 10
    v = fd.TestFunction(eta.function_space())
    fd.solve(((smooth - noise) * v + fd.dot(fd.grad(smooth), fd.grad(v)) / 64) * fd.dx == 0, smooth)
    return u, eta.assign(eta + smooth)


def run(
    state: Sequence[fd.Function], other: MeshGeometry, strategy: str, transfers: int
) -> Outcome:
    energies, jumps = [], []
    for event, model in to_and_fro(state, other, strategy, transfers, PHYSICS):
        energies.append(ba.imbalanced_kinetic_energy(*model.fields, f=F, g=G))
        if event == "transfer":
            jumps.append(energies[-1] / energies[-2])
    u, eta = model.fields
    potential, _ = ba.helmholtz_decomposition(u, f=F, level_walls=False)
    level = ba.volume(eta) / fd.assemble(1 * fd.dx(eta.function_space().mesh()))
    rest = fd.Function(eta.function_space()).interpolate(eta - level - potential / G)
    return Outcome(np.array(energies) / energies[0], max(jumps), rest)


def main(folder: Path) -> list[Sequence[str]]:
    a, b = isotropic_meshes()
    outcomes = {name: run(perturbed(a), b, name, 20) for name in ("balanced", "galerkin")}

    figure = Figure((14, 3.8), layout="constrained")
    *maps, curves = figure.subplots(1, 3)
    for axes, (name, outcome) in zip(maps, outcomes.items(), strict=True):
        limit = abs(outcome.imbalanced_elevation.dat.data_ro).max()
        colours = {"cmap": cm.cmap_d["balance"], "vmin": -limit, "vmax": limit}
        figure.colorbar(draw_field(axes, outcome.imbalanced_elevation, **colours), shrink=0.8)
        axes.set(title=f"{name}: imbalanced elevation", xlabel="", ylabel="")
        curves.semilogy(np.arange(len(outcome.energies)) / 11, outcome.energies, label=name)
    curves.set(title="imbalanced kinetic energy over initial", xlabel="transfers")
    curves.legend()
    save(figure, folder / "nearly-balanced.png")

    jumps = ", ".join(f"`{name}` ×{each.largest_jump:.4g}" for name, each in outcomes.items())
    peaks = ", ".join(f"`{name}` {each.energies.max():.4g}" for name, each in outcomes.items())
    return [
        (
            "Nearly balanced: largest jump of imbalanced kinetic energy",
            "×1.02, Galerkin ×70",
            jumps,
        ),
        ("the same: peak over initial", "≤1, Galerkin 150", peaks),
    ]


if __name__ == "__main__":
    print(table(HEADER, main(Path("build/paper"))))
