"""A balanced eddy is exactly steady, so any motion after a transfer is the transfer's doing."""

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
from .setups import balanced_state, disc, drifts, to_and_fro

PHYSICS = {"f": 1 / 0.06, "g": 1 / 0.07**2, "depth": 1.0, "dt": 6e-4}
BALANCED = ("balanced", "balanced-dirichlet", "balanced-collocation")
HEADER = ("experiment", "paper", "here")


class Outcome(NamedTuple):
    drifts: list[float]
    error: float  # of the elevation in L2, over its first norm
    volume_change: float  # over the integral of |eta|
    change: fd.Function


def gaussian(mesh: MeshGeometry) -> tuple[fd.Function, fd.Function]:
    x = fd.SpatialCoordinate(mesh)
    return balanced_state(mesh, fd.exp(-fd.dot(x, x) / 0.15**2), PHYSICS["f"], PHYSICS["g"])


def random(mesh: MeshGeometry) -> tuple[fd.Function, fd.Function]:
    values = np.random.default_rng(0).random(fd.FunctionSpace(mesh, "CG", 2).dim())
    return balanced_state(mesh, values, PHYSICS["f"], PHYSICS["g"])


def run(
    state: Sequence[fd.Function], other: MeshGeometry, strategy: str, transfers: int
) -> Outcome:
    """``transfers`` must be even, so that the run ends on its first mesh."""
    largest, model = drifts(to_and_fro(state, other, strategy, transfers, PHYSICS))
    first, last = state[1], model.fields[1]
    change = fd.Function(first.function_space()).assign(last - first)
    volume_change = abs(ba.volume(last) - ba.volume(first)) / fd.assemble(abs(first) * fd.dx)
    return Outcome(largest, fd.norm(change) / fd.norm(first), volume_change, change)


def isotropic_meshes(scale: float = 1) -> tuple[MeshGeometry, MeshGeometry]:
    return disc(round(2447 * scale)), disc(round(557 * scale))


def anisotropic_meshes(scale: float = 1) -> tuple[MeshGeometry, MeshGeometry]:
    return (
        disc(round(7986 * scale), stretch=30),
        disc(round(7205 * scale), stretch=30, angle=np.pi / 2),
    )


def main(folder: Path) -> list[Sequence[str]]:
    (a, b), (c, d) = isotropic_meshes(), anisotropic_meshes()
    usual = ("balanced", "galerkin", "grandy")
    smooth = {name: run(gaussian(a), b, name, 20) for name in (*usual, *BALANCED[1:])}
    stretched = {name: run(gaussian(c), d, name, 20) for name in (*usual, BALANCED[1])}
    rough = {name: run(random(c), d, name, 4) for name in BALANCED[:2]}

    figure = Figure((12, 7.5), layout="constrained")
    top, bottom = figure.subfigures(2, 1)
    for axes, name in zip(top.subplots(1, 3), usual, strict=True):
        limit = abs(smooth[name].change.dat.data_ro).max()
        colours = {"cmap": cm.cmap_d["balance"], "vmin": -limit, "vmax": limit}
        top.colorbar(draw_field(axes, smooth[name].change, **colours), shrink=0.7)
        axes.set(title=f"{name}: change of elevation", xlabel="", ylabel="")
    panels = bottom.subplots(1, 2, sharey=True)
    for axes, outcomes, title in zip(
        panels, (smooth, stretched), ("isotropic", "anisotropic"), strict=True
    ):
        for name, outcome in outcomes.items():
            axes.semilogy(outcome.drifts, marker=".", label=name)
        axes.set(title=f"{title} meshes", xlabel="transfers", xticks=range(0, 21, 5))
    panels[0].set(ylabel="drift between transfers")
    panels[0].legend(loc="center right")
    save(figure, folder / "steady-state.png")

    def drift(outcomes: dict[str, Outcome]) -> str:
        return ", ".join(f"`{name}` {max(each.drifts):.0e}" for name, each in outcomes.items())

    errors = ", ".join(f"`{name}` {smooth[name].error:.2%}" for name in usual)
    volumes = ", ".join(f"`{name}` {each.volume_change:.0e}" for name, each in rough.items())
    return [
        ("Steady Gaussian, 20 transfers: drift", "≲1e-13", drift(smooth)),
        ("the same: L2 error of elevation", "2.0%, Galerkin 2.7%, Grandy 20%", errors),
        ("Anisotropic meshes: drift", "≲1e-13", drift(stretched)),
        ("Random elevation, 4 transfers: drift", "≲1e-12", drift(rough)),
        ("the same: change of volume", "not given", volumes),
    ]


if __name__ == "__main__":
    print(table(HEADER, main(Path("build/paper"))))
