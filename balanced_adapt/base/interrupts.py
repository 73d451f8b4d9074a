"""Keeps signals for their owners. Mmg takes them over, and does not give them back."""

import ctypes
import signal
from collections.abc import Iterator
from contextlib import contextmanager

STOPS = signal.SIGINT, signal.SIGTERM
_TAKEN = (*STOPS, signal.SIGABRT, signal.SIGFPE, signal.SIGILL, signal.SIGSEGV)
_sigaction = ctypes.CDLL(None).sigaction


@contextmanager
def stops_deferred() -> Iterator[None]:
    """Hold Ctrl-C and SIGTERM back from this thread, and from any that it starts."""
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOPS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


@contextmanager
def broken_pipes_as_errors() -> Iterator[None]:
    """Keep SIGPIPE from PETSc, which would abort. The write fails with an OSError instead."""
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGPIPE])
    try:
        yield
    finally:
        if signal.SIGPIPE in signal.sigpending():
            signal.sigwait([signal.SIGPIPE])
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


@contextmanager
def handlers_kept() -> Iterator[None]:
    """Put the handlers back afterwards, also those of C libraries, which Python cannot see."""
    saved = {number: ctypes.create_string_buffer(512) for number in _TAKEN}  # struct sigaction
    for number, action in saved.items():
        _sigaction(number, None, action)
    try:
        yield
    finally:
        for number, action in saved.items():
            _sigaction(number, action, None)
