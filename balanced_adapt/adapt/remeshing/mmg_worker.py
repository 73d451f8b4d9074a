"""The program in which Mmg runs. It answers pickled jobs until its input ends.

Mmg takes over the process's signals, and exits on Ctrl-C from any thread. Here that harms no one,
and nor does a crash. This file is run by its path, and imports nothing of the package.
"""

import os
import pickle
import queue
import signal
import sys
import threading
from typing import Any


def remeshed(calls: list[tuple[str, tuple[Any, ...]]], options: dict[str, Any], field: str) -> Any:
    """The vertices, triangles, edges and the named field, or the cause of a failure."""
    try:
        from mmgpy import MmgMesh2D

        mmg = MmgMesh2D()
        for name, arguments in calls:
            getattr(mmg, name)(*arguments)
        if mmg.remesh(**options).get("return_code"):
            return "it stopped early"
        parts = [getattr(mmg, f"get_{x}_with_refs")() for x in ("vertices", "triangles", "edges")]
        return *parts, mmg.get_field(field)
    except Exception as error:
        return (str(error).strip() or type(error).__name__).splitlines()[0]


def listen(jobs: queue.SimpleQueue) -> None:
    try:
        while True:
            jobs.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)  # even in the middle of a job, for no one waits for it


def serve() -> None:
    # A scheduler signals every process of a job. When to stop is the parent's choice.
    signal.pthread_sigmask(signal.SIG_BLOCK, (signal.SIGINT, signal.SIGTERM))
    sys.path[:] = pickle.load(sys.stdin.buffer)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    jobs: queue.SimpleQueue = queue.SimpleQueue()
    threading.Thread(target=listen, args=[jobs]).start()
    while True:
        pickle.dump(remeshed(*jobs.get()), answers)
        answers.flush()


if __name__ == "__main__":
    serve()
