"""MPI. The tests marked any_ranks, here and in other files, run again on several ranks."""

import gc

import firedrake as fd
import numpy as np
import pytest
from support import (
    STRATEGIES,
    fill_with_noise,
    imbalance,
    island_meshes,
    leaky,
    noise,
    passed_on_ranks,
    python,
    random_balanced,
    slope,
    smooth,
)

import balanced_adapt as ba
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.meshes import piece_from
from balanced_adapt.base.geometry.reference import degree_of, lattice
from balanced_adapt.base.pieces.listing import Listing
from balanced_adapt.cli.settings import RunSettings
from balanced_adapt.cli.setup import _coriolis
from balanced_adapt.transfers.supermesh.supermesh import Supermesh

# Files are named, since each rank would take seconds to collect the rest.
CENTRAL = [
    "tests/transfers/balance/test_balance.py",
    "tests/transfers/balance/test_oceans.py",
    "tests/transfers/operators/test_adjoint.py",
    "tests/adapt/remeshing/test_patches.py",
    "tests/base/test_frontal.py",
    "tests/test_parallel.py",
    "-k",
    "(test_parallel and not garbage) or islands_at or awkward_meshes or dot_product"
    " or taylor_test_through_a_transfer or test_patches or test_frontal",
]
FEW = [
    "tests/adapt/remeshing/test_patches.py",
    "-k",
    "real_sea_keeps or one_old_cell or failure_on_one_patch or in_parts_resumes",
]


@pytest.mark.alone
def test_on_three_ranks():
    assert passed_on_ranks(3, "-m", "any_ranks and not slow", "tests", timeout=240)


@pytest.mark.slow
@pytest.mark.alone
@pytest.mark.parametrize("ranks", [2, 3, 4, 8])
def test_the_rest_on_several_ranks(ranks):
    chosen = {2: CENTRAL, 3: ["tests"], 4: CENTRAL, 8: FEW}[ranks]
    marks = "any_ranks and slow" if ranks == 3 else "any_ranks"
    assert passed_on_ranks(ranks, "-m", marks, *chosen, timeout=240)


def whole(field):
    cells = Cells.of(field.function_space().mesh())
    values = cells.read(field)
    rows = Listing(piece_from(cells)).in_cells(values.T, lattice(degree_of(values.shape[-2])))
    return np.concatenate(field.comm.allgather(rows))


@leaky
@pytest.mark.any_ranks
@pytest.mark.parametrize("name", STRATEGIES)
def test_the_result_is_the_serial_one(islands, name):
    results = []
    for donor, target in (islands, island_meshes(fd.COMM_SELF)):
        state = smooth(donor)
        results.append(ba.transfer(state, target, name, f=2.0, depth=slope))
    for start, spread, serial in zip(state, *results, strict=True):
        assert abs(whole(spread) - whole(serial)).max() < 1e-4 * ba.l2_distance(start, serial)


@pytest.mark.any_ranks
def test_random_fields_are_the_serial_ones(islands):
    def fields(mesh):
        flux = fill_with_noise(fd.Function(fd.FunctionSpace(mesh, "RT", 2)))
        return *noise(mesh), *random_balanced(mesh, 1.0, 1.0), flux

    for spread, serial in zip(
        *map(fields, (islands[0], island_meshes(fd.COMM_SELF)[0])), strict=True
    ):
        assert abs(whole(spread) - whole(serial)).max() < 1e-10 < 0.3 < whole(serial).std()


@pytest.mark.any_ranks
def test_balance_and_volume(islands):
    state = random_balanced(islands[0], 1e-4, 9.81)
    moved = ba.transfer(state, islands[1], "balanced", f=1e-4)
    assert imbalance(*moved, 1e-4, 9.81) < 1e-12
    assert ba.volume(moved[1]) == pytest.approx(ba.volume(state[1]), abs=1e-13)


@pytest.mark.any_ranks
def test_a_rank_receives_only_what_is_near():
    meshes = fd.UnitSquareMesh(48, 52), fd.UnitSquareMesh(52, 48)
    supermesh = Supermesh(*map(Cells, meshes))
    assert np.allclose(supermesh.overlaps.covered, 1)
    assert max(fd.COMM_WORLD.allgather(supermesh.received / supermesh.target.count)) < 1.25


