"""Thetis starts its files afresh with each solver. These make it go on with them."""

from functools import partial
from pathlib import Path
from typing import Any

from balanced_adapt.base.parallel import on_root, on_root_for_all

from .solver import ROUNDING, ThetisSolver


def exporters(solver: ThetisSolver) -> list[Any]:
    return [x for manager in solver.thetis.exporters.values() for x in manager.exporters.values()]


def continue_exports(solver: ThetisSolver, first: int, coming: int) -> None:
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


def log_of(thetis: Any) -> Path:
    return Path(thetis.options.output_directory, "log").absolute()


def file_of(callback: Any) -> Path:
    name = f"diagnostic_{callback.name.replace(' ', '_')}.hdf5"
    return Path(getattr(callback, "outputdir", None) or "", name).absolute()


def has_file(callback: Any) -> bool:
    appends = not getattr(callback, "_create_new_file", True)
    return appends or getattr(callback, "_hdf5_initialized", False)


def continue_file(callback: Any, time: float, solver: ThetisSolver) -> None:
    """Drop its records after this time, which a resumed run makes again, and append."""
    if callback.append_to_hdf5 and on_root_for_all(solver.comm, partial(_cut, callback, time)):
        callback.set_write_mode("append")


def _cut(callback: Any, time: float) -> bool:
    """False without a file."""
    import h5py

    path = file_of(callback)
    if not path.is_file():
        return False
    with h5py.File(path, "a") as file:
        if "time" in file and (late := int((file["time"][:] > time + ROUNDING).sum())):
            for records in file.values():
                records.resize(len(records) - late, axis=0)
    return True
