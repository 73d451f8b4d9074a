"""Thetis starts its files afresh with each solver. These make it go on with them."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from firedrake import COMM_WORLD

from ...parallel import on_root, on_root_for_all
from .solver import ROUNDING, Solver, temporarily

_NO_LOG = logging.NullHandler()


def exporters(solver: Solver) -> list[Any]:
    return [x for manager in solver.thetis.exporters.values() for x in manager.exporters.values()]


def continue_exports(solver: Solver, first: int, coming: int) -> None:
    for exporter in exporters(solver):
        if exporter.next_export_ix < coming:
            exporter.set_next_export_ix(coming)
            if hasattr(exporter, "outfile"):
                on_root(solver.comm, partial(_list_exports, exporter.outfile, range(first, coming)))


def _list_exports(file: Any, indices: range) -> None:
    """Write the .pvd again. Making the exporter emptied it, but left the files that it listed."""
    collection, entries = Path(file.filename), []
    for index in indices:
        names = [Path(f"{file.vtu_basename}_{index}.{kind}") for kind in ("pvtu", "vtu")]
        if found := [each for each in names if each.is_file()]:
            name = max(found, key=lambda each: each.stat().st_mtime).relative_to(collection.parent)
            entries.append(f'<DataSet timestep="{index}" file="{name}" />\n'.encode())
    draft = collection.with_suffix(".partial")
    draft.write_bytes(file._header + b"".join(entries) + file._footer)
    draft.replace(collection)


def has_file(callback: Any) -> bool:
    appends = not getattr(callback, "_create_new_file", True)
    return appends or getattr(callback, "_hdf5_initialized", False)


def continue_file(callback: Any, time: float, solver: Solver) -> None:
    """Drop its records after this time, which a resumed run makes again, and append."""
    if callback.append_to_hdf5 and on_root_for_all(solver.comm, partial(_cut, callback, time)):
        callback.set_write_mode("append")


def _cut(callback: Any, time: float) -> bool:
    """False without a file."""
    import h5py

    path = Path(callback.outputdir) / f"diagnostic_{callback.name.replace(' ', '_')}.hdf5"
    if not path.is_file():
        return False
    with h5py.File(path, "a") as file:
        if "time" in file and (late := int((file["time"][:] > time + ROUNDING).sum())):
            for records in file.values():
                records.resize(len(records) - late, axis=0)
    return True


def one_log() -> AbstractContextManager[None]:
    """Each 3D solver would empty the log, and open it once more beside Thetis's own handler."""
    from thetis import solver as solver3d

    spare = SimpleNamespace(FileHandler=lambda *_, **__: _NO_LOG, Formatter=logging.Formatter)
    return temporarily(solver3d, logging=SimpleNamespace(logging=spare))


@contextmanager
def log_kept() -> Iterator[None]:
    """Thetis starts its log afresh in each process."""
    from thetis import solver as solver3d
    from thetis import solver2d

    start_log = solver2d.set_log_directory

    def continue_log(folder: str, *more: Any, **named: Any) -> None:
        log = Path(folder) / "log"
        earlier = on_root_for_all(COMM_WORLD, lambda: log.read_bytes() if log.is_file() else b"")
        start_log(folder, *more, **named)
        if (
            COMM_WORLD.rank == 0
            and earlier
            and log.is_file()
            and not (now := log.read_bytes()).startswith(earlier)
        ):
            log.write_bytes(earlier + now)

    with (
        temporarily(solver2d, set_log_directory=continue_log),
        temporarily(solver3d, set_log_directory=continue_log),
    ):
        yield


@contextmanager
def without_banners() -> Iterator[None]:
    """Drop what Thetis itself prints, but not what the user's code prints through it."""
    import thetis

    folder, logger = Path(thetis.__file__).parent, logging.getLogger("thetis_output")

    def is_users(record: logging.LogRecord) -> bool:
        return record.levelno > logging.INFO or folder not in Path(record.pathname).parents

    logger.addFilter(is_users)
    try:
        yield
    finally:
        logger.removeFilter(is_users)
