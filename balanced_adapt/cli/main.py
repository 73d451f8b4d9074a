"""The entry point. Whatever goes wrong with the input becomes one line."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from ..errors import TransferError, TransferWarning
from .console import complain
from .parser import build_parser


def main(arguments: Sequence[str] | None = None) -> int:
    command_line, shown = sys.argv, set()

    def show_once(message: Any, *_: Any, **__: Any) -> None:
        # The same warning returns at each remesh, with other figures.
        if (kind := str(message)[:20]) not in shown:
            shown.add(kind)
            complain("warning", message)

    parsed = None
    try:
        parsed = build_parser().parse_args(arguments)
        sys.argv = command_line[:1]  # Firedrake hands the command line to PETSc on import
        with warnings.catch_warnings(action="always", category=TransferWarning):
            warnings.showwarning = show_once
            import_module(f".{parsed.command}", __package__).execute(parsed)
    except TransferError as error:
        complain("error", error)
        return 2
    except KeyboardInterrupt:
        advice = " Add --resume to continue." if parsed and parsed.command == "run" else ""
        complain("interrupted", f"The files written so far are whole.{advice}")
        return 130
    finally:
        sys.argv = command_line
    return 0
