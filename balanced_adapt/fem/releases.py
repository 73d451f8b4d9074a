"""The releases of Firedrake on which the tests have run."""

from importlib.metadata import PackageNotFoundError, version

from ..notices import warn

TESTED = ("2026.4.3", "2026.10.0")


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
