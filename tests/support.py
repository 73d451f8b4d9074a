"""Meshes, states and independent measures that the tests share. All work on any number of ranks."""

import logging
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import chdir, contextmanager
from dataclasses import astuple
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.spatial import Delaunay
from scipy.special import ndtri

import balanced_adapt as ba
from balanced_adapt.adapt.remeshing import passes
from balanced_adapt.adapt.remeshing.patch import Changed
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.fields import mesh_of, primal_space, store
from balanced_adapt.base.fem.meshes import build_mesh, piece_from
from balanced_adapt.base.geometry.reference import lattice
from balanced_adapt.base.geometry.triangulation import UNTAGGED, Triangulation
from balanced_adapt.base.pieces.listing import Listing
from balanced_adapt.shallow_water.model import at_rest
from balanced_adapt.transfers.balance.walls import Walls

ROOT = Path(__file__).parents[1]
REAL = Path(os.environ.get("BALANCED_ADAPT_MESHES", ROOT.parent / "shared" / "meshes"))
BALANCED = ["balanced", "balanced-quiet", "balanced-dirichlet", "balanced-collocation"]
STRATEGIES = ["galerkin", "grandy", "collocation", *BALANCED]
TIGHT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}

# For states that are not meant to respect the walls.
leaky = pytest.mark.filterwarnings("ignore:Water flows through")
needs_mmg = pytest.mark.skipif(
    not PETSc.Sys.hasExternalPackage("mmg"), reason="Animate cannot remesh: this PETSc lacks Mmg"
)
other_coast = pytest.mark.filterwarnings("ignore:The coastlines differ")


def real(name):
    if not (REAL / name).exists():
        pytest.skip(f"the real mesh {name} is absent; set BALANCED_ADAPT_MESHES to its folder")
    return REAL / name


def untagged(vertices, triangles):
    nothing = np.empty((0, 2), int), np.empty(0, int)
    return Triangulation(vertices, triangles, np.full(len(triangles), UNTAGGED), *nothing)


def scattered(count, seed):
    """A random triangulation of the unit square, in which cells come in both orientations."""
    random = np.random.default_rng(seed)
    side = np.linspace(0, 1, max(2, round(count**0.5)))
    rim = [(x, y) for x in side for y in side if {x, y} & {0, 1}]
    vertices = np.vstack([rim, random.uniform(0.02, 0.98, (count, 2))])
    triangles = Delaunay(vertices).simplices
    return untagged(vertices, random.permuted(triangles, axis=1))


def gathered(mesh):
    """The whole mesh as tables, on every rank."""
    shares = mesh.comm.allgather(astuple(Listing(piece_from(Cells.of(mesh))).tables))
    return Triangulation(
        *(x[0] if x[0] is None else np.concatenate(x) for x in zip(*shares, strict=True))
    )


def carved(columns, rows, land=(), *, jitter=0.0, comm=fd.COMM_WORLD):
    """The unit square, less boxes of land (left, bottom, right, top) whose sides are grid lines."""
    i, j = np.mgrid[: columns + 1, : rows + 1].reshape(2, -1)
    vertices, index = (
        np.column_stack([i / columns, j / rows]),
        np.arange(len(i)).reshape(-1, rows + 1),
    )
    a, b, c, d = (
        each.ravel() for each in (index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:])
    )
    triangles = np.vstack([np.column_stack([a, b, c]), np.column_stack([a, d, c])])
    for box in land:
        centres = vertices[triangles].mean(axis=1)
        triangles = triangles[~((centres > box[:2]) & (centres < box[2:])).all(axis=1)]
    used, triangles = np.unique(triangles, return_inverse=True)
    whole = untagged(vertices[used], triangles.reshape(-1, 3))
    inner = np.setdiff1d(np.arange(len(used)), whole.boundary())
    shifts = np.random.default_rng(columns).uniform(-jitter, jitter, (len(inner), 2))
    whole.vertices[inner] += shifts / [columns, rows]
    return build_mesh(whole, comm)


ISLANDS = [(0.2, 0.2, 0.4, 0.4), (0.6, 0.4, 0.8, 0.8)]


def island_meshes(comm=fd.COMM_WORLD):
    return [carved(*size, ISLANDS, jitter=0.2, comm=comm) for size in ((15, 20), (25, 15))]


