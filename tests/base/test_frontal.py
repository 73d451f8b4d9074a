"""The LU by dense blocks, against SciPy's."""

import firedrake as fd
import numpy as np
import pytest
from firedrake.petsc import PETSc
from scipy import sparse
from scipy.sparse.linalg import spsolve

import balanced_adapt as ba
from balanced_adapt.base.fem.calculus import inverses
from balanced_adapt.base.pieces.exchange import share
from balanced_adapt.base.solvers.solver import LinearSystem, factorisation


def solved(matrix, load, transposed=False, ordered=True):
    """Each rank takes some rows, and the last has none."""
    comm = fd.COMM_WORLD
    mine = share(len(load), comm.rank, max(comm.size - 1, 1))
    rows, own = matrix[mine], load[mine]
    arrays, sizes = (rows.indptr, rows.indices, rows.data), [(len(own), len(load))] * 2
    matrix = PETSc.Mat().createAIJ(sizes, csr=arrays, comm=comm)
    way = factorisation(matrix, symmetric=False, ordered=ordered)
    assert way.options["pc_type"] == "python"
    result, given = matrix.createVecs()
    given.array = own
    LinearSystem("test", matrix, [way]).solve(given, result, transposed=transposed)
    return np.concatenate(comm.allgather(result.array))


@pytest.mark.any_ranks
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    ("size", "density"), [(1, 1), (40, 0), (400, 0.002), (400, 0.02), (150, 1)]
)
def test_random_patterns(size, density, transposed):
    random = np.random.default_rng(size)
    pattern = sparse.random_array((size, size), density=density, rng=random)
    matrix = (pattern + pattern.T + sparse.eye_array(size)).tocsr().sorted_indices()
    matrix.data = random.normal(size=matrix.nnz)
    matrix.setdiag(1 + abs(matrix).sum(axis=1))
    load = random.normal(size=size)
    expected = spsolve(matrix.T if transposed else matrix, load)
    for ordered in (True, fd.COMM_WORLD.size == 1):
        found = solved(matrix, load, transposed, ordered)
        assert found == pytest.approx(expected, rel=0, abs=1e-13)


@pytest.mark.any_ranks
def test_a_zero_pivot_is_reported():
    with pytest.raises(ba.TransferError, match="ZEROPIVOT"):
        solved(sparse.csr_array(np.ones((2, 2))), np.ones(2))


@pytest.mark.parametrize("size", [1, 3, 6])
@pytest.mark.parametrize("scale", [1e-200, 1j, 1e200])
def test_small_inverses(size, scale):
    matrices = scale * (np.random.default_rng(0).random((size, size, 9)) + np.eye(size)[..., None])
    products = np.einsum("ijc,jkc->cik", inverses(matrices), matrices)
    assert abs(products - np.eye(size)).max() < 1e-13
    assert not np.isfinite(inverses(0 * matrices)).any()
