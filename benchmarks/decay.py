"""The worst cells of a real mesh, through many remeshes that follow a moving hump."""

import argparse
import time
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.mesh import MeshGeometry

import balanced_adapt as ba
from demos.report import table
from demos.seas import bell, centroid

CELLS, MIN_SIZE = 11000, 5e3


def worst_cells(mesh: MeshGeometry) -> tuple[float, float]:
    """The shortest edge, and the worst shape, which is 1 for an equilateral cell."""
    corners = (mesh.coordinates.dat.data_ro @ [1, 1j])[mesh.coordinates.cell_node_map().values]
    sides = corners - np.roll(corners, 1, axis=1)
    areas = abs((sides[:, 0].conj() * sides[:, 1]).imag) / 2
    return abs(sides).min(), (4 * 3**0.5 * areas / (abs(sides) ** 2).sum(axis=1)).min()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mesh", type=Path, help="such as the North Sea")
    parser.add_argument("--crs", default="EPSG:32630")
    parser.add_argument("--remeshes", type=int, default=1000)
    arguments = parser.parse_args()

    mesh = ba.read_mesh(arguments.mesh, crs=arguments.crs)
    middle, found, seconds = np.array(centroid(mesh)), [], []
    for turn in range(arguments.remeshes):
        centre = middle + 4e5 * np.array([np.cos(0.37 * turn), np.sin(0.23 * turn)])
        hump = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(bell(mesh, centre, 1e5))
        metric = ba.hessian_metric(hump, CELLS, min_size=MIN_SIZE)
        start = time.perf_counter()
        mesh = ba.remesh(mesh, metric)
        seconds.append(time.perf_counter() - start)
        found.append(worst_cells(mesh))
    rows = []
    for name, span in {
        "first 10": slice(10),
        "last 100": slice(-100, None),
        "all": slice(None),
    }.items():
        edge, shape = np.min(found[span], axis=0)
        rows.append([name, f"{edge:.0f}", f"{shape:.3g}", f"{np.mean(seconds[span]):.3f}"])
    print(table(["remeshes", "shortest edge, m", "worst shape", "s for each"], rows))


if __name__ == "__main__":
    main()
