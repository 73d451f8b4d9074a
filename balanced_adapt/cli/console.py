"""Printing, from one rank only."""

import os
import re
import sys
from collections.abc import Iterable
from typing import Any

from balanced_adapt.base.labels import progress_line
from balanced_adapt.base.notices import is_first_rank

# The library's advice names Python's arguments.
_FLAGS: dict[str, Any] = {
    r"pass open_boundaries=\[.*?]": lambda x: " ".join(
        ["give --open-boundaries", *re.findall(r"-?\d+", x[0])]
    ),
    "tag it and list it in open_boundaries": "give --open-box around it",
    "list some in open_boundaries": "open some with --open-boundaries or --open-box",
    r"read_(mesh|depth)\(units=\)": r"--\1-units",
    r"(?<=[ (])positive=": "depth_positive=",
    r'(?<=[ (])(crs|depth_positive|water_level|min_cover)=(?:"(.*?)"|(\d+))?': lambda x: (
        f"--{x[1].replace('_', '-')} {x[2] or x[3] or ''}".strip()
    ),
    r"(?<=raise |lower )(max_cells|max_uncovered|min_cover|min_depth)\b": lambda x: (
        f"--{x[1].replace('_', '-')}"
    ),
    r"\b(resume|overwrite)=True": r"--\1",
    "in the coordinates of the mesh": "in the mesh file's coordinates",
    r"metric='gauges'(.*)Give gauges": r"--metric gauges\1Give --gauge",
    "give other depths": "give other depths with --depth",
    "read a grid with read_depth": "give a grid with --depth",
    r"\bsimplify the coast\b": "give --simplify-coast",
    r"\b(min|max)_size\b": r"--\1-size",
    r", or give the size as a function of the mesh": ", or give one number",
    r"\bAsk for fewer, or lower": "Lower --cells, or lower",
    r"\bAsk for more,": "Raise --cells,",
    "Pass depth, such as .*'balanced'": "The state has none; give --transfer balanced",
}


def with_flags(message: Any) -> str:
    line = " ".join(str(message).split())
    for keyword, flag in _FLAGS.items():
        line = re.sub(keyword, flag, line)
    return line


def say(text: str) -> None:
    if is_first_rank():
        print(text, flush=True)


def complain(kind: str, message: Any) -> None:
    if is_first_rank():
        print(f"balanced-adapt: {kind}: {with_flags(message)}", file=sys.stderr, flush=True)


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
