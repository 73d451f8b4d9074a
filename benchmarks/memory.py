"""Resident memory through 300 remeshes of a drifting eddy, with its files written."""

import ctypes
import tempfile
from typing import Any

import firedrake as fd
from firedrake.mesh import MeshGeometry

import balanced_adapt as ba
from demos.report import table
from demos.seas import first_state

from .resident import memory


def f(mesh: MeshGeometry) -> Any:
    return 1e-4 + 1.6e-11 * fd.SpatialCoordinate(mesh)[1]


def main(adapts: int = 300) -> None:
    sizes, state = {}, first_state()
    start = ba.ShallowWater(state.fields, f=f, depth=state.depth, dt=7200)
    models = ba.adaptive_loop(
        start, adapts, 86400.0, transfer="balanced", metric="present", fields=[1]
    )
    with tempfile.TemporaryDirectory() as folder:
        for done, model in enumerate(models, 1):
            ba.write_state(f"{folder}/{done}.nc", model.fields, **model.transfer_options)
            if done in (1, 20) or done % 50 == 0:
                ctypes.CDLL(None).malloc_trim(0)
                sizes[done] = memory("VmRSS")
    rows = [
        [done, f"{size / 2**20:.0f}", f"{size / sizes[20]:.3f}"] for done, size in sizes.items()
    ]
    print(table(["remeshes", "MiB", "over that at 20"], rows))


if __name__ == "__main__":
    main()
