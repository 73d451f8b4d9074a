"""The model's own factorisation beside PETSc's, which under mpiexec is MUMPS."""

import time

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

import balanced_adapt as ba
from demos.report import table
from demos.seas import at_rest, bell

STEPS = 20


def seconds(columns: int) -> tuple[float, float]:
    """For the set-up with the first step, and for each further step."""
    u, eta = at_rest(mesh := fd.SquareMesh(columns, columns, 1e6))
    eta.interpolate(bell(mesh, (5e5, 5e5), 1e5))
    model, moments = ba.ShallowWater((u, eta), f=1e-4, depth=50, dt=600), [time.perf_counter()]
    for count in (1, STEPS):
        model.advance(count * model.dt)
        moments.append(time.perf_counter())
    first, rest = np.diff(moments)
    return first, rest / STEPS


def main(columns: int = 224) -> None:
    options, found = PETSc.Options("balanced_adapt_direct_"), []
    seconds(10)  # compiles
    for _ in range(3):
        ours = seconds(columns)
        options["pc_type"] = "lu"
        found.append([ours, seconds(columns)])
        del options["pc_type"]
    medians = zip(["ours", "PETSc's"], np.median(found, axis=0), strict=True)
    rows = [[name, f"{first:.3g}", f"{step:.3g}"] for name, (first, step) in medians]
    PETSc.Sys.Print(table([f"{2 * columns**2:,} cells", "set-up, s", "a step, s"], rows))


if __name__ == "__main__":
    main()
