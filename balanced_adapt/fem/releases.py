"""The releases of Firedrake on which the tests have run."""

import warnings
from importlib.metadata import PackageNotFoundError, version

from ..errors import TransferWarning

TESTED = ("2026.4.3", "2026.10.0")


def warn_if_untested() -> None:
    try:
        found = version("firedrake")
    except PackageNotFoundError:  # reading and plotting files need none
        return
    if found not in TESTED:
        warnings.warn(
            f"Firedrake {found} has not been tested with balanced-adapt, which relies on its "
            f"internals. If anything fails, use {' or '.join(TESTED)}.",
            TransferWarning,
            stacklevel=2,
        )
