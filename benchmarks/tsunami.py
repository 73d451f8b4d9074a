"""A tsunami in Thetis, over the mesh and the bed of its example ``tohoku_inversion``."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
from firedrake.mesh import MeshGeometry
from pyproj import Transformer

import balanced_adapt as ba
from demos.seas import at_rest, bell

from .contests import Sea

STEP, OCEAN = 60.0, 100
SOURCE = Transformer.from_crs(4326, 32654, always_xy=True).transform(143, 38.3)
JACOBIAN_KEPT = {
    "snes_type": "ksponly",
    "snes_lag_jacobian": -2,
    "snes_lag_jacobian_persists": True,
    # On the finest fixed mesh this is as quick as MUMPS, in a fraction of the memory.
    "ksp_type": "bcgs",
    "ksp_rtol": 1e-4,
    "pc_type": "ilu",
}


def hump(mesh: MeshGeometry) -> Any:
    return 5 * bell(mesh, SOURCE, 30e3)


class Tsunami(Sea):
    """A hump of 5 m and 30 km spreads for an hour, in linear ``dg-dg`` with Crank-Nicolson."""

    duration, reference_cells = 3600.0, 200_000
    wishes: Mapping[str, Any] = {"fields": [1]}

    def __init__(self, example: Path) -> None:
        self.example = example
        with fd.CheckpointFile(str(example / "japan_sea_bathymetry.h5"), "r") as file:
            self.mesh = file.load_mesh()
            self.bed = file.load_function(self.mesh, "Bathymetry")

    @staticmethod
    def make_solver(mesh: MeshGeometry, bathymetry: fd.Function, step: float = STEP) -> Any:
        from thetis.solver2d import FlowSolver2d

        logging.disable(logging.INFO)
        solver = FlowSolver2d(mesh, bathymetry)
        solver.options.update(
            {"timestep": step, "no_exports": True, "use_nonlinear_equations": False}
        )
        solver.options.simulation_export_time = 1e9
        solver.options.swe_timestepper_options.solver_parameters = JACOBIAN_KEPT
        solver.bnd_functions["shallow_water"] = {OCEAN: {"elev": fd.Constant(0)}}
        solver.assign_initial_conditions(elev=hump(mesh))
        return solver

    def start(self, mesh: MeshGeometry) -> ba.ThetisModel:
        return ba.ThetisModel(self.make_solver, mesh, self.bed)

    def first_mesh(self, cells: int) -> MeshGeometry:
        return self.mesh

    def uniform(self, splits: int) -> MeshGeometry:
        return fd.MeshHierarchy(self.mesh, splits)[-1]

    def share_of_cells(self, until: float) -> float:
        """The wave spreads, and so needs more and more."""
        return (until / self.duration) ** 0.9

    def by_shallow_water(self, mesh: MeshGeometry) -> ba.ShallowWater:
        u, eta = at_rest(mesh)
        eta.interpolate(hump(mesh))
        return ba.ShallowWater((u, eta), f=0, depth=self.bed, dt=STEP, open_boundaries=[OCEAN])

    def reference(self, cells: int) -> Sequence[fd.Function]:
        mesh = self.mesh
        for count in (cells // 4, cells):
            metric = ba.look_ahead_metric(self.by_shallow_water(mesh), self.duration, count)
            mesh = ba.remesh(mesh, metric)
        model = self.by_shallow_water(mesh)
        model.advance(self.duration)
        return model.fields