def white_noise(cells, nodes, seed, shape=()):
    """Normal values at these nodes of each cell. Places alone set them, not the partition."""
    points = cells.points(nodes)
    places = np.concatenate([points, np.broadcast_to(points.mean(axis=0), points.shape)], axis=-1)
    low, span = np.tile(cells.box.low, 2), (cells.box.high - cells.box.low).max()
    # An irrational scale keeps the points of a regular mesh away from ties in the rounding.
    keys = np.floor((places - low) / span * np.pi * 1e5 + 0.37).astype(np.uint64)
    state = np.arange(np.prod(shape, dtype=int), dtype=np.uint64) + np.uint64(1000 * seed + 1)
    state = state.reshape(*shape, 1, 1)
    for key in (0, *np.moveaxis(keys, -1, 0), 0):
        state = (state + key) * np.uint64(0x9E3779B97F4A7C15)
        state = state ^ (state >> np.uint64(29))
    return ndtri(((state >> np.uint64(12)) + 0.5) / 2**52)


def shared_noise(numbering, values):
    """For each unknown, one normal value from those at its nodes."""
    return numbering.add(values) / np.sqrt(numbering.add(np.ones(values.shape[-2:])))


def fill_with_noise(field, seed=0):
    cells = Cells(mesh_of(field))
    for index, part in enumerate(field.subfunctions):
        space = cells.space(primal_space(part))
        values = white_noise(cells, space.nodes, seed + 7 * index, primal_space(part).value_shape)
        store(
            part, shared_noise(space.numbering, values) if space.nodal else space.from_nodes(values)
        )
    return field


def noise(mesh, seed=0, degree=2):
    return tuple(fill_with_noise(each, seed + i) for i, each in enumerate(at_rest(mesh, degree)))


def slope(mesh):
    return 1 + 4 * fd.SpatialCoordinate(mesh)[0]


def coefficient(f, mesh):
    return f(mesh) if callable(f) else fd.Constant(f)


def geostrophic(eta, f, g):
    """The velocity that Firedrake's own forms put in balance with eta."""
    mesh = eta.function_space().mesh()
    u = at_rest(mesh, eta.ufl_element().degree())[0]
    if not callable(f):
        return u.interpolate(fd.Constant(g / f) * fd.perp(fd.grad(eta)))
    trial, w = fd.TrialFunction(u.function_space()), fd.TestFunction(u.function_space())
    load = fd.Constant(g) * fd.inner(fd.perp(fd.grad(eta)), w) * fd.dx
    fd.solve(f(mesh) * fd.inner(trial, w) * fd.dx == load, u, solver_parameters=TIGHT)
    return u


def random_balanced(mesh, f, g, *, open_boundaries=(), degree=2, seed=0):
    """A random elevation in which each wall stands at a random level of its own."""
    eta, cells = at_rest(mesh, degree)[1], Cells(mesh)
    tied = Walls(cells, tuple(open_boundaries), degree).tied
    cells.write(eta, tied.gather(shared_noise(tied, white_noise(cells, lattice(degree), seed))))
    return geostrophic(eta, f, g), eta


def smooth(mesh, degree=2):
    """Smooth, far from balance, and not level on any wall."""
    u, eta = at_rest(mesh, degree)
    x, y = fd.SpatialCoordinate(mesh)
    u.interpolate(fd.as_vector([fd.sin(3 * x + y), fd.cos(2 * x * y) - x]))
    return u, eta.interpolate(fd.exp(x) * fd.cos(4 * y) + 2)


def imbalance(u, eta, f, g):
    """By UFL alone, so that it does not share a fault with the transfer."""
    mesh = u.function_space().mesh()
    force = coefficient(f, mesh) * fd.perp(u) + fd.Constant(g) * fd.grad(eta)
    if callable(f):
        force = fd.project(force, u.function_space(), solver_parameters=TIGHT)
    return fd.norm(force) / (g * fd.norm(fd.grad(eta)))


def largest(field):
    return field.comm.allreduce(abs(field.dat.data_ro).max(initial=0), MPI.MAX)


def gap(first, second):
    """The largest difference between the coefficients of two fields in one space."""
    difference = abs(first.dat.data_ro - second.dat.data_ro).max(initial=0)
    return first.comm.allreduce(difference, MPI.MAX)


def drift(fields, *, dt=0.01, depth=1.0, **physics):
    """The largest change of either field in ten steps, over its size."""
    model = ba.ShallowWater(
        [each.copy(deepcopy=True) for each in fields], dt=dt, depth=depth, **physics
    )
    model.advance(10 * dt)
    return max(gap(new, old) / largest(old) for new, old in zip(model.fields, fields, strict=True))


