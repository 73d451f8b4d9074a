"""``balanced-adapt check``"""

from __future__ import annotations

import platform
import warnings
from argparse import Namespace
from importlib.metadata import PackageNotFoundError, version

from firedrake import COMM_WORLD
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..errors import TransferWarning
from ..parallel import everywhere
from .console import say
from .trials import TRIALS

_PACKAGES = "balanced-adapt", "firedrake", "numpy", "scipy", "mmgpy", "netCDF4", "meshio", "pyproj"


def execute(_: Namespace) -> int:
    for name, found in _versions().items():
        say(f"{name:16}{found}")
    say("")
    failures = 0
    for name, (trial, remedy) in TRIALS.items():
        try:
            with warnings.catch_warnings(action="error", category=TransferWarning):
                say(f"{name:16}ok      {everywhere(COMM_WORLD, trial)}")
        except Exception as error:
            failures += 1
            say(f"{name:16}FAILED  {' '.join(str(error).split())[:300]}\n{'':24}{remedy}")
    say(f"\n{failures} of {len(TRIALS)} checks failed." if failures else "\nAll checks passed.")
    return int(failures > 0)


def _versions() -> dict[str, str]:
    extras = [x for x in ("mumps", "cholmod", "hypre", "mmg") if PETSc.Sys.hasExternalPackage(x)]
    return {
        **{name: _version(name) for name in _PACKAGES},
        "Python": platform.python_version(),
        "PETSc": ".".join(map(str, PETSc.Sys.getVersion())) + f" ({', '.join(extras)})",
        "MPI": MPI.Get_library_version().partition("\n")[0].partition(",")[0].strip("\0"),
    }


def _version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "not installed"
