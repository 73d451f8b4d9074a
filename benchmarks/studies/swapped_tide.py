"""Two periods of the North Sea's tide, which swap 24 times between two good meshes.

Usage: python -m benchmarks swapped_tide FOLDER, which holds the North Sea's files.
"""

import sys
from collections.abc import Sequence
from pathlib import Path

import firedrake as fd
from firedrake.mesh import MeshGeometry

import balanced_adapt as ba
from demos.report import table
from demos.seas import M2_PERIOD, as_it_stands, at_rest, m2_tide

SWAPS, STEPS = 24, 12
INTERVAL = 2 * M2_PERIOD / SWAPS


class Tide:
    def __init__(self, folder: Path, splits: int = 2) -> None:
        """The reference is the first mesh, with each cell split in four this many times."""
        first = ba.read_mesh(folder / "north_sea.msh")
        self._physics = {
            "f": 1.2e-4,
            "depth": ba.read_depth(folder / "north_sea_depth.csv"),
            "open_boundaries": [100],
        }
        self._truth = self._end([fd.MeshHierarchy(first, splits)[-1]])
        u, eta = self._end([first])
        speed = fd.Function(eta.function_space()).interpolate(fd.sqrt(fd.dot(u, u)))
        metric = ba.hessian_metric(eta, 3000)
        metric += ba.hessian_metric(speed, 3000)
        self.meshes = first, ba.remesh(first, as_it_stands(metric))

    def errors(self, meshes: Sequence[MeshGeometry], strategy: str = "galerkin") -> list[float]:
        """Of velocity and elevation at the end, in L2 and over their sizes."""
        pairs = zip(self._end(meshes, strategy), self._truth, strict=True)
        return [ba.l2_distance(ours, true) / fd.norm(true) for ours, true in pairs]

    def _end(self, meshes: Sequence[MeshGeometry], strategy: str = "galerkin") -> Sequence:
        settings = {"boundary_elevation": m2_tide, "drag": 2e-5, "dt": INTERVAL / STEPS}
        models = [ba.ShallowWater(at_rest(mesh), **settings, **self._physics) for mesh in meshes]
        transfer, here = ba.get_transfer(strategy, **self._physics), models[0]
        for swap in range(1, SWAPS + 1):
            here.advance(INTERVAL)
            if (there := models[swap % len(models)]) is not here:
                transfer(here.fields, there.fields)
                here, there.time = there, here.time
        return here.fields


def main() -> None:
    tide = Tide(Path(sys.argv[1]))
    runs = {"first mesh alone": tide.errors(tide.meshes[:1])}
    runs["second mesh alone"] = tide.errors(tide.meshes[1:])
    for name in ("galerkin", "balanced", "balanced-quiet"):
        runs[f"`{name}`"] = tide.errors(tide.meshes, name)
    rows = [[name, *(f"{each:.2%}" for each in errors)] for name, errors in runs.items()]
    print(table(["run", "error of u", "error of η"], rows))


if __name__ == "__main__":
    main()
