"""Compiles the C files at first use, and calls them with NumPy arrays."""

from __future__ import annotations

import ctypes
import os
import shlex
from importlib.resources import files

import numpy as np
from mpi4py import MPI
from pyop2.compilation import load

_SOURCES = ("supermesh/search.c", "supermesh/clip.c", "supermesh/integrate.c", "fem/assemble.c")
# Shared vertices must give exact zeros, which fused or reordered arithmetic would not.
_FLAGS = ("-fno-fast-math", "-ffp-contract=off")
_library: ctypes.CDLL | None = None


def compile_on(comm: MPI.Comm) -> ctypes.CDLL:
    """Load the kernel. Collective, so that one rank compiles for all."""
    global _library
    if comm.allreduce(_library is None, MPI.LOR) or _library is None:
        folder = files("balanced_adapt")
        code = "\n".join((folder / name).read_text() for name in _SOURCES)
        extra = tuple(shlex.split(os.environ.get("BALANCED_ADAPT_CFLAGS", "")))
        _library = load(code, "c", cppargs=_FLAGS + extra, ldargs=("-lm", *extra), comm=comm)
    return _library


def call(name: str, *arguments: np.ndarray | int | None) -> int:
    """Call a C function. Integers go as ``int64_t``, and arrays as pointers."""
    function = getattr(_library or compile_on(MPI.COMM_SELF), name)
    function.restype = ctypes.c_int64
    return function(*map(_c_value, arguments))


def _c_value(argument: np.ndarray | int | None) -> ctypes.c_void_p | ctypes.c_int64:
    if argument is None:
        return ctypes.c_void_p()
    if isinstance(argument, np.ndarray):
        assert argument.flags.c_contiguous
        return ctypes.c_void_p(argument.ctypes.data)
    return ctypes.c_int64(argument)


def gather(values: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """``values[..., ids]``, with zero where an id is negative."""
    result = np.empty(values.shape[:-1] + ids.shape)
    for row in np.ndindex(values.shape[:-1]):
        call("gather", ids.size, ids, np.ascontiguousarray(values[row], float), result[row])
    return result


def scatter_add(values: np.ndarray, ids: np.ndarray, size: int) -> np.ndarray:
    """The transpose of `gather`."""
    result = np.zeros((*values.shape[: values.ndim - ids.ndim], size))
    for row in np.ndindex(result.shape[:-1]):
        call("scatter_add", ids.size, ids, np.ascontiguousarray(values[row], float), result[row])
    return result
