"""An eddy over a seamount, and a steady one, each with three transfers: make demo"""

import argparse
import time
from itertools import cycle
from pathlib import Path

import firedrake as fd
from cmocean import cm
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.patches import Circle
from rich.progress import track

import balanced_adapt as ba
from benchmarks.studies import ringing

from .report import draw_field, length, save, table
from .seas import first_state

STRATEGIES = ("galerkin", "grandy", "balanced")
INTERVAL = 1e4


def run(state: ba.State, strategy: str, adapts: int) -> tuple[list[str], fd.Function]:
    """A row of the table, and how far the surface moves in one last interval."""
    start = state.fields
    fields = [each.copy(deepcopy=True) for each in start]
    model = ba.ShallowWater(fields, f=state.f, depth=state.depth, dt=INTERVAL / 5)
    # A steady eddy would soon get the same mesh each time, so the budget of cells varies.
    budgets, began = cycle([700, 1100, 900]), time.perf_counter()
    models = ba.adaptive_loop(
        model,
        adapts,
        INTERVAL,
        transfer=strategy,
        metric=lambda model: ba.hessian_metric(model.fields[1], next(budgets)),
    )
    for each in track(models, f"{strategy:9}", total=adapts):
        model = each
    u, eta = model.fields
    row = [
        strategy,
        f"{ba.imbalance(u, eta, f=model.f):.0e}",
        f"{ba.l2_distance(eta, start[1]) / fd.norm(start[1]):.2%}",
        f"{abs(ba.volume(eta) / ba.volume(start[1]) - 1):.0e}",
        f"{time.perf_counter() - began:.0f}",
    ]
    before = eta.copy(deepcopy=True)
    model.advance(INTERVAL)
    return row, before.assign(eta - before)


def draw_row(
    figure: SubFigure, title: str, fields: dict[str, fd.Function], verb: str
) -> list[Axes]:
    """Elevations, all on the first one's scale."""
    heights = [abs(field.dat.data_ro).max() for field in fields.values()]
    panels, limits = (
        figure.subplots(1, len(fields)),
        {"vmin": -500 * heights[0], "vmax": 500 * heights[0]},
    )
    for axes, (name, field), height in zip(panels, fields.items(), heights, strict=True):
        image = draw_field(axes, field.assign(1000 * field), cmap=cm.cmap_d["balance"], **limits)
        axes.set_title(f"{name}: {verb} {length(height)}")
    figure.colorbar(image, ax=panels, extend="both", label="elevation (mm)")
    figure.suptitle(title, fontweight="bold")
    return list(panels)


def over_a_seamount(figure: SubFigure) -> None:
    case = ringing.seamount()
    runs = {name: ringing.run(case, name) for name in ringing.STRATEGIES}
    rows = [[name, f"{each.ringing:.0e}"] for name, each in runs.items()]
    print(table(["over a seamount", "share of energy in spurious waves"], rows), end="\n\n")
    waves = {name: each.waves[1] for name, each in runs.items()}
    title = "Waves that one remesh launches from an eddy over a seamount (dashed)"
    for axes in draw_row(figure, title, waves, "waves of"):
        axes.add_patch(Circle((0, 0), 150e3, fill=False, linestyle="--"))


def over_a_flat_bed(figure: SubFigure, adapts: int) -> None:
    state = first_state("--beta", 0)
    rows, motions = zip(*(run(state, name, adapts) for name in STRATEGIES), strict=True)
    header = ["steady eddy", "imbalance", "error of elevation", "change of volume", "seconds"]
    print(table(header, rows))
    title = f"Motion of a steady eddy over a flat bed, after {adapts} remeshes"
    draw_row(figure, title, dict(zip(STRATEGIES, motions, strict=True)), "moves")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--adapts", type=int, default=20)
    parser.add_argument("--picture", type=Path, default=Path("build/demo.png"))
    arguments = parser.parse_args()
    figure = Figure((12, 8.2), layout="constrained")
    top, bottom = figure.subfigures(2, 1)
    over_a_seamount(top)
    over_a_flat_bed(bottom, arguments.adapts)
    save(figure, arguments.picture)


if __name__ == "__main__":
    main()
