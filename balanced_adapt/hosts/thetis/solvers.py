"""What a solver holds, and how to set a second one up."""

from __future__ import annotations

import logging
import runpy
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from itertools import compress
from types import SimpleNamespace
from typing import Any

import numpy as np
from firedrake import Constant, Function, as_ufl
from mpi4py import MPI

from ...errors import TransferError
from ...fem.cells import Cells
from ...fem.extrusion import plan_of
from ...fem.fields import coefficients, mesh_of, store
from . import layered

_NO_LOG = logging.NullHandler()
_OPENING = {"elev", "uv", "un", "flux"}
_NOT_CARRIED = {"solution_2d", "uv_2d", "elev_2d", "uv_3d", "bathymetry_2d", "h_elem_size_2d"}


def is_solver(candidate: Any) -> bool:
    from thetis.solver import FlowSolver
    from thetis.solver2d import FlowSolver2d

    return isinstance(candidate, FlowSolver2d | FlowSolver)


def wets(solver: Any) -> bool:
    return not layered.is_3d(solver) and solver.options.use_wetting_and_drying


def tracers(solver: Any) -> dict[str, bool]:
    """Their labels, and whether each is held times the total depth."""
    if layered.is_3d(solver):
        solved = solver.options.solve_salinity, solver.options.solve_temperature
        return dict.fromkeys(compress(("salt_3d", "temp_3d"), solved), False)
    found = {label: each.use_conservative_form for label, each in solver.options.tracer.items()}
    sediment = solver.options.sediment_model_options
    if sediment.solve_suspended_sediment:
        found["sediment_2d"] = sediment.use_sediment_conservative_form
    return found


def flow_and_tracers(solver: Any) -> tuple[Function, ...]:
    fields = solver.fields
    shear = [layered.as_lagrange(solver, fields.uv_3d)] if layered.is_3d(solver) else []
    return fields.uv_2d, fields.elev_2d, *shear, *(fields[label] for label in tracers(solver))


def set_flow_and_tracers(solver: Any, fields: Sequence[Function]) -> None:
    own = flow_and_tracers(solver)
    if [x.ufl_element() for x in own] != [x.ufl_element() for x in fields]:
        raise TransferError(
            f"The fields do not match the solver's: {', '.join(x.name() for x in own)}. Give "
            "one for each, with the same elements on every mesh."
        )
    for index, (target, source) in enumerate(zip(own, fields, strict=True)):
        if index == 2 and layered.is_3d(solver):
            layered.follow_surface(solver)
            layered.from_lagrange(solver, solver.fields.uv_3d, source)
        else:
            put(target, source)


def put(target: Function, source: Function) -> None:
    """Assign, also from a file's own extrusion of the same base."""
    ours, theirs = mesh_of(target), mesh_of(source)
    if ours is not theirs and plan_of(ours) is plan_of(theirs):
        store(target, coefficients(source))
    else:
        target.assign(source)


def other_fields(solver: Any) -> dict[str, Function]:
    """The non-hydrostatic ones, turbulence, the forcing between the modes, and the user's own."""
    known = {*_NOT_CARRIED, *tracers(solver), "__dict__"}
    known |= layered.REBUILT if layered.is_3d(solver) else set()
    return {k: v for k, v in solver.fields.items() if k not in known and "," not in k}


def made_for_export(solver: Any) -> set[str]:
    """Fields that are most likely diagnostics, and so need no place on the next mesh."""
    return set(solver._field_preproc_funcs)


def step_over_size(solver: Any) -> float:
    """A fixed explicit step over the least height of a cell; zero if stability is no concern."""
    limited = [
        each
        for each in steppers(solver).values()
        if np.isfinite(each.cfl_coeff) and type(each).__name__ != "PressureProjectionPicard"
    ]
    if not limited or solver.dt != solver.options.timestep:
        return 0.0
    cells = Cells.of(solver.mesh2d)
    local = (cells.longest_side / (2 * cells.area)).max(initial=0)
    return solver.dt * float(cells.comm.allreduce(local, MPI.MAX))


def moves_its_bed(solver: Any) -> bool:
    return not layered.is_3d(solver) and solver.options.sediment_model_options.solve_exner


