"""A lens of light water in thermal wind, on 20 layers, through ten remeshes.

Usage: python -m demos.layered_lens [--remeshes N] [--picture FILE]
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from cmocean import cm
from matplotlib.figure import Figure

from benchmarks.studies.layers import (
    DEPTH,
    WIDTH,
    F,
    field,
    lens,
    lens_imbalance,
    remeshed,
    thermal_wind_residual,
)

from .report import draw_field, save, table

LAYERS = 20
CENTRES = DEPTH * ((np.arange(LAYERS) + 0.5) / LAYERS - 1)


def draw_section(figure: Figure, axes: Any, fields: Sequence[fd.Function]) -> None:
    u, _, rho = fields
    x, z = np.meshgrid(np.linspace(0.1, 0.9, 81) * WIDTH, CENTRES)
    points = np.column_stack([x.ravel(), np.full(x.size, WIDTH / 2), z.ravel()])
    section = fd.PointEvaluator(u.function_space().mesh(), points)
    across = section.evaluate(u)[:, 1].reshape(x.shape)
    limit = abs(across).max()
    image = axes.pcolormesh(x / 1e3, z, across, cmap=cm.balance, vmin=-limit, vmax=limit)
    axes.contour(x / 1e3, z, section.evaluate(rho).reshape(x.shape), 9, colors="k", linewidths=0.6)
    figure.colorbar(image, ax=axes, label="northward velocity (m/s)")
    axes.set(xlabel="x (km)", ylabel="z (m)", title="Section, with lines of equal density")


def ageostrophic_speed(fields: Sequence[fd.Function]) -> fd.Function:
    """In mm/s, in the top layer."""
    u, eta, _ = fields
    speed = field(u.function_space().mesh(), "DG1xDG0", "speed")
    speed.interpolate(1000 * fd.sqrt(thermal_wind_residual(fields)[0] ** 2) / F)
    top = speed.dat.data_ro.reshape(-1, LAYERS, 3)[:, -1].ravel()
    return fd.Function(fd.FunctionSpace(eta.function_space().mesh(), "DG", 1), val=top)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--remeshes", type=int, default=10)
    parser.add_argument("--picture", type=Path, default=Path("build/layered-lens.png"))
    arguments = parser.parse_args()
    start = lens(fd.SquareMesh(24, 24, WIDTH), LAYERS)
    runs = {x: remeshed(start, x, arguments.remeshes, 1000) for x in ("galerkin", "balanced")}
    imbalances = {name: lens_imbalance(fields) for name, fields in runs.items()}
    print(
        table(
            ["transfer", "worst layer's imbalance"],
            [[k, f"{v.max():.0e}"] for k, v in imbalances.items()],
        )
    )

    figure = Figure((10, 8), layout="constrained")
    (section, profile), maps = figure.subplots(2, 2)
    draw_section(figure, section, runs["balanced"])
    for name, values in imbalances.items():
        profile.semilogx(values, CENTRES, "o-", label=name)
    profile.set(xlabel="imbalance", ylabel="z (m)", title="Each layer's imbalance")
    profile.legend()
    speeds = {name: ageostrophic_speed(fields) for name, fields in runs.items()}
    limit = np.quantile(speeds["galerkin"].dat.data_ro, 0.99)
    for axes, (name, speed) in zip(maps, speeds.items(), strict=True):
        image = draw_field(axes, speed, cmap=cm.amp, vmin=0, vmax=limit)
        axes.set_title(f"{name}: the top layer")
    figure.colorbar(image, ax=maps, extend="max", label="speed out of balance (mm/s)")
    figure.suptitle(
        f"A lens in thermal wind after {arguments.remeshes} remeshes", fontweight="bold"
    )
    save(figure, arguments.picture)


if __name__ == "__main__":
    main()
