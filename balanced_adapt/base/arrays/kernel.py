"""Compiles C files at first use, and calls them with NumPy arrays."""

import ctypes
import os
import shlex
from collections.abc import Callable
from importlib.resources import files
from math import prod

import numpy as np
from mpi4py import MPI
from pyop2.compilation import load

from .steps import Values, step

# Shared vertices must give exact zeros, which fused or reordered arithmetic would not.
_FLAGS = ("-fno-fast-math", "-ffp-contract=off")

_Argument = np.ndarray | int | None
_Bytes = ctypes.c_char * 0


class Library:
    """Some C files of one package, compiled as one."""

    def __init__(self, package: str, *sources: str) -> None:
        self._package, self._sources = package, sources
        self._loaded: ctypes.CDLL | None = None

    def compile_on(self, comm: MPI.Comm) -> ctypes.CDLL:
        """Collective, so that one rank compiles for all."""
        if comm.allreduce(self._loaded is None, MPI.LOR) or self._loaded is None:
            code = "\n".join((files(self._package) / name).read_text() for name in self._sources)
            extra = tuple(shlex.split(os.environ.get("BALANCED_ADAPT_CFLAGS", "")))
            self._loaded = load(
                code, "c", cppargs=_FLAGS + extra, ldargs=("-lm", *extra), comm=comm
            )
        return self._loaded

    def call(self, name: str, *arguments: _Argument) -> int:
        """Call a C function. Integers go as ``int64_t``, and arrays as pointers."""
        return self._function(name)(*map(_c_value, arguments))

    def bound(self, name: str, *arguments: _Argument) -> Callable[[], int]:
        """For a function that is called often on the same arrays."""
        function, values = self._function(name), list(map(_c_value, arguments))

        def call(_kept_alive: object = arguments) -> int:
            return function(*values)

        return call

    def _function(self, name: str) -> Callable[..., int]:
        function = getattr(self._loaded or self.compile_on(MPI.COMM_SELF), name)
        function.restype = ctypes.c_int64
        return function


_library = Library(__package__, "assemble.c")
compile_on, call = _library.compile_on, _library.call


def _c_value(argument: _Argument) -> object:
    if not isinstance(argument, np.ndarray):
        return None if argument is None else ctypes.c_int64(argument)
    if argument.flags.carray:  # then the buffer is the quickest way to its address
        return _Bytes.from_buffer(argument.data)
    assert argument.flags.c_contiguous
    return ctypes.c_void_p(argument.ctypes.data)


def gather(values: Values, ids: np.ndarray) -> Values:
    """``values[..., ids]``, with zero where an id is negative."""
    rows, size = values.shape[:-1], values.shape[-1]

    def forward(x: np.ndarray) -> np.ndarray:
        result = np.empty(rows + ids.shape)
        call("gather", prod(rows), ids.size, size, ids, np.ascontiguousarray(x, float), result)
        return result

    return step(forward, lambda y: scatter_add(y, ids, size), values)


def scatter_add(values: Values, ids: np.ndarray, size: int) -> Values:
    """The transpose of `gather`."""
    rows = values.shape[: len(values.shape) - ids.ndim]

    def forward(x: np.ndarray) -> np.ndarray:
        result = np.zeros((*rows, size))
        call("scatter_add", prod(rows), ids.size, size, ids, np.ascontiguousarray(x, float), result)
        return result

    return step(forward, lambda y: gather(y, ids), values)
