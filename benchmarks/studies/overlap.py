"""What the overlap gains in Thetis, and what it costs.

Usage: python -m benchmarks overlap [--tsunami FOLDER] [PART...]
The folder is that of Thetis's example tohoku_inversion.
"""

import argparse
import logging
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import thetis
from firedrake.mesh import MeshGeometry
from matplotlib.figure import Figure

import balanced_adapt as ba
from demos.report import save, table

from ..storms import STEP, WIDTH, shelf, storm
from ..tsunami import Tsunami
from . import thetis_lens

PAIRS = "dg-dg", "dg-cg", "rt-dg", "bdm-dg"
WAYS: dict[str, dict[str, Any]] = {
    "galerkin": {"transfer": "galerkin", "overlap": 0},
    "no overlap": {"overlap": 0},
    "default": {},
}
NONLINEAR = {"use_nonlinear_equations": True, "manning_drag_coefficient": fd.Constant(0.025)}
WETTING = NONLINEAR | {"use_wetting_and_drying": True, "wetting_and_drying_alpha": fd.Constant(5)}
WETTING["norm_smoother"] = fd.Constant(0.1)


class Case(NamedTuple):
    make_solver: Callable[[MeshGeometry, fd.Function], Any]
    bed: Any
    width: float = WIDTH
    steps: int = 54


def after_a_remesh(case: Case, options: dict[str, Any] | None) -> ba.ThetisModel:
    """Four steps after the old mesh's last. With no options, there was only ever the new mesh."""
    old, new = fd.SquareMesh(18, 20, case.width), fd.SquareMesh(20, 18, case.width)
    model = ba.ThetisModel(case.make_solver, new if options is None else old, case.bed)
    steps = 4 if options is None or options.get("overlap") == 0 else 8
    model.advance((case.steps - steps) * model.dt)
    if options is None:
        model.advance(steps * model.dt)
    else:
        given = {"metric": "present", "remesher": lambda *_: new}
        (model,) = ba.adaptive_loop(model, 1, steps * model.dt, **given, **options)
    return model


def zigzag(model: ba.ThetisModel) -> float:
    """The mean squared third difference in time of the elevation, over the next eight steps."""
    levels = []
    for _ in range(8):
        model.advance(model.dt)
        levels.append(model.fields[1].dat.data_ro.copy())
    squares, comm = np.diff(levels, 3, axis=0) ** 2, model.solver.comm
    return comm.allreduce(squares.sum()) / comm.allreduce(squares.size)


def compared(name: str, case: Case) -> list[str]:
    fixed = after_a_remesh(case, None)
    row = [name, f"{zigzag(fixed):.1e}"]
    distances = []
    for options in WAYS.values():
        model = after_a_remesh(case, options)
        row.append(f"{zigzag(model):.1e}")
        index = 1 if len(model.fields) == 2 else -1
        field, truth = model.fields[index], fixed.fields[index]
        is_flat = field.function_space().mesh().geometric_dimension == 2
        distances.append(f"{ba.l2_distance(field, truth) / fd.norm(truth):.2%}" if is_flat else "")
    return [*row, *distances[1:]]


def quietness(cases: dict[str, Case]) -> None:
    heads = ["zigzag, m²", "fixed mesh", *WAYS, "distance with no overlap", "by default"]
    print(table(heads, [compared(*each) for each in cases.items()]))


def storms() -> None:
    cases = {}
    for name, low in (("wind", 0.0), ("wind and low", 5000.0)):
        for pair in PAIRS:
            cases[f"{name}, {pair}"] = Case(partial(storm, low=low, element_family=pair), shelf())
    quietness(cases)


def others() -> None:
    lens = Case(thetis_lens.lens, thetis_lens.DEPTH, thetis_lens.WIDTH)
    dyed = Case(partial(storm, low=5000.0, dye=True, **NONLINEAR), shelf())
    wetting = Case(partial(storm, low=5000.0, **WETTING), shelf(-3.0))
    quietness({"a tracer": dyed, "wetting": wetting, "a lens in 3D": lens})