def error_ratios(state, mesh, name, **options):
    """The errors of one transfer over Galerkin's."""
    ours, best = (ba.get_transfer(each, **options)(state, mesh) for each in (name, "galerkin"))
    return [
        ba.l2_distance(x, a) / ba.l2_distance(x, b)
        for x, a, b in zip(state, ours, best, strict=True)
    ]


def dot(duals, fields):
    local = sum(np.vdot(a.dat.data_ro, b.dat.data_ro) for a, b in zip(duals, fields, strict=True))
    return fd.COMM_WORLD.allreduce(local)


def assert_transposed(transfer, state, target):
    moved = transfer(state, target)
    seeds = [fd.Cofunction(each.function_space().dual()) for each in moved]
    random = np.random.default_rng(fd.COMM_WORLD.rank)
    for seed in seeds:
        seed.dat.data[:] = random.normal(size=seed.dat.data_ro.shape)
    pulled = transfer(seeds, [each.function_space() for each in state])
    assert dot(pulled, state) == pytest.approx(dot(seeds, moved), rel=1e-9)


def import_gusto():
    """On import it starts a log in the present folder, and takes over warnings and errors."""
    hook = sys.excepthook
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        gusto = pytest.importorskip("gusto", reason="Gusto is not installed")
    sys.excepthook = hook
    logging.captureWarnings(False)
    gusto.logger.setLevel(logging.ERROR)
    return gusto


@contextmanager
def unmended():
    """Within this, `remesh` gives what Mmg does by itself, with all its slivers."""
    run_mmg = passes.run_mmg

    def unchanged(mesh, *_):
        return Changed(mesh, np.arange(len(mesh.vertices)))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(passes, "without_slivers", unchanged)
        patch.setattr(passes, "run_mmg", lambda *x, **y: run_mmg(*x, **y | {"is_cut": True}))
        yield


@contextmanager
def petsc_options(**options):
    database = PETSc.Options("balanced_adapt_")
    try:
        for key, value in options.items():
            database[key] = value
        yield
    finally:
        for key in options:
            del database[key]


def python_command(*arguments, ranks=1):
    return [
        *(["mpiexec", "-n", str(ranks)] if ranks > 1 else []),
        sys.executable,
        *map(str, arguments),
    ]


def passed_on_ranks(ranks, *chosen, **options):
    """Run these tests under MPI. All must pass, and this gives their number."""
    # Each rank is a pytest of its own, and must not clear away the others' folders.
    flags = "-q", "-x", "-p", "no:cacheprovider", "-o", "tmp_path_retention_count=1000"
    result = python("-m", "pytest", *flags, *chosen, ranks=ranks, **options)
    assert result.returncode == 0, result.stdout[-5000:] + result.stderr[-2000:]
    return min(map(int, re.findall(r"(\d+) passed", result.stdout)))


def python(*arguments, ranks=1, cwd=ROOT, timeout=400, path=()):
    """Run a new interpreter. It gets os.environ, which lacks the traces of our own MPI start.

    If it prints nothing for ``timeout`` seconds, the test fails with the stack of each rank.
    """
    paths = [ROOT, ROOT / "tests" / "watched", *path, os.environ.get("PYTHONPATH", "")]
    command = python_command(*arguments, ranks=ranks)
    with tempfile.TemporaryDirectory() as stacks:
        settings = {
            "PYTHONPATH": os.pathsep.join(map(str, paths)),
            "OMPI_MCA_mpi_yield_when_idle": "1",
            "STACKS": stacks,
        }
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, cwd=cwd, env=os.environ | settings, **pipes) as process:
            printed = None
            while True:
                try:
                    output = process.communicate(timeout=timeout)
                    return subprocess.CompletedProcess(command, process.returncode, *output)
                except subprocess.TimeoutExpired as wait:
                    if (wait.stdout or b"") == (printed or b""):
                        pytest.fail(_where_it_hangs(process, Path(stacks)), pytrace=False)
                    printed = wait.stdout


def _where_it_hangs(process, stacks):
    process.send_signal(signal.SIGUSR1)  # mpiexec hands it on
    time.sleep(3)
    process.terminate()
    return f"The job hangs, after printing:\n{process.communicate()[0][-1000:]}\n" + "\n".join(
        f"{each.name}: {each.read_text() or 'past the end of Python'}"
        for each in sorted(stacks.iterdir())
    )
