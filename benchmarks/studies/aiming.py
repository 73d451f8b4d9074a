"""Meshes that aim at gauges, against those that serve the whole sea, in ShallowWater.

Usage: python -m benchmarks aiming [FOLDER], which is that of Thetis's example tohoku_inversion.
"""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import xarray
from firedrake.mesh import MeshGeometry
from pyproj import Transformer

import balanced_adapt as ba
from demos.report import table
from demos.seas import at_rest, bell, cell_count, mesh_of

from ..tsunami import OCEAN, Tsunami, hump

FAR = (134.4753, 32.3907), (134.3712, 32.6431)
NEAR = (141.6856, 38.2325), (141.1856, 36.9714)


class Case(NamedTuple):
    start: Callable[[MeshGeometry], Any]
    mesh: MeshGeometry
    gauges: Sequence[Sequence[float]]
    adapts: int
    interval: float

    def in_one_interval(self) -> "Case":
        return self._replace(adapts=1, interval=self.adapts * self.interval)


def basin() -> Case:
    """An ocean of 4,000 by 3,000 km with a ridge, and two gauges on the shelf of its far coast."""

    def depth(mesh: MeshGeometry) -> Any:
        x, y = fd.SpatialCoordinate(mesh) / 1e6
        ridge = fd.exp(-(((x - 2.3 - 0.3 * y) / 0.2) ** 2))
        return 4500 - 2000 * ridge - 2000 * (1 + fd.tanh((x - 3.8) / 0.1))

    def start(mesh: MeshGeometry) -> ba.ShallowWater:
        u, eta = at_rest(mesh)
        eta.interpolate(bell(mesh, (1e6, 1.4e6), 60e3))
        return ba.ShallowWater((u, eta), f=0, depth=depth, dt=60.0, radiating=[1, 3, 4])

    gauges = (3.9e6, 1.9e6), (3.95e6, 1.6e6)
    return Case(start, fd.RectangleMesh(80, 60, 4e6, 3e6), gauges, 8, 2100.0)


def japan(example: Path, places: Sequence[Sequence[float]], adapts: int, duration: float) -> Case:
    sea, to_plane = Tsunami(example), Transformer.from_crs(4326, 32654, always_xy=True)

    def start(mesh: MeshGeometry) -> ba.ShallowWater:
        u, eta = at_rest(mesh)
        eta.interpolate(hump(mesh))
        return ba.ShallowWater((u, eta), f=0, depth=sea.bed, dt=30.0, open_boundaries=[OCEAN])

    gauges = [to_plane.transform(*each) for each in places]
    return Case(start, sea.mesh, gauges, adapts, duration / adapts)


def record(case: Case, mesh: MeshGeometry, **options: Any) -> tuple[np.ndarray, float, dict]:
    """The levels at the gauges, the mean number of cells, and the seconds in each part."""
    with TemporaryDirectory() as own:
        folder = mesh.comm.bcast(own)
        output = ba.Output(folder, grid=None, on=case.mesh, gauges=case.gauges)
        loop = ba.adaptive_loop(
            case.start(mesh), case.adapts, case.interval, output=output, **options
        )
        cells = np.mean([cell_count(mesh_of(each.fields[0])) for each in loop])
        levels = xarray.load_dataset(Path(folder, "gauges.nc"))["elevation"].values
        mesh.comm.barrier()
    return levels, float(cells), loop.seconds


def still(mesh: MeshGeometry) -> dict[str, Any]:
    """The options of a loop that stays on this mesh."""
    return {"metric": lambda _: None, "remesher": lambda *_, **__: mesh, "keep_mesh": True}


def on_fixed(case: Case, splits: int) -> np.ndarray:
    mesh = fd.MeshHierarchy(case.mesh, splits)[-1]
    return record(case, mesh, **still(mesh))[0]


def relative_miss(levels: np.ndarray, truth: np.ndarray) -> float:
    """In L2 over the whole records."""
    return float(np.linalg.norm(levels - truth) / np.linalg.norm(truth))


def error(case: Case, truth: np.ndarray, metric: str, cells: int) -> tuple[float, float]:
    """Also gives the mean number of cells."""
    levels, count, _ = record(case, case.mesh, metric=metric, cells=cells, adapt_first=case.start)
    return relative_miss(levels, truth), count


def main() -> None:
    cases = {"basin": (basin(), 4000)}
    for example in map(Path, sys.argv[1:]):
        cases["Japan Sea, far"] = japan(example, FAR, 6, 7200.0), 6000
        cases["Japan Sea, near"] = japan(example, NEAR, 4, 3600.0), 6000
    rows = []
    for name, (case, cells) in cases.items():
        truth = on_fixed(case, 3)
        for metric in ("look-ahead", "gauges"):
            found = (error(case, truth, metric, factor * cells) for factor in (1, 2, 4))
            rows.append([name, metric, *(f"{miss:.2%} on {count:,.0f}" for miss, count in found)])
    print(table(["", "metric", "few cells", "twice as many", "four times"], rows))


if __name__ == "__main__":
    main()
