"""A factorisation that fails costs time, and not the run."""

import firedrake as fd
import pytest
from support import gap, leaky, noise, petsc_options

import balanced_adapt as ba

pytestmark = [leaky, pytest.mark.any_ranks]

# PETSc's own factorisation takes every pivot for zero, and MUMPS may use one megabyte.
BROKEN = (
    {"direct_pc_factor_mat_solver_type": "petsc", "direct_pc_factor_zeropivot": 1e300}
    if fd.COMM_WORLD.size == 1
    else {"direct_mat_mumps_icntl_23": 1}
)
CAUSE = "ZEROPIVOT" if fd.COMM_WORLD.size == 1 else r"FACTOR_\w+"


def transferred():
    donor, target = fd.UnitSquareMesh(44, 46), fd.UnitSquareMesh(9, 8)
    return ba.transfer(noise(donor), target, "balanced", f=1.0)


def stepped():
    model = ba.ShallowWater(noise(fd.UnitSquareMesh(44, 46)), f=1.0, depth=1.0, dt=0.01)
    model.advance(0.02)
    return model.fields


def assert_same(first, second):
    assert all(ba.l2_distance(a, b) < 1e-9 * fd.norm(b) for a, b in zip(first, second, strict=True))


@pytest.mark.parametrize("work", [transferred, stepped])
def test_an_iteration_follows_a_failed_factorisation(work):
    with petsc_options(**BROKEN), pytest.warns(ba.TransferWarning, match=CAUSE):
        found = work()
    assert_same(found, work())


@pytest.mark.parametrize("work", [transferred, stepped])
def test_when_both_fail_the_error_names_both(work):
    pattern = f"factorisation met .*{CAUSE}; the iteration met DIVERGED_(MAX_IT|ITS) at step 1"
    options = petsc_options(**BROKEN, elliptic_ksp_max_it=1, model_ksp_max_it=1)
    with options, pytest.raises(ba.TransferError, match=pattern):
        work()


def test_the_tolerance_of_the_mass_solve_is_the_users(squares):
    eta = noise(squares[0])[1]
    with petsc_options(mass_ksp_rtol=0.1):
        rough = ba.transfer(eta, squares[1])
    assert 1e-4 < gap(rough, ba.transfer(eta, squares[1])) < 1
