"""The error of one transfer as the meshes are refined, beside Galerkin's, which is the least."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.mesh import MeshGeometry
from matplotlib.figure import Figure

import balanced_adapt as ba

from ..report import save, table
from .steady_state import HEADER

SIZES = ((24, 26), (32, 35), (48, 52), (64, 70), (96, 105), (128, 130), (192, 215))


def fields(mesh: MeshGeometry, periodic: bool = False) -> tuple[fd.Function, fd.Function]:
    """Eddies in balance for f = -1 and g = 1, and a flow that no elevation can balance."""
    x, y = (each - 0.5 for each in fd.SpatialCoordinate(mesh))
    # The paper's wavenumbers do not fit a periodic square.
    fast, slow = (4 * np.pi, 2 * np.pi) if periodic else (2.5 * np.pi, 0.5)
    height = fd.sin(fast * x) * fd.sin(fast * y)
    # The paper's velocity nodes are the vertices, which Firedrake's by default are not.
    u = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 1, variant="equispaced"))
    u.interpolate(-fd.perp(fd.grad(height)) + fd.sin(slow * x) * fd.as_vector([1, 1]))
    return u, fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(height)


def errors(
    sizes: Sequence[tuple[int, int]],
    strategies: Sequence[str],
    *,
    periodic: bool = False,
    f: float = -1,
    g: float = 1,
) -> dict[str, np.ndarray]:
    """For each strategy, the L2 errors of u and eta for each size of mesh."""
    found: dict[str, list[list[float]]] = {name: [] for name in strategies}
    square = fd.PeriodicUnitSquareMesh if periodic else fd.UnitSquareMesh
    for columns, rows in sizes:
        donor, target = square(columns, rows), square(rows, columns)
        state = fields(donor, periodic)
        for name in strategies:
            # These fields flow through the walls, as they do in the paper.
            with warnings.catch_warnings(action="ignore", category=ba.TransferWarning):
                moved = ba.get_transfer(name, f=f, g=g, open_boundaries=())(state, target)
            found[name].append(list(map(ba.l2_distance, state, moved)))
    return {name: np.array(values) for name, values in found.items()}


def orders(sizes: Sequence[tuple[int, int]], values: np.ndarray) -> np.ndarray:
    return -np.polyfit(np.log(np.prod(sizes, axis=1)) / 2, np.log(values), 1)[0]


def main(folder: Path) -> list[Sequence[str]]:
    names = ("galerkin", "balanced", "balanced-dirichlet")
    domains = {"walls": errors(SIZES, names), "periodic": errors(SIZES, names[:2], periodic=True)}
    far = errors(SIZES, names[:2], f=0.01, g=1000)

    figure = Figure((10, 4), layout="constrained")
    spacing = np.prod(SIZES, axis=1) ** -0.5
    for field, axes in enumerate(figure.subplots(1, 2)):
        for (domain, found), line in zip(domains.items(), ("-", ":"), strict=True):
            for index, (name, values) in enumerate(found.items()):
                style = f"C{index}{'.x+'[index]}{line}"
                axes.loglog(spacing, values[:, field], style, label=f"{name}, {domain}")
        axes.set(title=f"L2 error of {('velocity', 'elevation')[field]}", xlabel="cell size")
        axes.set_xticks([0.005, 0.01, 0.02, 0.04], ["0.005", "0.01", "0.02", "0.04"])
        axes.set_xticks([], minor=True)
    axes.legend()
    save(figure, folder / "convergence.png")

    def ratios(found: dict[str, np.ndarray]) -> str:
        means = {name: (found[name] / found["galerkin"]).mean(axis=0) for name in list(found)[1:]}
        return "; ".join(f"`{name}` {u:.3f}, {eta:.4f}" for name, (u, eta) in means.items())

    slopes = "; ".join(
        "{}: {:.2f}, {:.2f}".format(domain, *orders(SIZES, found["balanced"]))
        for domain, found in domains.items()
    )
    worst = (far["balanced"] / far["galerkin"])[:, 0].max()
    return [
        ("Convergence: order of velocity, elevation", "2, 3", slopes),
        ("the same: mean error over Galerkin's", "1.37, 1.005", ratios(domains["walls"])),
        ("the same, periodic", "1.37, 1", ratios(domains["periodic"])),
        ("the same, f = 0.01 and g = 1000: worst for velocity", "not given", f"{worst:.3f}"),
    ]


if __name__ == "__main__":
    print(table(HEADER, main(Path("build/paper"))))
