"""Printing, from one rank only."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterable
from typing import Any

from ..labels import progress_line
from ..notices import is_first_rank

# The library's advice names keywords.
_FLAGS: dict[str, Any] = {
    r"pass open_boundaries=\[.*?]": lambda x: " ".join(
        ["give --open-boundaries", *re.findall(r"-?\d+", x[0])]
    ),
    "tag it and list it in open_boundaries": "give --open-box around it",
    r"raise max_cells \(--max-cells\)": "raise --max-cells",
    "raise max_uncovered": "raise --max-uncovered",
    r"\bsimplify the coast\b": "give --simplify-coast",
    r"\b(min|max)_size\b": r"--\1-size",
    r", or give the size as a function of the mesh": ", or give one number",
    r"\bAsk for fewer, or lower": "Lower --cells, or lower",
    r"\bAsk for more,": "Raise --cells,",
    "Pass depth, such as .*'balanced'": "The state has none; give --transfer balanced",
}


def say(text: str) -> None:
    if is_first_rank():
        print(text, flush=True)


def complain(kind: str, message: Any) -> None:
    if is_first_rank():
        line = " ".join(str(message).split())
        for keyword, flag in _FLAGS.items():
            line = re.sub(keyword, flag, line)
        print(f"balanced-adapt: {kind}: {line}", file=sys.stderr, flush=True)


def restore_terminal() -> None:
    """Show the cursor again, and leave the line of any progress bar."""
    sys.stderr = sys.__stderr__
    if is_first_rank() and os.isatty(1):
        os.write(1, b"\x1b[?25h\n")


def show_progress(statuses: Iterable[str], done: int, total: int) -> None:
    """Run through these, with a bar on a terminal, and a line for each elsewhere."""
    if is_first_rank() and sys.stdout.isatty():
        from rich.progress import Progress

        with Progress() as bar:
            task = bar.add_task("", total=total, completed=done)
            for status in statuses:
                bar.update(task, description=status, advance=1)
    else:
        for count, status in enumerate(statuses, done + 1):
            say(progress_line(count, total, status))
