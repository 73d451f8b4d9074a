"""Resident memory, from Linux's /proc."""

import ctypes
import os
import re
from contextlib import suppress
from pathlib import Path


def memory(key: str, process: str = "self") -> int:
    found = re.search(rf"{key}:\s*(\d+)", Path(f"/proc/{process}/status").read_text())
    return 1024 * int(found[1]) if found else 0


def _family() -> list[str]:
    """This process and its children, of which Mmg's is one."""
    family = ["self"]
    for status in Path("/proc").glob("[0-9]*/status"):
        with suppress(OSError):  # others may end meanwhile
            if f"\nPPid:\t{os.getpid()}\n" in status.read_text():
                family.append(status.parent.name)
    return family


def start_watch() -> int:
    """Resets the peaks, and gives the memory in use."""
    ctypes.CDLL(None).malloc_trim(0)  # or memory that was freed earlier would hide some of the peak
    for process in _family():
        Path(f"/proc/{process}/clear_refs").write_text("5")
    return sum(memory("VmRSS", process) for process in _family())


def peak() -> int:
    return sum(memory("VmHWM", process) for process in _family())
