"""One mesh as arrays: cells, spaces, layers and boundaries.

Only this package knows Firedrake's internals, which may change in any of its releases.
"""

from .trust import warn_if_untested

warn_if_untested()
