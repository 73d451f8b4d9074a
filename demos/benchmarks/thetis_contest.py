"""An eddy over a slope in Thetis, on a fixed mesh or adaptively, with one step and one solver.

Usage: python -m demos.benchmarks.thetis_contest
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import firedrake as fd
from firedrake.mesh import MeshGeometry
from matplotlib.figure import Figure

import balanced_adapt as ba

from ..report import save
from ..seas import bell
from .work_precision import contest, on_fixed_meshes

DAY, WIDTH, F = 86400.0, 1e6, 1e-4


class SlopeEddy:
    """A nonlinear eddy of 30 km runs along a slope for 30 days, in a basin 1,000 km wide."""

    duration = 30 * DAY

    @staticmethod
    def bed(mesh: MeshGeometry) -> Any:
        return 2.5 - fd.SpatialCoordinate(mesh)[1] / WIDTH

    @staticmethod
    def make_solver(mesh: MeshGeometry, bathymetry: fd.Function) -> Any:
        from thetis.solver2d import FlowSolver2d

        solver = FlowSolver2d(mesh, bathymetry)
        options = solver.options
        options.update({"element_family": "dg-cg", "timestep": DAY, "no_exports": True})
        options.coriolis_frequency, options.simulation_export_time = fd.Constant(F), 1e9
        options.swe_timestepper_options.solver_parameters = {
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
        }
        eta = fd.Function(fd.FunctionSpace(mesh, "CG", 2))
        eta.interpolate(0.005 * bell(mesh, (0.65 * WIDTH, WIDTH / 2), 2**0.5 * 30e3))
        solver.assign_initial_conditions(elev=eta, uv=9.81 / F * fd.perp(fd.grad(eta)))
        return solver

    def start(self, mesh: MeshGeometry) -> ba.ThetisModel:
        return ba.ThetisModel(self.make_solver, mesh, self.bed)

    def uniform(self, columns: int) -> MeshGeometry:
        return fd.SquareMesh(columns, columns, WIDTH)

    def adaptive(self, cells: int, cycles: int = 2, draft: int = 24) -> Sequence[fd.Function]:
        mesh, interval = self.uniform(draft), self.duration / cycles
        model = self.start(ba.remesh(mesh, ba.look_ahead_metric(self.start(mesh), interval, cells)))
        model.advance(interval)
        options: dict[str, Any] = {"transfer": "balanced-quiet", "metric": "look-ahead"}
        for each in ba.adaptive_loop(model, cycles - 1, interval, cells=cells, **options):
            model = each
        return model.fields


def main() -> None:
    if find_spec("thetis") is None:
        print("Thetis is not installed, so its contest is left out.")
        return
    logging.disable(logging.INFO)
    figure, eddy = Figure((9, 4.2), layout="constrained"), SlopeEddy()
    series = {"uniform": on_fixed_meshes(eddy, (30, 50, 80))}
    series["adaptive, 2 meshes"] = [partial(eddy.adaptive, cells) for cells in (400, 800, 1600)]
    references = (partial(eddy.adaptive, cells, draft=40) for cells in (5000, 10_000))
    contest("Thetis eddy", series, tuple(references), figure.subplots(1, 2))
    save(figure, Path("build/benchmark/thetis-work-precision.png"))


if __name__ == "__main__":
    main()
