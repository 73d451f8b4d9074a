"""Runs under release 0.2.0, taken from the git history, in a process of their own."""

from __future__ import annotations

import gc
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import firedrake as fd

import balanced_adapt as ba

from .contests import KelvinPulse
from .tsunami import Tsunami

COMMIT, ROOT = "83c131f", Path(__file__).parents[2]


def is_at_hand() -> bool:
    found = subprocess.run(["git", "cat-file", "-e", COMMIT], cwd=ROOT, capture_output=True)
    return not found.returncode


@contextmanager
def unpacked() -> Iterator[dict[str, Any]]:
    """The folder and the environment in which a new process imports that release."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", COMMIT, "balanced_adapt"], cwd=ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
        paths = os.pathsep.join([folder, str(ROOT), os.environ.get("PYTHONPATH", "")])
        yield {"cwd": folder, "env": os.environ | {"PYTHONPATH": paths}}


def timed_run(sea: Any, cells: int, meshes: int) -> tuple[float, Sequence[fd.Function]]:
    with unpacked() as place:
        request = json.dumps([str(getattr(sea, "example", "")), cells, meshes])
        command = [sys.executable, "-m", __name__, request]
        subprocess.run(command, check=True, **place)
        state = ba.read_state(f"{place['cwd']}/end.nc")
    return state.attributes["seconds"], state.fields


def _run_here(example: str, cells: int, meshes: int) -> None:
    assert Path(ba.__file__).is_relative_to(Path.cwd()), "another release was imported"
    sea = Tsunami(Path(example)) if example else KelvinPulse()
    sea.as_in_0_2(cells // 2, 2)  # compiles
    gc.collect()
    began = time.perf_counter()
    fields = sea.as_in_0_2(cells, meshes)
    ba.write_state("end.nc", fields, attributes={"seconds": time.perf_counter() - began})


if __name__ == "__main__":
    _run_here(*json.loads(sys.argv.pop()))
