"""Resident memory through 300 remeshes of a drifting eddy, with its files written."""

import ctypes
import tempfile

from balanced_adapt.adapt.mmg import remesh
from balanced_adapt.cli.simulation import Run

from ..report import table
from .measure import memory


def main(adapts: int = 300) -> None:
    sizes = {}
    with tempfile.TemporaryDirectory() as folder:
        run = Run(folder, {"adapts": adapts, "interval": 86400.0}, resume=False, overwrite=False)
        run.start()
        for done, _ in enumerate(run.cycles(remesh), 1):
            if done in (1, 20) or done % 50 == 0:
                ctypes.CDLL(None).malloc_trim(0)
                sizes[done] = memory("VmRSS")
    rows = [
        [done, f"{size / 2**20:.0f}", f"{size / sizes[20]:.3f}"] for done, size in sizes.items()
    ]
    print(table(["remeshes", "MiB", "over that at 20"], rows))


if __name__ == "__main__":
    main()
