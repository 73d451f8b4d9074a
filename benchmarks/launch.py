"""Runs a measurement in a process of its own."""

import json
import subprocess
import sys
from typing import Any


def launched(module: str, request: dict[str, Any], ranks: int = 1, **place: Any) -> dict:
    """The module takes the request as JSON, and prints its answer so."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, "-m", f"{__package__}.{module}", json.dumps(request)]
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, **place).stdout
    return json.loads(next(line for line in output.splitlines() if line.startswith("{")))
