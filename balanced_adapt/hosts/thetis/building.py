"""Builds the solver of each mesh with the user's function."""

from functools import partial
from types import FunctionType
from typing import Any

from firedrake.mesh import MeshGeometry

from balanced_adapt.adapt.loop.stopwatch import timed
from balanced_adapt.adapt.objects.files import OwnFiles
from balanced_adapt.adapt.objects.members import cells_of, reach
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.boundary import NO_TAG, Boundary
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.fields import listed

from . import patches
from .beds import Beds
from .constants import constants_taped
from .files import file_of, log_of
from .hot_start import HotStart
from .run import Run, is_solver, solver_classes
from .solver import explained


class Builder:
    def __init__(self, make_solver: Any, beds: Beds, files: OwnFiles, update_forcings: Any) -> None:
        self.extra_degree = 0  # of the solver's elements, for an estimate of the error
        self.make_solver, self.beds = make_solver, beds
        self.files = files
        self._update_forcings, self._hot_start = update_forcings, HotStart()
        self._has_built = False
        # What was there before make_solver is called outlives each mesh by itself.
        found = reach([make_solver, update_forcings], with_globals=True)
        self._outside = {id(each): each for _, each, _ in found}
        functions = [each for each in self._outside.values() if isinstance(each, FunctionType)]
        self._outer_cells = {id(cell): cell for x in functions for cell in cells_of(x).values()}

    @timed("building solvers")
    @constants_taped()
    def __call__(self, mesh: MeshGeometry, is_first: bool) -> Run:
        run = self._built(mesh, is_first)
        if run.solver.wets and self.beds.lay_land_bare():  # only a solver tells that it wets
            run = self._built(mesh, is_first)
        self._has_built = True
        return run

    def _built(self, mesh: MeshGeometry, is_first: bool) -> Run:
        bed = self.beds(mesh)
        runs: list[Run] = []

        def watch(thetis: Any) -> None:
            if thetis.mesh2d is mesh:
                runs.append(Run(thetis).watch_building())
                if self.extra_degree:
                    patches.raise_degree(thetis, self.extra_degree)
                if self._has_built:
                    local = partial(runs[-1].foreign.local, "An initial condition")
                    patches.localise_initial_conditions(thetis, local)
                elif mesh.comm.rank == 0:
                    patches.before_set_up(thetis, lambda: self.files.set_aside(log_of(thetis)))

        with explained("make_solver"), patches.solvers_watched(solver_classes(), watch):
            with (
                self._hot_start.on_any_mesh(runs, is_first),
                self.files.continued(not self._has_built),
            ):
                made = self.make_solver(mesh, bed)
            thetis, *arguments = listed(made)
            if not is_solver(thetis) or thetis.mesh2d is not mesh or not (run := Run.of(thetis)):
                raise TransferError(
                    f"make_solver returned {made!r:.80}. Return a new FlowSolver2d or FlowSolver "
                    "on the mesh that it is given, alone or with its update_forcings."
                )
            if is_first and not thetis._initialized:
                thetis.assign_initial_conditions()
            forcing, *further = arguments or [None]
            if forcing and self._update_forcings:
                raise TransferError("There are two update_forcings. Return one, or pass one.")
            run.arguments = forcing or self._update_forcings, *further
            run.is_ours, run.outside, run.outer_cells = True, self._outside, self._outer_cells
            run.take_over()
        if not self._has_built and mesh.comm.rank == 0:
            for each in run.solver.callbacks().values():
                self.files.set_aside(file_of(each))
        return run


def require_tags(mesh: MeshGeometry) -> None:
    if NO_TAG in Boundary.of(Cells.of(mesh)).parts:
        raise TransferError(
            "Part of the mesh's boundary has no tag, and Thetis puts no wall there. Tag it, or "
            "read the mesh with read_mesh, which does."
        )
