"""Starts the process of `mmg_worker` at first use, and talks to it."""

from __future__ import annotations

import atexit
import os
import pickle
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..interrupts import broken_pipes_as_errors, stops_deferred

_PROGRAM = Path(__file__).with_name("mmg_worker.py")
# Mmg takes 20 MB for even the smallest mesh. Kept between calls, that need not be paged in again.
_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    "MALLOC_MMAP_THRESHOLD_": str(16 << 20),
    "MALLOC_TRIM_THRESHOLD_": str(64 << 20),
}


class Worker:
    def __init__(self) -> None:
        self._process: Any = None
        self._lock = threading.Lock()
        atexit.register(self.stop)

    def __call__(self, *job: Any) -> Any:
        """What `mmg_worker.remeshed` gives for these arguments."""
        with self._lock, broken_pipes_as_errors():
            try:
                if self._process is None or self._process.poll() is not None:
                    self._start()
                self._send(job)
                return pickle.load(self._process.stdout)
            except (OSError, EOFError, pickle.UnpicklingError) as error:
                status = self.stop()
                return f"its process ended, with status {status}" if status else str(error)
            except BaseException:  # such as Ctrl-C, after which the answer would go to the next job
                self.stop()
                raise

    def _start(self) -> None:
        self.stop()
        with stops_deferred():
            self._process = subprocess.Popen(
                [sys.executable, "-P", _PROGRAM],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | _ENVIRONMENT,
            )
        self._send(sys.path)

    def _send(self, message: Any) -> None:
        pickle.dump(message, self._process.stdin)
        self._process.stdin.flush()

    def stop(self) -> int | None:
        process, self._process = self._process, None
        if process is None:
            return None
        process.kill()
        for pipe in (process.stdin, process.stdout):
            with broken_pipes_as_errors(), suppress(OSError):
                pipe.close()
        return process.wait()


worker = Worker()
