"""The arguments. Nothing slow is imported here, so that ``--help`` answers at once."""

import argparse
import math
import re
from collections.abc import Callable
from typing import Any, NoReturn

from balanced_adapt.base.errors import TransferError
from balanced_adapt.files.units import metres_in


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)
        # argparse would take the southern hemisphere's -1e-4 for an option.
        self._negative_number_matcher = re.compile(r"^-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise TransferError(f"{message}. See '{self.prog} --help'.")


def _checked(kind: type, wanted: str, accept: Callable[[Any], bool]) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not accept(value):  # NaN passes no comparison
            raise argparse.ArgumentTypeError(f"'{text}' is not {wanted}")
        return value

    return convert


_signed = _checked(
    float,
    "a finite number, 0 or of size 1e-30 to 1e15",
    lambda x: x == 0 or 1e-30 <= abs(x) <= 1e15,
)
_positive = _checked(float, "a positive number from 1e-30 to 1e15", lambda x: 1e-30 <= x <= 1e15)
_share = _checked(float, "a share from 0 to 1", lambda x: 0 <= x <= 1)
_count = _checked(int, "a whole number from 0 to 1e9", lambda x: 0 <= x <= 1e9)
_steps = _checked(int, "a whole number from 1 to 1e9", lambda x: 0 < x <= 1e9)
_size = _checked(int, "a whole number of 1 or more", lambda x: x > 0)
_grid = _checked(int, "a whole number from 1 to 4000", lambda x: 0 < x <= 4000)


def _unit(text: str) -> str:
    if not metres_in(text):
        raise argparse.ArgumentTypeError(f"'{text}' is not a unit of length, such as m, km or ft")
    return text


def _depth(text: str) -> float | str:
    try:
        float(text)
    except ValueError:
        return text
    return _positive(text)


def _length(text: str) -> float | list[list[float]]:
    """A number, or pairs of a cell tag and a number, in the form that the settings save."""
    if "=" not in text:
        return _positive(text)
    pairs = [each.partition("=")[::2] for each in text.split(",")]
    return [[_count(tag), _positive(size)] for tag, size in pairs]


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="balanced-adapt",
        description="Adaptive ocean runs with a transfer that keeps geostrophic balance.",
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _add_run(commands.add_parser("run", help="run an adaptive simulation"))

    transfer = commands.add_parser("transfer", help="move a saved state to another mesh")
    transfer.add_argument("state", metavar="STATE.nc")
    transfer.add_argument("mesh", metavar="MESH")
    transfer.add_argument("output", metavar="OUT.nc")
    transfer.add_argument("--overwrite", action="store_true", help="replace OUT.nc if it exists")
    tags = "those of MESH (the mesh file's, else the state's)"
    transfer.add_argument("--open-boundaries", type=int, nargs="*", metavar="TAG", help=tags)
    unbounded = "let tracers leave their range"
    transfer.add_argument("--unbounded", action="store_true", help=unbounded)
    _add_shared(transfer, "balanced-quiet, or balanced if the state has no depth")

    plot = commands.add_parser("plot", help="draw runs, or folders of saved states")
    plot.add_argument("folders", metavar="DIR", nargs="+")
    plot.add_argument("--output", metavar="DIR", help="where the pictures go (the first DIR)")
    plot.add_argument("--no-animation", action="store_true", help="draw the still pictures only")

    commands.add_parser("list", help="list the transfer strategies")
    commands.add_parser("check", help="try the compiler, solvers, Mmg and netCDF on known answers")
    return parser


def _add_shared(parser: argparse.ArgumentParser, strategy: str) -> None:
    add = parser.add_argument
    add("--transfer", metavar="NAME", help=f"the strategy; see 'list' ({strategy})")
    add("--crs", help="the mesh's projection, such as EPSG:32630; EPSG:4326 for degrees; or none")
    add(
        "--mesh-units", type=_unit, metavar="UNIT", help="of x and y, such as km (the file's, or m)"
    )
    box = "open the boundary edges in this box of the mesh file's coordinates; may be repeated"
    corners = "XMIN", "YMIN", "XMAX", "YMAX"
    add("--open-box", type=_signed, nargs=4, action="append", metavar=corners, help=box)
    add("--max-cells", type=_size, metavar="N", help="refuse larger files and metrics (5000000)")
    add("--max-uncovered", type=_share, metavar="SHARE", help="limit where coasts differ (0.1)")


def _add_run(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "case",
        nargs="?",
        choices=["eddy", "tide", "kelvin", "tsunami"],
        help="what to simulate (eddy)",
    )
    add("--output", metavar="DIR", required=True, help="the folder for the netCDF files")
    add("--mesh", metavar="FILE", help="in any format of the manual's (a built-in sea)")
    add("--adapts", type=_count, metavar="N", help="how many times to remesh (10)")
    _add_shared(parser, "balanced-quiet")
    existing = parser.add_mutually_exclusive_group()
    existing.add_argument("--resume", action="store_true", help="continue the run in DIR")
    existing.add_argument("--overwrite", action="store_true", help="replace the run in DIR")
    add("--grid", type=_grid, metavar="N", help="also write grid.nc, N points across")
    gauge = "record the elevation here, in the mesh file's coordinates; may be repeated"
    add("--gauge", type=_signed, nargs=2, action="append", metavar=("X", "Y"), help=gauge)

    add = parser.add_argument_group("physics").add_argument
    add("--f", type=_signed, help="Coriolis parameter in 1/s (by latitude if known, else 1e-4)")
    add("--beta", type=_signed, metavar="B", help="df/dy in 1/(m s) (by latitude, else 1.6e-11)")
    add("--depth", type=_depth, metavar="NUMBER|FILE", help="in m (the mesh file's, or the case's)")
    add("--depth-positive", choices=["down", "up"], help="in the file (what its format says)")
    add("--depth-units", type=_unit, metavar="UNIT", help="such as ft (the file's, or m)")
    add("--water-level", type=_signed, metavar="M", help="above the depths' datum, for a lake (0)")
    add("--min-cover", type=_share, metavar="SHARE", help="that depths must have of the mesh (0.5)")
    add("--min-depth", type=_positive, metavar="M", help="floor for depths from a file (1)")
    add("--open-boundaries", type=int, nargs="*", metavar="TAG", help="(the mesh file's)")
    source = "of the tsunami, or the shore nearest to it for kelvin (the middle of the open water)"
    add("--source", type=_signed, nargs=2, metavar=("X", "Y"), help=source)
    add("--source-radius", type=_positive, metavar="M", help="of either (a tenth of open water's)")

    add = parser.add_argument_group("numerics").add_argument
    add(
        "--cells",
        type=_size,
        metavar="N",
        help="cells to aim for (the mesh's, or six to a coast edge)",
    )
    sizes = "M|TAG=M,..."
    add("--min-size", type=_length, metavar=sizes, help="shortest edge (uniform size over 1000)")
    add("--max-size", type=_length, metavar=sizes, help="longest edge, everywhere or by cell tag")
    add("--interval", type=_positive, metavar="SECONDS", help="time between remeshes (the case's)")
    add("--steps", type=_steps, metavar="N", help="steps between remeshes (the case's, or 12)")
    metrics = "what is to come, what of that can reach the gauges, or the elevation (look-ahead)"
    add("--metric", choices=["look-ahead", "gauges", "elevation"], help=metrics)
    add("--remesher", choices=["mmg", "animate"], help="(mmg, which keeps the coast exactly)")
    add("--simplify-coast", type=_positive, metavar="M", help="first smooth it by this distance")
