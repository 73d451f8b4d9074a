"""The order and the stability of the balanced transfers for each pair of elements."""

import warnings
from collections.abc import Sequence
from itertools import product

import firedrake as fd
import numpy as np
from firedrake.mesh import MeshGeometry

import balanced_adapt as ba
from demos.report import table

PAIRS = {
    "DG0-CG1": (("DG", 0), ("CG", 1)),
    "DG1-CG2": (("DG", 1), ("CG", 2)),
    "DG2-CG3": (("DG", 2), ("CG", 3)),
    "DG1-DG1": (("DG", 1), ("DG", 1)),
    "RT2-DG1": (("RT", 2), ("DG", 1)),
    "BDM2-DG1": (("BDM", 2), ("DG", 1)),
    "RT1-DG0": (("RT", 1), ("DG", 0)),
    "DG2-DG2": (("DG", 2), ("DG", 2)),
}
F, G = 3.0, 1.0


def blank(mesh: MeshGeometry, pair: str) -> tuple[fd.Function, fd.Function]:
    velocity, elevation = PAIRS[pair]
    space = fd.VectorFunctionSpace if velocity[0] == "DG" else fd.FunctionSpace
    return fd.Function(space(mesh, *velocity)), fd.Function(fd.FunctionSpace(mesh, *elevation))


def errors(pair: str, strategy: str, size: int) -> np.ndarray:
    """The L2 errors of one transfer of a smooth eddy plus a divergent flow."""
    donor, target = fd.UnitSquareMesh(size, size * 9 // 8), fd.UnitSquareMesh(size * 9 // 8, size)
    x, y = fd.SpatialCoordinate(donor) * fd.pi
    eddy, wave = fd.sin(2 * x) * fd.sin(y), fd.cos(x) * fd.cos(2 * y) / 4
    state = u, eta = blank(donor, pair)
    u.project(
        G / F * fd.perp(fd.grad(eddy)) + fd.grad(wave) / F, solver_parameters={"ksp_rtol": 1e-13}
    )
    eta.project(eddy + wave, solver_parameters={"ksp_rtol": 1e-13})
    moved = ba.get_transfer(strategy, f=F, g=G, depth=1.0)(state, target)
    return np.array(list(map(ba.l2_distance, state, moved)))


def noise_energies(
    pair: str, meshes: Sequence[MeshGeometry], transfers: int, strategy: str = "balanced"
) -> np.ndarray:
    """The energy of white noise, over its first value, after each round trip."""
    here, there = (blank(mesh, pair) for mesh in meshes)
    generator = np.random.default_rng(0)
    for field in here:
        field.dat.data_wo[...] = generator.normal(size=field.dat.data_ro.shape)
        field.dat.data[...] /= fd.norm(field)
    transfer = ba.get_transfer(strategy, f=F, g=G, depth=1.0, open_boundaries=[1])
    energies = [ba.energy(*here, depth=1, g=G)]
    for _ in range(transfers // 2):
        transfer(transfer(here, there), here)
        energies.append(ba.energy(*here, depth=1, g=G))
    return np.array(energies) / energies[0]


def main() -> None:
    warnings.simplefilter("ignore", ba.TransferWarning)  # noise flows through walls
    rows, meshes = [], (fd.UnitSquareMesh(24, 26), fd.UnitSquareMesh(26, 24))
    for strategy, pair in product(("balanced", "balanced-quiet"), PAIRS):
        coarse, fine = (errors(pair, strategy, size) for size in (32, 64))
        energies = noise_energies(pair, meshes, 200, strategy)
        rows.append(
            [
                strategy,
                pair,
                "{:.2f}, {:.2f}".format(*np.log2(coarse / fine)),
                "{:.2f}, {:.2f}".format(*fine / errors(pair, "galerkin", 64)),
                f"{energies[-1]:.3g}",
                f"{(energies[1:] / energies[:-1]).max():.5f}",
            ]
        )
    header = [
        "strategy",
        "pair",
        "order",
        "error over Galerkin's",
        "noise energy left",
        "largest growth",
    ]
    print(table(header, rows))


if __name__ == "__main__":
    main()
