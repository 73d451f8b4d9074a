"""A warning points at the user's line, and is printed once."""

import inspect

import firedrake as fd
import pytest
from support import python, smooth

import balanced_adapt as ba


def in_the_loop():
    start = ba.ShallowWater(smooth(fd.UnitDiskMesh(4)), f=1e-4, depth=10.0, dt=0.01)
    list(ba.adaptive_loop(start, 1, 0.01, transfer="galerkin", cells=100))


def in_a_transfer():
    state = smooth(fd.UnitSquareMesh(3, 3))
    ba.transfer(state, fd.SquareMesh(4, 4, 1.01), "balanced", f=1.0)


def in_a_diagnostic():
    small, depth = smooth(fd.UnitSquareMesh(3, 3))[1], smooth(fd.SquareMesh(3, 3, 1.2))
    ba.energy(*depth, depth=small)


@pytest.mark.any_ranks
@pytest.mark.parametrize("program", [in_the_loop, in_a_transfer, in_a_diagnostic])
def test_it_points_at_the_users_line(program):
    lines, first = inspect.getsourcelines(program)
    with pytest.warns(ba.TransferWarning) as caught:
        program()
    ours = [each for each in caught if each.category is ba.TransferWarning]
    assert {(x.filename, x.lineno) for x in ours} == {(__file__, first + len(lines) - 1)}


PROGRAM = """
import warnings, firedrake as fd, balanced_adapt as ba
def warned(comm, width):
    q = fd.Function(fd.FunctionSpace(fd.UnitSquareMesh(3, 3, comm=comm), "CG", 1))
    ba.transfer(q, fd.SquareMesh(3, 3, width, comm=comm))
warned(fd.COMM_WORLD, 1.01)
if fd.COMM_WORLD.rank == 1:
    warned(fd.COMM_SELF, 1.02)
warnings.simplefilter("error", ba.TransferWarning)
try:
    warned(fd.COMM_WORLD, 1.03)
except ba.TransferWarning:
    print("stopped")
"""


@pytest.mark.slow
def test_one_rank_of_each_communicator_prints_it_and_all_can_stop_at_it():
    result = python("-c", PROGRAM, ranks=2)
    assert result.stderr.count("<string>:5: TransferWarning") == 2, result.stderr
    assert result.stdout.count("stopped") == 2
