"""Maps, time series and animations of runs. They need neither Firedrake nor MPI."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.labels import clock, duration

from ..runs.atomic import replacing
from ..runs.folder import RunFolder
from ..runs.series import Gauges, read_gauges
from .views import FLOW, MAXIMA, View

try:
    import cmocean
    from matplotlib.animation import PillowWriter
    from matplotlib.figure import Figure
    from matplotlib.tri import Triangulation

    from .series import gauges_figure, series_figure
except ImportError as error:
    raise TransferError(
        f"Plots need {error.name}. Install it with: pip install matplotlib cmocean"
    ) from error

_LAND = "#e4dcc8"
_GAUGE = {"boxstyle": "circle,pad=0.15", "facecolor": "gold", "linewidth": 0.5}
_MOST_FRAMES = 200


class _Run(NamedTuple):
    name: str
    states: Sequence[Path]
    series: dict[str, np.ndarray]
    gauges: Gauges | None = None

    @classmethod
    def read(cls, folder: RunFolder) -> _Run:
        if not folder.diagnostics.is_file():
            return cls(folder.path.resolve().name, *folder.saved_states())
        strategy, series = folder.read_series()
        if not folder.states():
            raise TransferError(f"{folder.path} has no state files. Run it again.")
        gauges = read_gauges(folder.gauges) if folder.gauges.is_file() else None
        return cls(strategy or folder.path.resolve().name, folder.states(), series, gauges)


def plot_runs(folders: Sequence[RunFolder], output: Path, animate: bool) -> list[Path]:
    """Draw the runs side by side. Returns the files written."""
    runs = [_Run.read(folder) for folder in folders]
    names = [run.name for run in runs]
    if len(set(names)) < len(names):
        names = [f"{folder.path}: {name}" for folder, name in zip(folders, names, strict=True)]
    gauged = {name: run.gauges for name, run in zip(names, runs, strict=True) if run.gauges}
    last = [View.of_state(run.states[-1]) for run in runs]
    shared = [key for key in last[0].values if all(key in view.values for view in last)]
    flow, tracers = [x for x in FLOW if x in shared], [x for x in shared if x not in FLOW]
    pictures = {"maps.png": (last, flow), "tracers.png": (last, tracers)}
    if all(folder.statistics.is_file() for folder in folders):
        maxima = [View.of_statistics(folder.statistics) for folder in folders]
        known = [
            x for x in MAXIMA if all(np.isfinite(y.values.get(x, np.nan)).any() for y in maxima)
        ]
        pictures["maxima.png"] = maxima, known
    figures = {
        name: _maps(names, views, quantities, gauged)
        for name, (views, quantities) in pictures.items()
        if quantities
    }
    figures["series.png"] = series_figure(names, [run.series for run in runs])
    if any(np.isfinite(each.elevations).any() for each in gauged.values()):
        figures["gauges.png"] = gauges_figure(gauged)
    RunFolder(output).create()
    written = [output / name for name in figures]
    for figure, path in zip(figures.values(), written, strict=True):
        save(figure, path)
    if animate and shared:
        written.append(output / "animation.gif")
        _animate(names, [run.states for run in runs], [*flow, *tracers][0], written[-1])
    return written


def save(figure: Figure, path: Path) -> None:
    with replacing(path) as partial:
        figure.savefig(partial, dpi=110)


def draw_map(
    axes: Any, vertices: np.ndarray, triangles: np.ndarray, values: np.ndarray, **colours: Any
) -> Any:
    """Node or cell values with the mesh over them. Returns what a colour bar needs."""
    scale, unit = _unit(vertices)
    (x, y), is_at_nodes = (vertices / scale).T, len(values) == len(vertices)
    is_dry = np.isnan(values)[triangles].any(axis=1) if is_at_nodes else None
    known, mesh = Triangulation(x, y, triangles, is_dry), (x, y, triangles)
    shading = "gouraud" if is_at_nodes else "flat"
    image = axes.tripcolor(known, values, shading=shading, **colours)
    axes.triplot(*mesh, color="black", alpha=0.3, linewidth=min(0.4, 15 / len(triangles) ** 0.5))
    axes.set(aspect="equal", facecolor=_LAND, xlabel=f"x ({unit})", ylabel=f"y ({unit})")
    axes.label_outer()
    return image


def _label_in_degrees(axes: Any, vertices: np.ndarray) -> None:
    west, east = np.clip([vertices[:, 0].min(), vertices[:, 0].max()], -180, 180)
    axes.set(xlim=(west, east), xlabel="longitude (°)", ylabel="latitude (°)")
    axes.margins(y=0)
    axes.label_outer()


def _unit(vertices: np.ndarray) -> tuple[float, str]:
    return (1e3, "km") if np.ptp(vertices, axis=0).max() > 5e3 else (1, "m")


class _Style(NamedTuple):
    label: str
    colours: dict[str, Any]
    unit: float = 1.0


def _style(quantity: str, views: Sequence[View]) -> _Style:
    values, label = (
        np.concatenate([each.values[quantity] for each in views]),
        views[0].labels[quantity],
    )
    low, high, unit = np.nanmin(values), np.nanmax(values), 1.0
    top, maps = max(-low, high) or 1.0, cmocean.cm.cmap_d
    if quantity == "divergence":
        # A few cells would hide the rest, and rounding would pass for waves.
        top = max(np.percentile(abs(each.values[quantity]), 98) for each in views)
        slight = max(1e-6 * each.values["speed"].max() / each.width for each in views)
        top = max(top, slight) or 1.0
        colours, low, high = maps["curl"], -top, top
    elif quantity == "elevation":
        colours, low, high = maps["balance"], -top, top
    elif quantity in ("speed", "speed_max"):
        colours, low, high = maps["speed"], 0, top
    elif quantity == "arrival_time":
        unit, name = clock(high)
        colours, label = maps["tempo"], f"time of arrival ({name})"
    else:
        colours = maps["amp" if quantity == "elevation_max" else "matter"]
    return _Style(
        label.replace("$", r"\$"), {"cmap": colours, "vmin": low / unit, "vmax": high / unit}, unit
    )


def _draw_row(
    figure: Figure, row: Any, views: Sequence[View], quantity: str, style: _Style
) -> None:
    for axes, view in zip(row, views, strict=True):
        values = view.values[quantity] / style.unit
        image = draw_map(axes, view.vertices, view.triangles, values, **style.colours)
        if view.in_degrees:
            _label_in_degrees(axes, view.vertices)
    figure.colorbar(image, ax=list(row), label=style.label, shrink=0.8)


def _add_titles(row: Any, names: Sequence[str], views: Sequence[View]) -> None:
    for axes, name, view in zip(row, names, views, strict=True):
        axes.set_title(f"{name}\n{duration(view.time)}, {view.cells:,} cells", fontsize=10)


def _figure_size(views: Sequence[View], rows: int) -> tuple[float, float]:
    """Each panel has about the shape of the sea."""
    width, height = np.ptp(views[0].vertices, axis=0)
    shape = np.clip(height / width, 0.3, 1.6)
    across = 4.2 / np.sqrt(shape)
    return (across + 0.4) * len(views) + 1.6, across * shape * rows + 0.9


def _maps(
    names: Sequence[str],
    views: Sequence[View],
    quantities: Sequence[str],
    gauged: dict[str, Gauges],
) -> Figure:
    figure = Figure(_figure_size(views, len(quantities)), layout="compressed")
    rows = figure.subplots(len(quantities), len(views), squeeze=False)
    for row, quantity in zip(rows, quantities, strict=True):
        _draw_row(figure, row, views, quantity, _style(quantity, views))
    _add_titles(rows[0], names, views)
    for axes, name, view in zip(rows[0], names, views, strict=True):
        places = gauged[name].places / _unit(view.vertices)[0] if name in gauged else ()
        for number, place in enumerate(places, 1):
            axes.annotate(number, place, ha="center", va="center", fontsize=7, bbox=_GAUGE)
    return figure


def _animate(
    names: Sequence[str], runs: Sequence[Sequence[Path]], quantity: str, path: Path
) -> None:
    count = max(map(len, runs))
    indices = np.unique(np.linspace(0, count - 1, min(count, _MOST_FRAMES)).round().astype(int))
    frames = [[View.of_state(paths[min(i, len(paths) - 1)]) for paths in runs] for i in indices]
    style = _style(quantity, [view for frame in frames for view in frame])
    figure = Figure(_figure_size(frames[0], 1), layout="compressed")
    writer = PillowWriter(fps=4)
    with replacing(path) as partial:
        writer.setup(figure, partial, dpi=80)
        for views in frames:
            figure.clear()
            row = figure.subplots(1, len(runs), squeeze=False)[0]
            _draw_row(figure, row, views, quantity, style)
            _add_titles(row, names, views)
            writer.grab_frame()
        writer.finish()
