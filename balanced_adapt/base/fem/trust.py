"""Whether this release of Firedrake, and its compiler, can be trusted."""

import ctypes
import shlex
from importlib.metadata import PackageNotFoundError, version

from mpi4py import MPI
from pyop2.compilation import load
from pyop2.configuration import configuration

from ..errors import TransferError
from ..notices import warn

TESTED = ("2026.4.3", "2026.10.0")
_SAFE_FLAG = "-fno-tree-vectorize"
REMEDY = (
    f"Set PYOP2_CFLAGS={_SAFE_FLAG} and run firedrake-clean, or build Firedrake with GCC 14 or "
    "earlier."
)
_IDENTITY = """
#if defined __GNUC__ && !defined __clang__ && !defined __INTEL_COMPILER
const char *identity(void) { return "GCC " __VERSION__; }
#elif defined __VERSION__
const char *identity(void) { return __VERSION__; }
#else
const char *identity(void) { return "unknown"; }
#endif
"""
_checked = False


def installed() -> str | None:
    try:
        return version("firedrake")
    except PackageNotFoundError:  # reading and plotting files need none
        return None


def warn_if_untested() -> None:
    if (found := installed()) and found not in TESTED:
        warn(
            None,
            f"Firedrake {found} has not been tested with balanced-adapt, which relies on its "
            f"internals. If anything fails, use {' or '.join(TESTED)}.",
        )


def identity(comm: MPI.Comm) -> str:
    """The compiler's own word, since a wrapper such as mpicc can stand for any. Collective."""
    function = load(_IDENTITY, "c", comm=comm).identity
    function.restype = ctypes.c_char_p
    return function().decode()


def is_faulty(name: str) -> bool:
    family, _, version = name.partition(" ")
    vectorises = _SAFE_FLAG not in shlex.split(configuration["cflags"])
    return family == "GCC" and int(version.partition(".")[0]) >= 15 and vectorises


def refuse_if_faulty(comm: MPI.Comm) -> None:
    """A sound one is asked once in a process. Collective."""
    global _checked
    if not comm.allreduce(_checked, MPI.LAND) and is_faulty(name := identity(comm)):
        raise TransferError(f"With {name}, Firedrake's kernels can give wrong numbers. {REMEDY}")
    _checked = True