def timed(start: Callable[[], ba.ThetisModel], interval: float, **options: Any) -> list[float]:
    """The seconds that four intervals take, and their number of transfers."""
    began = time.perf_counter()
    loop = ba.adaptive_loop(start(), 4, interval, adapt_first=True, **options)
    deque(loop, maxlen=0)
    return [time.perf_counter() - began, loop.transfers]


def cost(example: Path | None) -> None:
    surge = partial(storm, low=5000.0, **NONLINEAR)
    start = partial(ba.ThetisModel, surge, fd.SquareMesh(30, 30, WIDTH), shelf())
    runs = {"surge": partial(timed, start, 30 * STEP)}
    if example:
        sea = Tsunami(example)
        runs["tsunami"] = partial(timed, partial(sea.start, sea.mesh), 1800.0)
    rows = []
    for name, run in runs.items():
        run()  # which compiles
        turns = [[run(overlap=0), run()] for _ in range(3)]
        medians = np.median(turns, axis=0)
        entries = [f"{seconds:.1f} s, {transfers:.0f} transfers" for seconds, transfers in medians]
        rows.append([name, *entries, f"{medians[1, 0] / medians[0, 0] - 1:+.0%}"])
    print(table(["four intervals of 30 steps", "no overlap", "default", "more"], rows))


def recording() -> None:
    """The same surge, with and without all of its output."""
    surge = partial(storm, low=5000.0, **NONLINEAR)
    start = partial(ba.ThetisModel, surge, fd.SquareMesh(30, 30, WIDTH), shelf())
    gauges = [(x, 10e3) for x in np.linspace(50e3, 250e3, 5)]

    def recorded() -> float:
        with TemporaryDirectory() as folder:
            return timed(start, 30 * STEP, gauges=gauges, output=folder)[0]

    recorded()  # which compiles
    without, usual = np.median([[timed(start, 30 * STEP)[0], recorded()] for _ in range(3)], axis=0)
    row = [f"{without:.1f} s", f"{usual:.1f} s", f"{usual / without - 1:+.1%}"]
    print(table(["no output", "output", "more"], [row]))


def gauge_record(**options: Any) -> list[float]:
    """The level at a point of the shelf break, after each step. The old mesh ends with step 50."""
    levels: list[float] = []

    def gauged(mesh: MeshGeometry, bed: fd.Function) -> Any:
        solver, forcing = storm(mesh, bed, low=5000.0)
        point = fd.PointEvaluator(mesh, [(172e3, 101e3)])

        def note() -> float:
            levels.append(float(point.evaluate(solver.fields.elev_2d)[0]))
            return 0.0

        kind = type("Gauge", (thetis.callback.AccumulatorCallback,), {"name": "gauge"})
        solver.add_callback(kind(note, solver), "timestep")
        return solver, forcing

    after_a_remesh(Case(gauged, shelf()), options).advance(16 * STEP)
    return levels


def picture() -> None:
    figure = Figure(figsize=(6.5, 4.2), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    for label, options in (("overlap=0", {"overlap": 0}), ("the default overlap", {})):
        levels = 100 * np.array(gauge_record(**options))[35:]
        hours = (36 + np.arange(len(levels))) * STEP / 3600
        above.plot(hours, levels, ".-", label=label)
        below.plot(hours[1:], np.diff(levels), ".-")
    for axes, label in ((above, "elevation (cm)"), (below, "rise in a step (cm)")):
        axes.axvspan(46 * STEP / 3600, 50 * STEP / 3600, color="0.9")
        axes.set_ylabel(label)
    above.legend()
    below.set_xlabel("time (h); the overlap is grey, and the old mesh ends with it")
    save(figure, Path("build/overlap.png"))


if __name__ == "__main__":
    logging.disable(logging.INFO)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tsunami", type=Path)
    parser.add_argument("parts", nargs="*", help="of storms, others, cost, recording and picture")
    chosen = parser.parse_args()
    parts = {"storms": storms, "others": others, "cost": partial(cost, chosen.tsunami)}
    parts |= {"recording": recording, "picture": picture}
    for part in chosen.parts or parts:
        parts[part]()
