"""The time and memory that large input files take, each in a process of its own.

Usage: python -m benchmarks reading
"""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import firedrake as fd
import numpy as np

import balanced_adapt as ba
from demos.report import table

from .resident import memory

WIDTH, CORNER, UTM = 5e5, np.array([3e5, 6e6]), "EPSG:32631"


def lattice(side: int) -> np.ndarray:
    """Rows of x, y and depth."""
    x, y = np.mgrid[0 : WIDTH : side * 1j, 0 : WIDTH : side * 1j].reshape(2, -1)
    return np.column_stack([x + CORNER[0], y + CORNER[1], 50 + 20 * np.sin(x / 3e4) + y / 1e4])


def write_mesh(kind: str, path: Path, cells: int) -> None:
    side = round((cells / 2) ** 0.5) + 1
    nodes = np.column_stack([np.arange(side**2) + 1, lattice(side)])
    a = 1 + np.arange(side**2).reshape(side, side)[:-1, :-1].ravel()
    corners = np.vstack([np.c_[a, a + side, a + 1], np.c_[a + 1, a + side, a + side + 1]])
    rows, n, m = np.column_stack([np.arange(len(corners)) + 1, corners]), len(nodes), len(corners)
    head, node, middle, cell, tail = {
        "fort.14": (f"sea\n{m} {n}\n", "%d %.2f %.2f %.2f", "", "%d 3 %d %d %d", ""),
        "SMS": ("MESH2D\n", "ND %d %.2f %.2f -%.2f", "", "E3T %d %d %d %d 1", ""),
        "MIKE": (f"{n} UTM-31\n", "%d %.2f %.2f -%.2f 0", f"{m} 3 21\n", "%d %d %d %d", ""),
        "Gmsh": (
            f"$MeshFormat\n2 0 8\n$EndMeshFormat\n$Nodes\n{n}\n",
            "%d %.2f %.2f %.2f",
            f"$EndNodes\n$Elements\n{m}\n",
            "%d 2 2 0 1 %d %d %d",
            "$EndElements\n",
        ),
    }[kind]
    with path.open("w") as file:
        for text, values, form in ((head, nodes, node), (middle, rows, cell)):
            file.write(text)
            np.savetxt(file, values, form)
        file.write(tail)


def write_table(path: Path, points: int) -> None:
    np.savetxt(path, lattice(round(points**0.5)), "%.2f", ",", header="x,y,depth", comments="")


def write_esri(path: Path, points: int) -> None:
    side = round(points**0.5)
    header = f"ncols {side}\nnrows {side}\nxllcenter {CORNER[0]}\nyllcenter {CORNER[1]}"
    header += f"\ncellsize {WIDTH / (side - 1)}"
    np.savetxt(path, -lattice(side)[:, 2].reshape(side, -1), "%.2f", header=header, comments="")


def write_globe(path: Path, points: int) -> None:
    """In GEBCO's layout, with every value on the disk."""
    from scipy.io import netcdf_file

    rows = round((points / 2) ** 0.5)
    with netcdf_file(path, "w", version=2) as file:
        file.createDimension("lat", None)  # records, which can be added by hand below
        file.createDimension("lon", 2 * rows)
        file.createVariable("lon", "d", ["lon"])[:] = (np.arange(2 * rows) + 0.5) * 180 / rows - 180
        file.createVariable("lat", "d", ["lat"])[0] = -90 + 90 / rows
        heights = (-50 + 20 * np.sin(np.arange(2 * rows) / 50)).astype(">i2")
        file.createVariable("elevation", "h", ["lat", "lon"])[0] = heights
    with path.open("r+b") as raw:
        raw.seek(4)
        raw.write(rows.to_bytes(4, "big"))
        raw.seek(0, 2)
        for row in range(1, rows):
            raw.write(np.array(-90 + (row + 0.5) * 180 / rows, ">f8").tobytes() + heights.tobytes())


def measure(what: str, path: str) -> list[float]:
    mesh = fd.SquareMesh(100, 100, WIDTH)
    mesh.coordinates.dat.data[:] += CORNER
    before, began = memory("VmRSS"), time.perf_counter()
    if what == "mesh":
        ba.read_mesh(path)
    else:
        ba.read_depth(path, crs=UTM)(mesh)
    return [time.perf_counter() - began, memory("VmHWM") - before, memory("VmHWM")]


def main() -> None:
    contests: dict[str, tuple[str, Callable[[Path, int], None], int]] = {
        **{x: ("mesh", partial(write_mesh, x), 10**6) for x in ("fort.14", "SMS", "MIKE", "Gmsh")},
        "table": ("depth", write_table, 10**7),
        "ESRI grid": ("depth", write_esri, 10**7),
        "global netCDF grid": ("depth", write_globe, 86400 * 43200),
    }
    rows = []
    with TemporaryDirectory() as folder:
        path = Path(folder) / "input"
        for name, (what, write, size) in contests.items():
            found = []
            for count in (size // 4, size):
                write(path, count)
                command = [sys.executable, "-m", __spec__.name, what, str(path)]
                found.append(json.loads(subprocess.check_output(command).splitlines()[-1]))
            (small, large), megabytes = np.array(found), path.stat().st_size / 1e6
            figures = large[0], large[0] / small[0], large[2] / 1e6, large[1] / small[1]
            rows.append([name, f"{size:,}", f"{megabytes:.0f}", *(f"{x:.1f}" for x in figures)])
    growth = "times a quarter's"
    print(table(["file", "cells or points", "MB", "s", growth, "peak MB", growth], rows))


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure(*sys.argv[1:])))
    else:
        main()
