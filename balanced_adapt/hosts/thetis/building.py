"""Builds the solver of each mesh with the user's function."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import FunctionType
from typing import Any

from firedrake.mesh import MeshGeometry

from ...errors import TransferError
from ...fem.fields import listed
from ...loop.stopwatch import timed
from ...objects.files import OwnFiles
from ...objects.members import cells_of, reach
from .beds import Beds
from .hot_start import HotStart
from .run import Run, is_solver, solver_classes
from .solver import temporarily


class Builder:
    def __init__(self, make_solver: Any, beds: Beds, files: OwnFiles, update_forcings: Any) -> None:
        self._make_solver, self.beds = make_solver, beds
        self.files = files
        self._update_forcings, self._hot_start = update_forcings, HotStart()
        self._has_built = False
        # What was there before make_solver is called outlives each mesh by itself.
        found = reach([make_solver, update_forcings], with_globals=True)
        self._outside = {id(each): each for _, each, _ in found}
        functions = [each for each in self._outside.values() if isinstance(each, FunctionType)]
        self._outer_cells = {id(cell): cell for x in functions for cell in cells_of(x).values()}

    @timed("building solvers")
    def __call__(self, mesh: MeshGeometry, is_first: bool) -> Run:
        run = self._built(mesh, is_first)
        if run.solver.wets and self.beds.lay_land_bare():  # only a solver tells that it wets
            run = self._built(mesh, is_first)
        self._has_built = True
        return run

    def _built(self, mesh: MeshGeometry, is_first: bool) -> Run:
        bed = self.beds(mesh)
        with explained("make_solver"), _watched(mesh, is_given=not self._has_built) as runs:
            with self._hot_start.on_any_mesh(runs, is_first), self.files.continued():
                made = self._make_solver(mesh, bed)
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
        return run


@contextmanager
def _watched(mesh: MeshGeometry, is_given: bool) -> Iterator[list[Run]]:
    """Each solver that is made on this mesh gets its `Run` at once, before Thetis sets it up."""
    runs: list[Run] = []

    def watching(initialise: Callable[..., None]) -> Callable[..., None]:
        def __init__(thetis: Any, *arguments: Any, **named: Any) -> None:
            initialise(thetis, *arguments, **named)
            if thetis.mesh2d is mesh:
                run = Run(thetis)
                runs.append(run.watch_building())
                if not is_given:
                    _start_from_local_fields(run)

        return __init__

    with ExitStack() as stack:
        for kind in solver_classes():
            stack.enter_context(temporarily(kind, __init__=watching(vars(kind)["__init__"])))
        yield runs


def _start_from_local_fields(run: Run) -> None:
    """Thetis cannot project them from the first mesh in parallel, nor into every space."""
    assign = run.thetis.assign_initial_conditions

    def assign_initial_conditions(*values: Any, **named: Any) -> None:
        def local(value: Any) -> Any:
            return run.foreign.local("An initial condition", value)

        assign(*map(local, values), **{name: local(value) for name, value in named.items()})

    run.thetis.assign_initial_conditions = assign_initial_conditions


@contextmanager
def explained(what: str) -> Iterator[None]:
    """These two are how Thetis fails on an option, a field or a method that it lacks."""
    try:
        yield
    except (AttributeError, KeyError) as error:
        raise TransferError(
            f"{what} failed with {type(error).__name__}: {error}. The traceback above shows where. "
            "Check that make_solver sets up, on every mesh, whatever is asked for there."
        ) from error
