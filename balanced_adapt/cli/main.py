"""The entry point. Whatever goes wrong with the input becomes one line."""

import os
import re
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from balanced_adapt.base.errors import TransferError, TransferWarning
from balanced_adapt.base.interrupts import STOPS, stops_deferred
from balanced_adapt.files.runs.atomic import discard_unfinished

from .console import complain, restore_terminal
from .parser import build_parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. Without arguments, it is this process's own."""
    command_line = sys.argv
    try:
        parsed = build_parser().parse_args(arguments)
        sys.argv = command_line[:1]  # Firedrake hands the command line to PETSc on import
        return _execute(parsed, own_process=arguments is None)
    except TransferError as error:
        complain("error", error)
        return 2
    finally:
        sys.argv = command_line


def _execute(parsed: Namespace, own_process: bool) -> int:
    shown = set()

    def show_once(message: Any, *_: Any, **__: Any) -> None:
        # The same warning returns at each remesh, with other figures.
        if (kind := re.sub(r"[-+\d,.\s]|(?<=\d)e", "", str(message))) not in shown:
            shown.add(kind)
            complain("warning", message)

    def interrupt(number: int, _: Any) -> None:
        # A KeyboardInterrupt may be swallowed, or turned into another error, inside PETSc.
        discard_unfinished()
        restore_terminal()
        advice = " Add --resume to continue." if parsed.command == "run" else ""
        complain("interrupted", f"The files written so far are whole.{advice}")
        os._exit(128 + number)

    def take_signals() -> None:
        for number in STOPS if own_process else ():
            signal.signal(number, interrupt)

    take_signals()
    with warnings.catch_warnings():
        warnings.showwarning = show_once
        with stops_deferred():  # so that MPI's threads start, and stay, deaf to them
            command = import_module(f".{parsed.command}", __package__)
            take_signals()  # back from PETSc
        if own_process:  # PETSc would report a closed pipe as a crash
            signal.signal(signal.SIGPIPE, signal.SIG_DFL)
        warnings.showwarning = show_once  # Firedrake's logging may have taken it over
        warnings.simplefilter("always", TransferWarning)
        return command.execute(parsed) or 0
