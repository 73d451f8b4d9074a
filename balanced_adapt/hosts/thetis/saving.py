"""Saves a run as a state file, and resumes it."""

from __future__ import annotations

import json
from os import PathLike
from typing import Any

from firedrake import Function, FunctionSpace

from ...errors import TransferError
from ...fem.extrusion import is_extruded
from ...fem.fields import mesh_of
from ...loop.plain import from_json
from ...output.state import State, read_state, write_state
from ..changes import Change
from ..values import Stuck, put
from .handover import physics
from .record import restored, saved
from .run import Run


def save(run: Run, path: str | PathLike[str], crs: str | None, **progress: Any) -> None:
    solver, record = run.solver, run.record()
    entries, others, left_out = saved(record)
    # These make their tools again by themselves.
    lazy = {name for name, each in solver.callbacks().items() if hasattr(each, "_initialize")}
    left_out = [x for x in left_out if x.in_place or x.place[0] not in lazy]
    first_ranks = solver.comm.bcast({json.dumps(each) for each in entries["changes"]})
    left_out += [
        Change(from_json(each[0]), Stuck())
        for each in entries["changes"]
        if json.dumps(each) not in first_ranks
    ]
    if names := run.named(left_out):
        raise TransferError(
            f"{path} would lack what the run has changed in {names}. Keep such state as numbers, "
            "lists, dicts or arrays that are the same on every rank, or as Constants or Functions."
        )
    entries |= {**progress, "tracers": list(solver.tracers()), "others": list(others)}
    entries["for_export"] = sorted(solver.made_for_export())
    copies = [
        Function(field, name=name if name.isidentifier() else f"memory_{index}")
        for index, (name, field) in enumerate(others.items())
    ]
    options = physics(solver, lambda _: solver)
    write_state(
        path,
        [*solver.flow_and_tracers(), *copies],
        time=run.thetis.simulation_time,
        start_date=solver.options.simulation_initial_date,
        depth=solver.fields.bathymetry_2d,
        crs=crs,
        attributes={"thetis": json.dumps(entries)},
        **{key: options[key] for key in ("f", "g", "open_boundaries")},
    )


def read_run(path: str | PathLike[str]) -> State:
    state = read_state(path)
    if "thetis" not in state.attributes:
        raise TransferError(f"{path} holds no Thetis run. Give a file from ThetisModel.save.")
    return state


def entries_of(state: State) -> dict[str, Any]:
    return json.loads(state.attributes["thetis"])


def resume(run: Run, state: State, path: str | PathLike[str]) -> dict[str, Any]:
    """Returns the file's entries, with the ``progress`` that `save` was given."""
    solver, entries = run.solver, entries_of(state)
    count = len(state.fields) - len(entries["others"])
    others = {}
    for label, field in zip(entries["others"], state.fields[count:], strict=True):
        mesh = solver.mesh if is_extruded(mesh_of(field)) else solver.mesh2d
        others[label] = Function(FunctionSpace(mesh, field.ufl_element()))
        put(others[label], field)
    record = restored(entries, others, solver.options.simulation_export_time)
    run.take_settings(record)  # lists the exports again, even if what follows is refused
    places = {"bathymetry_2d", *solver.other_fields(), *entries["for_export"]}
    lacking = [label for label in others if "/" not in label and label not in places]
    if lacking or entries["tracers"] != list(solver.tracers()):
        raise TransferError(
            f"{path} holds {', '.join(entries['tracers'] + lacking) or 'no tracers'}, which is "
            "not what make_solver sets up. Resume with the function that began the run."
        )
    if "bathymetry_2d" in others:
        put(solver.fields.bathymetry_2d, others["bathymetry_2d"])
    solver.set_flow_and_tracers(state.fields[:count])
    run.take_the_rest(record)
    return entries
