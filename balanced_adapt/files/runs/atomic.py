"""Files that appear whole or not at all."""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from balanced_adapt.base.errors import TransferError

PARTIAL = ".*.[0-9]*.partial.nc"
"""Matches the hidden files that a killed process may leave behind."""
_unfinished: set[Path] = set()


def discard_unfinished() -> None:
    while _unfinished:
        with suppress(OSError):
            _unfinished.pop().unlink()


def remove(paths: Iterable[Path]) -> None:
    for path in list(paths):
        try:
            path.unlink(missing_ok=True)
        except OSError as error:
            raise TransferError(
                f"Cannot remove {path}: {error.strerror}. Choose another folder."
            ) from error


def flush(path: Path) -> None:
    with path.open("rb") as written:
        os.fsync(written.fileno())


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Gives a temporary path to write, which takes the place of ``path`` once it is on disk."""
    path = Path(path)
    if not path.parent.is_dir():
        raise TransferError(f"Cannot write {path}: there is no folder {path.parent}. Create it.")
    partial = path.with_name(f".{path.stem}.{os.getpid()}.partial{path.suffix}")
    _unfinished.add(partial)
    try:
        with failure_explained(path):
            yield partial
            flush(partial)
            partial.replace(path)
    finally:
        _unfinished.discard(partial)
        with suppress(OSError):
            partial.unlink()


@contextmanager
def failure_explained(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:
        # netCDF reports a full disk as a mere "HDF error", or as a lack of permission.
        full = path.parent.is_dir() and shutil.disk_usage(path.parent).free < 2**20
        cause = "the disk is full" if full else getattr(error, "strerror", None) or error
        raise TransferError(
            f"Cannot write {path}: {cause}. Free some space or choose another place; files "
            "written earlier are whole."
        ) from error
