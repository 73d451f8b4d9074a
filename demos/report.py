"""Tables and figures, as the scripts here print and save them."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from firedrake import Function
from firedrake.pyplot import tripcolor, triplot
from matplotlib.figure import Figure

from .seas import cell_count


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Markdown, padded so that it also reads well in a terminal."""
    cells = [list(header), ["---"] * len(header), *([str(each) for each in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)


def length(metres: float) -> str:
    """Such as "0.2 m" or "9 mm"."""
    if metres < 1e-12:
        return "0 m, to rounding"
    units = (1.0, "m"), (1e-3, "mm"), (1e-6, "µm"), (1e-9, "nm")
    size, unit = next((each for each in units if metres >= each[0] / 10), units[-1])
    return f"{float(f'{metres / size:.2g}'):g} {unit}"


def draw_field(axes: Any, field: Function, **colours: Any) -> Any:
    """A scalar with its mesh, on one rank. Returns what a colour bar needs."""
    mesh = field.function_space().mesh()
    image = tripcolor(field, axes=axes, num_sample_points=6, **colours)
    width = min(0.4, 15 / cell_count(mesh) ** 0.5)
    lines = {"edgecolors": "black", "alpha": 0.3, "linewidths": width}
    triplot(mesh, axes=axes, interior_kw=lines, boundary_kw={"alpha": 0})
    scale, unit = (1e3, "km") if np.ptp(axes.get_xlim()) > 5e3 else (1, "m")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(lambda value, _: f"{value / scale:g}".replace("-", "−"))
    axes.set(aspect="equal", facecolor="#e4dcc8", xlabel=f"x ({unit})", ylabel=f"y ({unit})")
    axes.label_outer()
    return image


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"Wrote {path}")
