"""Maps, time series and animations of runs. They need neither Firedrake nor MPI."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.labels import duration

from ..runs import netcdf, ugrid
from ..runs.atomic import replacing
from ..runs.folder import Gauges, RunFolder, read_gauges
from .globe import on_map

try:
    import cmocean
    from matplotlib.animation import PillowWriter
    from matplotlib.figure import Figure

    from .series import gauges_figure, series_figure
except ImportError as error:
    raise TransferError(
        f"Plots need {error.name}. Install it with: pip install matplotlib cmocean"
    ) from error

_LAND = "#e4dcc8"
_GAUGE = {"boxstyle": "circle,pad=0.15", "facecolor": "gold", "linewidth": 0.5}
_MOST_FRAMES = 200


@dataclass
class StateView:
    """One state file: values at the nodes, and the velocity's divergence in each cell."""

    time: float
    vertices: np.ndarray
    triangles: np.ndarray
    elevation: np.ndarray
    speed: np.ndarray
    divergence: np.ndarray
    cells: int
    in_degrees: bool = False

    @classmethod
    def read(cls, path: Path) -> StateView:
        with netcdf.opening(path) as dataset:
            vertices = np.column_stack([dataset[f"mesh_node_{axis}"][:] for axis in "xy"])
            mesh, restart = ugrid.get_mesh(dataset), dataset["restart"]
            velocity = restart["field_0_nodes"][:], restart["field_0"][:]
            shot = cls(
                float(dataset["time"][0]),
                vertices,
                mesh.triangles,
                dataset["elevation_node"][0],
                np.hypot(*(dataset[f"velocity_{axis}_node"][0] for axis in "xy")),
                _divergence(mesh.vertices[mesh.triangles], *velocity),
                len(mesh.triangles),
            )
        return shot.on_map() if mesh.vertices.shape[1] == 3 else shot

    def on_map(self) -> StateView:
        corners, nodes, cells = on_map(self.vertices, self.triangles)
        return replace(
            self,
            vertices=corners.reshape(-1, 2),
            triangles=np.arange(nodes.size).reshape(-1, 3),
            elevation=self.elevation[nodes.ravel()],
            speed=self.speed[nodes.ravel()],
            divergence=self.divergence[cells],
            in_degrees=True,
        )

    @property
    def width(self) -> float:
        """Roughly, in m."""
        return np.ptp(self.vertices) * (1e5 if self.in_degrees else 1)


