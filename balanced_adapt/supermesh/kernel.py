"""The C files that search, clip and integrate."""

from ..fem.kernel import Library

_library = Library("balanced_adapt.supermesh", "search.c", "clip.c", "integrate.c")
compile_on, call = _library.compile_on, _library.call
