"""A folder belongs to one live run, which replaces an earlier one only once it works."""

import fcntl
import os
import shutil
import weakref
from os import PathLike
from typing import Any

from mpi4py import MPI

from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.notices import warn

from . import netcdf
from .atomic import PARTIAL, remove
from .folder import RunFolder

_ALONE = "See to it that no other run writes there."


class HeldFolder:
    """Works on one rank. The run writes into the ``present`` folder, which may be a hidden one."""

    def __init__(self, path: str | PathLike[str], overwrite: bool, resume: bool) -> None:
        self._own = self.present = RunFolder(path)
        self.path, self.may_replace = self._own.path, overwrite or resume
        self._staging = RunFolder(self.path / ".staged")
        self._overwrite, self._resume = overwrite, resume
        self._unlock: Any = None

    def hold(self) -> list[dict[str, Any]]:
        """Gives the history of a run that is to be resumed."""
        own = self._own
        self._lock()
        if history := own.history() if self._resume else []:
            if "index" not in history[-1]:
                raise TransferError(
                    f"The states in {own.path} are not those of one run. Choose another folder."
                )
            return history
        if self._overwrite:
            return []
        # A kill before the first state may have left the beginnings of the other files.
        if not self._resume or any(map(netcdf.is_foreign, own.run_files())):
            own.require_unused()
        return []

    def hold_again(self, last: int) -> None:
        self._lock()
        if self.present.states()[-1:] != [self.present.state(last)]:
            raise TransferError(f"{self.path} has changed since. Make a new Output for it.")

    def _lock(self) -> None:
        """The system lets go when the process ends, however that happens."""
        if self._unlock is not None or not self.path.is_dir():
            return
        handle = os.open(self.path, os.O_RDONLY)
        unlock = weakref.finalize(self, os.close, handle)
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            unlock()
            raise TransferError(
                f"Another run is writing to {self.path}. Let it end, or choose another folder."
            ) from None
        except OSError as error:
            warn(MPI.COMM_SELF, f"{self.path} cannot be locked ({error.strerror}). {_ALONE}")
        self._unlock = unlock

    def prepare(self, last: int | None) -> None:
        """For a run that goes on from the state of this number, or else starts afresh."""
        own = self._own
        if self._unlock is None:
            own.create()
            self.hold()  # another run may have made the folder meanwhile
        remove(own.path.glob(PARTIAL))
        shutil.rmtree(self._staging.path, ignore_errors=True)
        if last is not None:
            own.show_statistics(last)
        elif own.states():
            self.present = self._staging
            self._staging.create()
        else:
            remove(own.run_files())
        remove(own.path.glob(own.coming_statistics("*").name))

    def replace_earlier_run(self) -> None:
        if self.present is self._staging:
            remove(self._own.run_files())
            for each in reversed(self._staging.run_files()):
                each.replace(self.path / each.name)
            self._staging.path.rmdir()
            self.present = self._own

    def release(self) -> None:
        if self.present is self._staging:
            shutil.rmtree(self._staging.path, ignore_errors=True)
        if self._unlock is not None:
            self._unlock()
        self._unlock = None
