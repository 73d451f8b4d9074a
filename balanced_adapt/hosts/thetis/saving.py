"""Saves a run as a state file, and resumes it."""

import json
from os import PathLike
from typing import Any

from firedrake import Function, FunctionSpace

from balanced_adapt.adapt.objects.encoding import Decoder, Encoder, class_path
from balanced_adapt.adapt.objects.files import OwnFiles
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.extrusion import is_extruded
from balanced_adapt.base.fem.fields import mesh_of
from balanced_adapt.base.fem.variables import put
from balanced_adapt.files.runs.state import State, read_state, write_state

from .handover import physics
from .record import is_storable, restored, saved
from .run import Run


def file_options(run: Run) -> dict[str, Any]:
    """The keywords of `write_state` that the solver knows."""
    from thetis.field_defs import field_metadata

    solver, labels = run.solver, {}
    for label, field in solver.fields.items():
        if label in field_metadata and isinstance(field, Function):
            known = field_metadata[label]
            units = {} if known["unit"] in ("", "-") else {"units": known["unit"]}
            labels[field.name()] = labels[label] = {"long_name": known["name"], **units}
    options = physics(solver, lambda _: solver)
    return {key: options[key] for key in ("f", "g", "open_boundaries")} | {
        "depth": solver.fields.bathymetry_2d,
        "start_date": solver.options.simulation_initial_date,
        "labels": labels,
    }


def save_run(
    run: Run, path: str | PathLike[str], files: OwnFiles, progress: dict[str, Any], **keywords: Any
) -> None:
    solver, record = run.solver, run.record()
    entries, others, left_out = saved(record)
    # These make their tools again by themselves.
    lazy = {name for name, each in solver.callbacks().items() if hasattr(each, "_initialize")}
    left_out = [x for x in left_out if x.in_place or x.place[0] not in lazy]
    rows = [
        (x, json.dumps(Encoder({})([x.place, x.value])))
        for x in record.changes
        if is_storable([x.place, x.value])
    ]
    first_ranks = solver.comm.bcast({text for _, text in rows})
    left_out += [each for each, text in rows if text not in first_ranks]
    if names := run.named(left_out):
        raise TransferError(
            f"{path} would lack what the run has changed in {names}. Keep such state as numbers, "
            "lists, dicts or arrays that are the same on every rank, or as Constants or Functions."
        )
    entries |= {**progress, "tracers": list(solver.tracers()), "others": list(others)}
    entries["own_files"] = files.lengths()
    entries["for_export"] = sorted(solver.made_for_export())
    copies = [Function(field, name=name) for name, field in others.items()]
    options = file_options(run) | keywords
    options["labels"] |= {name: None for name in others if name not in solver.fields}
    options["attributes"] = {**keywords.get("attributes", {}), "thetis": json.dumps(entries)}
    fields = *solver.flow_and_tracers(), *copies
    write_state(path, fields, time=run.thetis.simulation_time, **options)


def read_run(path: str | PathLike[str]) -> State:
    state = read_state(path)
    if "thetis" not in state.attributes:
        raise TransferError(f"{path} holds no Thetis run. Give a file from ThetisModel.save.")
    return state


def entries_of(state: State) -> dict[str, Any]:
    return json.loads(state.attributes["thetis"])


def resume(run: Run, state: State, path: str | PathLike[str]) -> None:
    solver, entries = run.solver, entries_of(state)
    count = len(state.fields) - len(entries["others"])
    others = {}
    for label, field in zip(entries["others"], state.fields[count:], strict=True):
        mesh = solver.mesh if is_extruded(mesh_of(field)) else solver.mesh2d
        others[label] = Function(FunctionSpace(mesh, field.ufl_element()))
        put(others[label], field)
    built = (node.subject for root in run.built.roots.values() for node in root.nodes.values())
    decode = Decoder(others, {class_path(each): each for each in built if isinstance(each, type)})
    record = restored(entries, decode, others, solver.options.simulation_export_time)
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
    solver.restart(record.fields)