def steppers(solver: Any) -> dict[str, Any]:
    top = solver.timestepper
    found = dict(getattr(top, "timesteppers", {"swe2d": top}))
    for each in (top, *found.values()):
        if not type(each).__module__.startswith("thetis."):
            raise TransferError(
                f"What the time stepper {type(each).__name__} remembers cannot be moved. Use one "
                "of Thetis's own."
            )
    return found


def water(solver: Any) -> Any:
    """The thickness whose integral Thetis conserves, even where its equations are linear."""
    eta = solver.fields.elev_2d
    return solver.fields.bathymetry_2d + eta + solver.depth.wd_bathymetry_displacement(eta)


def open_boundaries(solver: Any) -> list[int]:
    """Tags whose conditions let water through. One that sets the flow to zero is a wall."""
    tags = []
    for tag, conditions in solver.bnd_functions["shallow_water"].items():
        flows = [conditions[key] for key in _OPENING & set(conditions)]
        if flows and ("elev" in conditions or not all(map(is_zero, flows))):
            tags.append(tag)
    return tags


def is_zero(value: Any) -> bool:
    if isinstance(value, Function):
        return not mesh_of(value).comm.allreduce(int(coefficients(value).any()))
    return not value.values().any() if isinstance(value, Constant) else as_ufl(value) == 0


@contextmanager
def changed(holder: Any, **values: Any) -> Iterator[None]:
    """Set these attributes for a while."""
    before = {name: getattr(holder, name) for name in values}
    try:
        for name, value in values.items():
            setattr(holder, name, value)
        yield
    finally:
        for name, value in before.items():
            setattr(holder, name, value)


@contextmanager
def labels_freed() -> Iterator[None]:
    """Thetis lists added fields in one table for all solvers, and refuses a second entry."""
    from thetis.field_defs import field_metadata

    added = {key: field_metadata.pop(key) for key in set(field_metadata) - _built_in_labels()}
    try:
        yield
    finally:
        field_metadata.update(added | field_metadata)


def add_field_again(solver: Any, function: Function, label: str, *more: Any, **named: Any) -> None:
    """For ``add_new_field``, which a callback may call only once the run is under way."""
    with nullcontext() if label in solver.fields else labels_freed():
        type(solver).add_new_field(solver, function, label, *more, **named)


@cache
def _built_in_labels() -> set[str]:
    with warnings.catch_warnings(action="ignore"):  # that the module is imported already
        return set(runpy.run_module("thetis.field_defs")["field_metadata"])


def initialise(solver: Any) -> None:
    if not solver._initialized:
        if "solution_2d" not in solver.fields:
            with labels_freed():
                solver.create_fields()
        with one_log():
            solver.initialize()


def one_log() -> AbstractContextManager[None]:
    """Each 3D solver would empty the log, and open it once more beside Thetis's own handler."""
    from thetis import solver as solver3d

    spare = SimpleNamespace(FileHandler=lambda *_, **__: _NO_LOG, Formatter=logging.Formatter)
    return changed(solver3d, logging=SimpleNamespace(logging=spare))


def share_boundary_lengths(old: Any, new: Any) -> None:
    """Thetis writes them into forms as numbers, so that a last bit would compile those again."""
    before, lengths = old.mesh2d.boundary_len, new.mesh2d.boundary_len
    for tag, length in lengths.items():
        if not isinstance(length, Constant) and tag in before:
            same = not isinstance(before[tag], Constant) and abs(length / before[tag] - 1) < 1e-12
            lengths[tag] = before[tag] if same else Constant(length)


@contextmanager
def lengths_as_constants() -> Iterator[None]:
    """The same cure, for a solver that is built and initialised in one go."""
    from thetis import solver as solver3d
    from thetis import solver2d

    measure = solver2d.compute_boundary_length

    def constants(mesh: Any) -> dict[int, Constant]:
        return {tag: Constant(length) for tag, length in measure(mesh).items()}

    with (
        changed(solver2d, compute_boundary_length=constants),
        changed(solver3d, compute_boundary_length=constants),
    ):
        yield
