"""The user's own files, which a forecast must not add to, and a new solver must not empty."""

import builtins
import io
import os
import sys
from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any
from weakref import WeakSet

from mpi4py import MPI

from balanced_adapt.base.parallel import on_root

from .members import is_users_module, temporarily


@contextmanager
def writes_watched(
    before: Callable[[Path, str], None], before_any: Callable[[Path], None] = lambda _: None
) -> Iterator[list[IO[Any]]]:
    """Tells of each file, with its mode, that the user's code opens to write. Gives the handles.

    ``before_any`` hears of each file that a library is about to empty.
    """
    pythons_own, handles = io.open, []

    def watching(file: Any, mode: str = "r", *more: Any, **named: Any) -> Any:
        is_watched = io.open is watching and isinstance(file, str | os.PathLike)
        if not (is_watched and set(mode) & set("wax+") and _is_for_user()):
            if is_watched and "w" in mode:
                before_any(Path(file).absolute())
            return pythons_own(file, mode, *more, **named)
        before(Path(file).absolute(), mode)
        handles.append(pythons_own(file, mode, *more, **named))
        return handles[-1]

    try:
        with temporarily(builtins, open=watching), temporarily(io, open=watching):
            yield handles
    finally:
        for each in handles:
            if not each.closed:
                each.flush()


def _is_for_user() -> bool:
    """Whether the nearest caller that is no mere plumbing is the user's own code."""
    frame = sys._getframe(2)  # noqa: SLF001
    while frame.f_back and _package_of(frame) in {*sys.stdlib_module_names, "numpy", "pandas"}:
        frame = frame.f_back
    return is_users_module(str(frame.f_globals.get("__name__")))


def _package_of(frame: Any) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


@contextmanager
def writes_undone() -> Iterator[None]:
    earlier: dict[Path, bytes | None] = {}

    def note(path: Path, _: str) -> None:
        if path not in earlier and (path.is_file() or not path.exists()):
            earlier[path] = path.read_bytes() if path.exists() else None

    try:
        with writes_watched(note):
            yield
    finally:
        for path, content in earlier.items():
            path.unlink(missing_ok=True) if content is None else path.write_bytes(content)


class OwnFiles:
    """Those that the user's set-up starts afresh each time. All methods are collective."""

    def __init__(self, comm: MPI.Comm, lengths: dict[str, int] | None = None) -> None:
        """``lengths`` are those that a saved run had."""
        self._comm, self._saved = comm, lengths
        self._as_built: dict[str, int] = {}
        self._handles: WeakSet[IO[Any]] = WeakSet()
        self._earlier: dict[Path, bytes] = {}  # what an earlier run had written

    def set_aside(self, path: Path) -> None:
        """Before the first set-up replaces it. Only the loop can tell whether a run resumes."""
        if path not in self._earlier and path.is_file():
            self._earlier[path] = path.read_bytes()

    def undo_first_set_up(self) -> None:
        self._flush()
        for path, content in self._earlier.items():
            if content:
                path.write_bytes(content)
        self._earlier.clear()
        self._comm.barrier()

    def _flush(self) -> list[IO[Any]]:
        handles = [each for each in self._handles if not each.closed]
        for each in handles:
            each.flush()
        self._comm.barrier()
        return handles

    def catch_up(self) -> None:
        """The new mesh's handles go on from what the old one's have written since."""
        _seek_ends(self._flush(), self._as_built)

    def lengths(self) -> dict[str, int]:
        """Of those that the run has added to."""
        self._flush()
        now = self._comm.bcast({path: _length(path) for path in self._as_built})
        return {path: size for path, size in now.items() if size != self._as_built[path]}

    @contextmanager
    def continued(self, is_first: bool) -> Iterator[None]:
        """Around a set-up: afterwards each file holds again what the run had written."""
        lengths, self._saved = self._saved or self.lengths(), None
        contents = on_root(self._comm, lambda: _beginnings(lengths))
        emptied: set[str] = set()
        if not is_first:
            self._earlier.clear()

        def note(path: Path, mode: str) -> None:
            if "w" in mode:
                emptied.add(os.path.relpath(path))
                if is_first:
                    self.set_aside(path)

        def note_hosts(path: Path) -> None:
            if is_first and path.suffix == ".pvd":
                self.set_aside(path)

        try:
            with writes_watched(note, note_hosts) as handles:
                yield
            paths = set().union(*self._comm.allgather(emptied))
            self._as_built = self._comm.bcast({path: _length(path) for path in sorted(paths)})
        finally:
            for path, content in (contents or {}).items():
                Path(path).write_bytes(content)
        self._comm.barrier()
        self._handles.update(handles)
        _seek_ends(handles, lengths)


def _seek_ends(handles: Iterable[IO[Any]], paths: Container[str]) -> None:
    for each in handles:
        if not each.closed and os.path.relpath(each.name) in paths and each.seekable():
            each.seek(0, os.SEEK_END)


def _length(path: str) -> int:
    return os.path.getsize(path) if os.path.isfile(path) else 0


def _beginnings(lengths: dict[str, int]) -> dict[str, bytes]:
    return {x: Path(x).read_bytes()[:size] for x, size in lengths.items() if os.path.isfile(x)}