def _divergence(corners: np.ndarray, nodes: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """That of the linear fit to each cell's own values. Balanced flow has next to none."""
    slopes = np.linalg.pinv(nodes - nodes.mean(axis=0)) @ velocity[..., : corners.shape[2]]
    sides = corners[:, 1:] - corners[:, :1]
    return np.trace(np.linalg.solve(sides @ sides.mT, slopes @ sides.mT), axis1=1, axis2=2)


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
        return cls(strategy, folder.states(), series, gauges)


def plot_runs(folders: Sequence[RunFolder], output: Path, animate: bool) -> list[Path]:
    """Draw the runs side by side. Returns the files written."""
    runs = [_Run.read(folder) for folder in folders]
    names = [run.name for run in runs]
    if len(set(names)) < len(names):
        names = [f"{folder.path}: {name}" for folder, name in zip(folders, names, strict=True)]
    gauged = {name: run.gauges for name, run in zip(names, runs, strict=True) if run.gauges}
    figures = {
        "maps.png": _maps(names, [StateView.read(run.states[-1]) for run in runs], gauged),
        "series.png": series_figure(names, [run.series for run in runs]),
    }
    if gauged:
        figures["gauges.png"] = gauges_figure(gauged)
    RunFolder(output).create()
    written = [output / name for name in figures]
    for figure, path in zip(figures.values(), written, strict=True):
        save(figure, path)
    if animate:
        written.append(output / "animation.gif")
        _animate(names, [run.states for run in runs], written[-1])
    return written


def save(figure: Figure, path: Path) -> None:
    with replacing(path) as partial:
        figure.savefig(partial, dpi=110)


def draw_map(
    axes: Any, vertices: np.ndarray, triangles: np.ndarray, values: np.ndarray, **colours: Any
) -> Any:
    """Node or cell values with the mesh over them. Returns what a colour bar needs."""
    scale, unit = _unit(vertices)
    mesh = *(vertices / scale).T, triangles
    shading = "gouraud" if len(values) == len(vertices) else "flat"
    image = axes.tripcolor(*mesh, values, shading=shading, **colours)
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


def _style(quantity: str, snapshots: Sequence[StateView]) -> tuple[str, dict[str, Any]]:
    top = max(abs(getattr(each, quantity)).max() for each in snapshots) or 1.0
    if quantity == "speed":
        return "speed (m/s)", {"cmap": cmocean.cm.cmap_d["speed"], "vmin": 0, "vmax": top}
    if quantity == "divergence":
        # A few cells would hide the rest, and rounding would pass for waves.
        top = max(np.percentile(abs(each.divergence), 98) for each in snapshots)
        slight = max(1e-6 * each.speed.max() / each.width for each in snapshots)
        top, colours = max(top, slight) or 1.0, cmocean.cm.cmap_d["curl"]
        return "divergence (1/s)", {"cmap": colours, "vmin": -top, "vmax": top}
    return "elevation (m)", {"cmap": cmocean.cm.cmap_d["balance"], "vmin": -top, "vmax": top}


def _draw_row(
    figure: Figure,
    row: Any,
    names: Sequence[str],
    shots: Sequence[StateView],
    quantity: str,
    style: Any,
) -> None:
    label, colours = style
    for axes, name, shot in zip(row, names, shots, strict=True):
        image = draw_map(axes, shot.vertices, shot.triangles, getattr(shot, quantity), **colours)
        if shot.in_degrees:
            _label_in_degrees(axes, shot.vertices)
        when = f"{duration(shot.time)}, {shot.cells:,} cells"
        axes.set_title(f"{name}\n{when}" if quantity == "elevation" else "", fontsize=10)
    figure.colorbar(image, ax=list(row), label=label, shrink=0.8)


def _maps(names: Sequence[str], shots: Sequence[StateView], gauged: dict[str, Gauges]) -> Figure:
    width, height = (7, 10) if shots[0].in_degrees else (4.6, 13)
    figure = Figure((width * len(shots) + 1.6, height), layout="compressed")
    rows = figure.subplots(3, len(shots), squeeze=False)
    for row, quantity in zip(rows, ("elevation", "speed", "divergence"), strict=True):
        _draw_row(figure, row, names, shots, quantity, _style(quantity, shots))
    for axes, name, shot in zip(rows[0], names, shots, strict=True):
        places = gauged[name].places / _unit(shot.vertices)[0] if name in gauged else ()
        for number, place in enumerate(places, 1):
            axes.annotate(number, place, ha="center", va="center", fontsize=7, bbox=_GAUGE)
    return figure


def _animate(names: Sequence[str], runs: Sequence[Sequence[Path]], path: Path) -> None:
    count = max(map(len, runs))
    indices = np.unique(np.linspace(0, count - 1, min(count, _MOST_FRAMES)).round().astype(int))
    frames = [[StateView.read(paths[min(i, len(paths) - 1)]) for paths in runs] for i in indices]
    style = _style("elevation", [shot for frame in frames for shot in frame])
    figure = Figure((4.6 * len(runs) + 1.6, 5), layout="compressed")
    writer = PillowWriter(fps=4)
    with replacing(path) as partial:
        writer.setup(figure, partial, dpi=80)
        for shots in frames:
            figure.clear()
            row = figure.subplots(1, len(runs), squeeze=False)[0]
            _draw_row(figure, row, names, shots, "elevation", style)
            writer.grab_frame()
        writer.finish()
