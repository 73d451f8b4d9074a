"""A parallel job that ends once its script has.

As the interpreter exits, PETSc destroys leftover objects collectively. By then Python has let go
of different ones on each rank, and a rank that destroys what another still holds waits for ever.
So PETSc is shown a fresh copy of its world, without leftovers, and the system frees the memory.
"""

import atexit
import ctypes
from functools import cache

from firedrake.petsc import PETSc
from mpi4py import MPI


def prepare_to_leave(comm: MPI.Comm) -> None:
    """Collective. It acts only where every rank is present, since all or none must leave so."""
    if 1 < comm.size == PETSc.COMM_WORLD.size:
        _copy_the_world()


@cache
def _copy_the_world() -> None:
    world = ctypes.c_char.in_dll(ctypes.CDLL(PETSc.__file__), "PETSC_COMM_WORLD")
    copy = PETSc.COMM_WORLD.tompi4py().Dup()
    handle = ctypes.string_at(MPI._addressof(copy), MPI._sizeof(copy))
    atexit.register(ctypes.memmove, ctypes.addressof(world), handle, len(handle))
