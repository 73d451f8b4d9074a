"""The C files that search, clip, integrate and remap, by the number of a point's coordinates."""

from ..arrays.kernel import Library

LIBRARIES = {
    dimension: Library(__package__, surface, "search.c", "clip.c", "integrate.c", "remap.c")
    for dimension, surface in ((2, "plane.c"), (3, "sphere.c"))
}