@pytest.mark.any_ranks
def test_ranks_may_collect_garbage_at_different_times():
    rank, transfer = fd.COMM_WORLD.rank, ba.get_transfer("balanced", f=1.0)
    order, own = np.random.default_rng(0), np.random.default_rng(rank + 1)
    meshes = [fd.UnitSquareMesh(4 + i, 9 - i) for i in range(6)]
    state = random_balanced(meshes[0], 1.0, 9.81)
    volume = ba.volume(state[1])
    gc.disable()
    try:
        for _ in range(200):
            index = order.integers(6)
            if order.random() < 0.15:  # the old one lingers on the ranks that have not collected
                meshes[index] = fd.UnitSquareMesh(4 + index, 9 - index)
            if own.random() < 0.1:
                gc.collect()
            state = transfer(state, meshes[index])
    finally:
        gc.enable()
    assert imbalance(*state, 1.0, 9.81) < 1e-11
    assert ba.volume(state[1]) == pytest.approx(volume, abs=1e-12)


@leaky
@pytest.mark.any_ranks
def test_ranks_agree_on_a_mesh_that_one_of_them_knows_twice():
    transfer = ba.get_transfer("balanced", f=1.0)

    def moved(state):
        """To a mesh that then lingers on all ranks but the first."""
        change = ba.volume(transfer(state, fd.UnitSquareMesh(4, 5))[1]) - ba.volume(state[1])
        if fd.COMM_WORLD.rank == 0:
            gc.collect()
        return change

    first, other = smooth(fd.UnitSquareMesh(5, 4)), smooth(fd.UnitSquareMesh(3, 3))
    gc.disable()
    try:
        state = transfer(first, fd.UnitSquareMesh(6, 6))
        # The other ranks forget the state's mesh as a target, and then all meet it as a donor.
        changes = [moved(each) for each in (*[other] * 4, state, state)]
    finally:
        gc.enable()
    assert changes == pytest.approx([0] * 6, abs=1e-12)


@leaky
@pytest.mark.any_ranks
def test_a_callable_that_fails_on_one_rank_fails_on_all(squares):
    def failing(_):
        if fd.COMM_WORLD.rank == fd.COMM_WORLD.size - 1:
            raise ZeroDivisionError
        return 1.0

    with pytest.raises(ZeroDivisionError):
        ba.transfer(smooth(squares[0]), squares[1], "balanced-quiet", f=1.0, depth=failing)
    for key in ("f", "depth", "boundary_elevation"):
        model = ba.ShallowWater(smooth(squares[0]), **{"f": 1, "depth": 1, "dt": 1, key: failing})
        with pytest.raises(ZeroDivisionError):
            model.advance(1)


@pytest.mark.any_ranks
def test_a_projection_that_fails_on_one_rank_fails_on_all():
    f, mesh = (
        _coriolis(RunSettings(), "EPSG:32630", np.array([5e5, 6e6]))[0],
        fd.UnitSquareMesh(6, 6),
    )
    mesh.coordinates.dat.data[(mesh.coordinates.dat.data_ro == 1).all(axis=1)] = 1e9
    with pytest.raises(ba.TransferError, match="outside the range of the projection"):
        f(mesh)


@pytest.mark.any_ranks
def test_a_rank_holds_only_its_share_of_a_depth_table(shared_path):
    if fd.COMM_WORLD.rank == 0:
        np.savetxt(shared_path / "d.xyz", 1 + np.random.default_rng(0).random((3000, 3)))
    depth = ba.read_depth(shared_path / "d.xyz")
    mesh = fd.UnitSquareMesh(4, 4)
    mesh.coordinates.dat.data[:] += 1
    assert depth.bed_for(mesh)._triangles.count < 6200 / fd.COMM_WORLD.size


UNEVEN_END = """
import ctypes
import firedrake as fd
import balanced_adapt as ba

space = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
ba.transfer(fd.Function(space), space)
matrix = fd.assemble(fd.TrialFunction(space) * fd.TestFunction(space) * fd.dx).petscmat
factors = fd.PETSc.PC().create()
factors.setOperators(matrix)
factors.setType("lu")
factors.setFactorSolverType("mumps")
factors.setUp()
if fd.COMM_WORLD.rank:  # as when a traceback outlives the interpreter on some ranks
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(factors.getFactorMatrix()))
"""


@pytest.mark.slow
def test_a_job_ends_though_its_ranks_let_go_of_different_objects():
    result = python("-c", UNEVEN_END, "-log_view", ranks=3, timeout=100)
    assert result.returncode == 0, result.stderr
    assert "MatLUFactorNum" in result.stdout  # PETSc still does the rest of its work at the end


@pytest.mark.slow
def test_a_job_that_hangs_shows_where_each_rank_stands():
    script = """
print("starting", flush=True)  # so that a slow start is not taken for the hang
from mpi4py import MPI
print("started", flush=True)
def waiting(): MPI.COMM_WORLD.barrier()
def listening(): MPI.COMM_WORLD.recv()
listening() if MPI.COMM_WORLD.rank else waiting()
"""
    with pytest.raises(
        pytest.fail.Exception, match=r"(?s)rank 0.*in waiting.*rank 1.*in listening"
    ):
        python("-c", script, ranks=2, timeout=5)
