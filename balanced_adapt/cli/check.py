"""``balanced-adapt check``: small problems with known answers, for all that we stand on."""

import platform
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import firedrake as fd
import numpy as np
from firedrake import COMM_WORLD
from firedrake.petsc import PETSc
from mpi4py import MPI

from balanced_adapt.adapt.remeshing.remesh import remesh
from balanced_adapt.base.errors import TransferError, TransferWarning
from balanced_adapt.base.fem import trust
from balanced_adapt.base.fem.cells import Cells, cell_count
from balanced_adapt.base.fem.fields import mesh_of, store
from balanced_adapt.base.geometry.reference import lattice
from balanced_adapt.base.parallel import everywhere
from balanced_adapt.files.runs.netcdf import release
from balanced_adapt.files.runs.state import read_state, write_state
from balanced_adapt.shallow_water.model import ShallowWater, at_rest
from balanced_adapt.transfers.balance.diagnostics import helmholtz_decomposition, l2_distance
from balanced_adapt.transfers.strategies.galerkin import Galerkin

from .console import say

_PACKAGES = "balanced-adapt", "firedrake", "numpy", "scipy", "mmgpy", "netCDF4", "pyproj"


def _within(what: str, error: float, bound: float) -> str:
    if not error <= bound:
        raise TransferError(f"{what}: the error is {error:.1e}, and should be below {bound:.0e}.")
    return f"{what}: error {error:.0e}"


def _polynomials(columns: int, rows: int, comm: object = fd.COMM_WORLD) -> tuple[fd.Function, ...]:
    """A state in balance for f = g, made without any kernel of Firedrake's."""
    mesh = fd.UnitSquareMesh(columns, rows, comm=comm)
    cells, (u, eta) = Cells.of(mesh), at_rest(mesh)
    x, y = np.moveaxis(cells.points(lattice(2)), -1, 0)
    cells.write(u, np.array([-x - 4 * y, 2 * x + y]))
    cells.write(eta, x * x + x * y + 2 * y * y)
    return u, eta


def _compiler() -> str:
    name, mesh = trust.identity(fd.COMM_WORLD), fd.UnitSquareMesh(4, 4)
    x, y = fd.SpatialCoordinate(mesh)
    cubic = fd.Function(fd.FunctionSpace(mesh, "CG", 3)).interpolate(x**3 + 2 * y**3)
    flow = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 2)).interpolate(fd.perp(fd.grad(cubic)))
    cells = Cells.of(mesh)
    x, y = np.moveaxis(cells.points(lattice(2)), -1, 0)
    error = cells.norm(cells.read(flow) - np.array([-6 * y * y, 3 * x * x]))
    report = _within(f"a kernel of Firedrake's under {name}", error, 1e-12)
    if trust.is_faulty(name):
        raise TransferError(f"{name} got this kernel right, but is known to get others wrong.")
    return report


def _kernel() -> str:
    old, new = _polynomials(5, 7)[0], _polynomials(8, 3)[0]
    cells = Cells.of(mesh_of(new))
    error = cells.norm(cells.read(Galerkin()(old, mesh_of(new))) - cells.read(new))
    return _within("a linear flow between two meshes", error, 1e-13)


def _solvers() -> str:
    errors = []
    for size in (6, 60):  # one is factorised, and the other goes to multigrid
        u, eta = _polynomials(size, size)
        cells = Cells.of(mesh_of(u))
        potential = helmholtz_decomposition(u, f=1.0, level_walls=False)[0]
        errors.append(cells.norm(cells.read(eta) - cells.read(potential) - 5 / 4))
    # A projection leaves a residual that is orthogonal to its result.
    steps = fd.Function(fd.FunctionSpace(mesh_of(u), "DG", 0))
    cells.write(steps, np.sin(40 * cells.points(lattice(0))[..., 0]))
    best, given = cells.read(Galerkin()(steps, eta.function_space())), cells.read(steps)
    errors.append(
        abs(cells.norm(best) ** 2 + cells.norm(best - given) ** 2 - cells.norm(given) ** 2)
    )
    return _within("Poisson's equation and a mass matrix", max(errors), 1e-9)


def _model() -> str:
    u, eta = at_rest(mesh := fd.UnitSquareMesh(16, 2))
    cells = Cells.of(mesh)
    start = np.cos(np.pi * cells.points(lattice(2))[..., 0])
    cells.write(eta, start)
    ShallowWater((u, eta), f=0, g=1, depth=1, dt=0.01).advance(1)
    return _within("half a period of a seiche", cells.norm(cells.read(eta) + start), 1e-3)


def _mmg() -> str:
    mesh = fd.UnitSquareMesh(4, 4)
    metric = fd.Function(fd.TensorFunctionSpace(mesh, "CG", 1))
    store(metric, 400 * np.eye(2)[..., None])
    cells = Cells.of(new := remesh(mesh, metric))
    if not 700 < cell_count(new) < 1200:
        raise TransferError(f"It made {cell_count(new)} cells where about 920 fit.")
    return _within(f"the area of {cell_count(new)} cells", abs(cells.total(cells.area) - 1), 1e-13)


def _netcdf() -> str:
    state = _polynomials(3, 4, fd.COMM_SELF)
    with TemporaryDirectory() as folder:
        write_state(path := Path(folder) / "state.nc", state, crs="EPSG:32630")
        error = max(map(l2_distance, state, read_state(path, comm=fd.COMM_SELF).fields))
    return _within("a state written and read", error, 1e-13)


TRIALS: dict[str, tuple[Callable[[], str], str]] = {
    "compiler": (_compiler, trust.REMEDY),
    "our kernel": (_kernel, "Unset BALANCED_ADAPT_CFLAGS, and run firedrake-clean."),
    "solvers": (_solvers, "Remove any -balanced_adapt_ options from PETSC_OPTIONS."),
    "model": (_model, "Mend the failures above first, then run firedrake-clean."),
    "Mmg": (_mmg, "Run: pip install --force-reinstall --no-deps 'mmgpy>=0.17.1,<0.18'"),
    "netCDF": (
        _netcdf,
        "Check that TMPDIR has room, or install netCDF4 and pyproj again with pip.",
    ),
}
"""Each trial returns what it found, or raises. With it stands the remedy."""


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
        **{name: release(name) or "not installed" for name in _PACKAGES},
        "Python": platform.python_version(),
        "PETSc": ".".join(map(str, PETSc.Sys.getVersion())) + f" ({', '.join(extras)})",
        "MPI": MPI.Get_library_version().partition("\n")[0].partition(",")[0].strip("\0"),
    }
