"""Tables and figures, as the scripts here print and save them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from firedrake import Function
from matplotlib.figure import Figure

from balanced_adapt.fem.meshes import GatheredMesh
from balanced_adapt.fem.reference import basis, degree_of, lattice
from balanced_adapt.plots.runs import draw_map


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Markdown, padded so that it also reads well in a terminal."""
    cells = [list(header), ["---"] * len(header), *([str(each) for each in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)


def draw_field(axes: Any, field: Function, **colours: Any) -> Any:
    """A scalar with its mesh, on one rank."""
    gathered = GatheredMesh(field.function_space().mesh())
    values = gathered.cells.read(field)
    values = gathered.at_vertices(basis(degree_of(len(values)), lattice(1)).T @ values)
    return draw_map(axes, gathered.whole.vertices, gathered.whole.triangles, values, **colours)


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"Wrote {path}")
