"""Curves against time: a run's diagnostics, and its gauges."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from balanced_adapt.base.labels import clock

from ..runs.series import Gauges

_LABELS = {
    "imbalance": "imbalance",
    "volume": "change of volume (m³)",
    "energy": "energy over density (m⁵/s²)",
    "cells": "cells",
}


def series_figure(names: Sequence[str], runs: Sequence[Mapping[str, np.ndarray]]) -> Figure:
    """A panel for each series that all the runs have, and that is known."""
    keys = [key for key in _LABELS if all(np.isfinite(x.get(key, np.nan)).any() for x in runs)]
    rows, columns = (2, 2) if len(keys) == 4 else (1, len(keys))
    figure = Figure((min(5 * columns, 12), 0.5 + 3 * rows), layout="constrained")
    panels = figure.subplots(rows, columns, sharex=True, squeeze=False).ravel()
    length, unit = clock(max(run["time"][-1] for run in runs))
    for axes, key in zip(panels, keys, strict=True):
        for name, run in zip(names, runs, strict=True):
            values = run[key] - run[key][0] if key == "volume" else run[key]
            axes.plot(run["time"] / length, values, marker=".", label=name)
        axes.set(ylabel=_LABELS[key])
        axes.ticklabel_format(axis="y", useMathText=True, useOffset=False)
        if key == "imbalance" and any((run[key] > 0).any() for run in runs):
            axes.set_yscale("log", nonpositive="mask")
    for axes in panels[-columns:]:
        axes.set(xlabel=f"time ({unit})")
    panels[0].legend()
    return figure


def gauges_figure(runs: Mapping[str, Gauges]) -> Figure:
    """A panel for each place that is ever wet, with each run that has a gauge there."""
    curves = defaultdict(list)
    for index, run in enumerate(runs.values()):
        for gauge, levels in enumerate(run.elevations):
            if np.isfinite(levels).any():
                curves[tuple(run.places[gauge].astype(np.float32))].append((index, gauge))
    figure = Figure((9, 0.8 + 1.5 * len(curves)), layout="constrained")
    panels = figure.subplots(len(curves), sharex=True, sharey=True, squeeze=False)[:, 0]
    length, unit = clock(max(run.times[-1] for run in runs.values()))
    for axes, drawn in zip(panels, curves.values(), strict=True):
        for index, gauge in drawn:
            name, run = list(runs.items())[index]
            axes.plot(run.times / length, run.elevations[gauge], f"C{index}", label=name)
            axes.set(ylabel=f"gauge {gauge + 1} (m)")
            if run.names[gauge] != str(gauge + 1):
                axes.set_title(run.names[gauge], loc="left", fontsize=9, parse_math=False)
    panels[-1].set(xlabel=f"time ({unit})")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure
