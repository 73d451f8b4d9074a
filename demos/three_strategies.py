"""A steady eddy crosses twenty remeshes, once with each of three transfers: make demo"""

import argparse
import time
from itertools import cycle
from pathlib import Path

import firedrake as fd
from cmocean import cm
from matplotlib.figure import Figure
from rich.progress import track

import balanced_adapt as ba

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
    return row, before.assign(1000 * (eta - before))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--adapts", type=int, default=20)
    parser.add_argument("--picture", type=Path, default=Path("build/demo.png"))
    arguments = parser.parse_args()
    state = first_state("--beta", 0)
    rows, motions = zip(*(run(state, name, arguments.adapts) for name in STRATEGIES), strict=True)
    print(
        table(["transfer", "imbalance", "error of elevation", "change of volume", "seconds"], rows)
    )

    figure = Figure((12, 4.2), layout="compressed")
    limit = abs(motions[0].dat.data_ro).max()
    panels = figure.subplots(1, 3)
    for axes, row, motion in zip(panels, rows, motions, strict=True):
        image = draw_field(axes, motion, cmap=cm.cmap_d["balance"], vmin=-limit, vmax=limit)
        axes.set_title(f"{row[0]}: moves {length(abs(motion.dat.data_ro).max() / 1000)}")
    figure.colorbar(image, ax=panels, extend="both", label="change of elevation (mm)")
    figure.suptitle(f"Spurious motion of a steady eddy after {arguments.adapts} remeshes")
    save(figure, arguments.picture)


if __name__ == "__main__":
    main()
