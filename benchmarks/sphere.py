"""The time of a transfer on the sphere, beside that of the same elements in the plane."""

import argparse
import time
from collections.abc import Sequence

import firedrake as fd
import numpy as np
from firedrake.mesh import MeshGeometry

import balanced_adapt as ba
from demos.globes import at_rest, globe
from demos.report import table
from demos.seas import cell_count

from .studies.compatible import turned


def microseconds_for_each_cell(meshes: Sequence[MeshGeometry], name: str) -> float:
    old, new = map(at_rest, meshes)
    x = fd.SpatialCoordinate(meshes[0]) / 2e6
    old[0].interpolate(turned(fd.grad(1e6 * fd.sin(x[0]) * fd.sin(x[1])), meshes[0]))
    old[1].interpolate(fd.cos(x[0]))
    began = time.perf_counter()
    ba.transfer(old, new, name, f=1e-4, depth=5000.0, open_boundaries=(), check_water=False)
    return 1e6 * (time.perf_counter() - began) / cell_count(meshes[0])


def pairs(cells: int) -> list[list[MeshGeometry]]:
    """The plane is periodic, so that it has no walls either."""
    side, width = round((cells / 2) ** 0.5), 4e6 * np.pi
    sizes = (side - side // 20, side + side // 20), (side + side // 20, side - side // 20)
    plane = [fd.PeriodicSquareMesh(*each, width) for each in sizes]
    return [plane, [globe(cells), globe(cells + 500)]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=80_000)
    small, large, rows = pairs(1000), pairs(parser.parse_args().cells), []
    for name in ("galerkin", "balanced-quiet"):
        *_, plane, sphere = (microseconds_for_each_cell(x, name) for x in (*small, *large))
        rows.append([name, f"{plane:.0f}", f"{sphere:.0f}", f"{sphere / plane:.2f}"])
    print(table(["BDM2 x DG1, µs for each cell", "plane", "sphere", "ratio"], rows))


if __name__ == "__main__":
    main()
