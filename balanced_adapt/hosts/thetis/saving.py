"""Saves a run as a state file, and resumes it."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from os import PathLike
from typing import Any

from firedrake import Function, FunctionSpace

from balanced_adapt.adapt.objects.changes import STUCK, Change
from balanced_adapt.adapt.objects.encoding import Decoder, Encoder, class_path, from_release_3
from balanced_adapt.adapt.objects.files import OwnFiles
from balanced_adapt.adapt.objects.snapshot import Inner
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.extrusion import is_extruded
from balanced_adapt.base.fem.fields import mesh_of
from balanced_adapt.base.fem.variables import put
from balanced_adapt.files.runs.state import State, write_state

from .clock import Reading
from .handover import physics
from .run import Carryover, Run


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
    solver, carryover = run.solver, run.carryover()
    others = dict(carryover.fields)
    entries = {
        key: each for key, each in vars(carryover).items() if key not in ("fields", "changes")
    }
    entries["clock"] = asdict(carryover.clock)
    entries["edits"] = Encoder(others)(_rows(run, carryover.changes, path))
    entries |= {**progress, "tracers": list(solver.tracers()), "others": list(others)}
    entries["own_files"] = files.lengths()
    entries["for_export"] = sorted(solver.made_for_export())
    copies = [Function(field, name=name) for name, field in others.items()]
    options = file_options(run) | keywords
    options["labels"] |= {name: None for name in others if name not in solver.fields}
    options["attributes"] = {**keywords.get("attributes", {}), "thetis": json.dumps(entries)}
    fields = *solver.flow_and_tracers(), *copies
    write_state(path, fields, time=run.thetis.simulation_time, **options)


def _rows(run: Run, changes: Sequence[Change], path: str | PathLike[str]) -> list[list[Any]]:
    """The changes as the file lists them. Refuses if it would lack any. Collective."""
    # These make their tools again by themselves.
    lazy = {name for name, each in run.solver.callbacks().items() if hasattr(each, "_initialize")}
    rows, left_out, texts = [], [], []
    for change in changes:
        value = _storable(change)
        if value is STUCK and change.is_outside:
            continue
        if value is STUCK and (change.in_place or change.place[0] not in lazy):
            left_out.append(change)
        if _is_storable(change.place):
            rows.append([change.place, value, change.in_place, change.sure, change.shape])
        if _is_storable([change.place, change.value]):
            texts.append((change, json.dumps(Encoder({})([change.place, change.value]))))
    first_ranks = run.solver.comm.bcast({text for _, text in texts})
    left_out += [change for change, text in texts if text not in first_ranks]
    if names := run.named(left_out):
        raise TransferError(
            f"{path} would lack what the run has changed in {names}. Keep such state as numbers, "
            "lists, dicts or arrays that are the same on every rank, or as Constants or Functions."
        )
    return rows


def _storable(change: Change) -> Any:
    """An object that no file can make may still be refilled from one, as a random generator."""
    value = change.value
    if not _is_storable(change.place):
        return STUCK
    if change.in_place and not _is_storable(value):
        value = Inner.of(value)
        value = value if value.state is not None or any(value.arguments) else STUCK
    return value if _is_storable(value) else STUCK


def _is_storable(value: Any) -> bool:
    try:
        Encoder({})(value)
    except (TypeError, RecursionError):
        return False
    return True


def resume(run: Run, state: State, entries: Mapping[str, Any], path: str | PathLike[str]) -> None:
    solver = run.solver
    count = len(state.fields) - len(entries["others"])
    others = {}
    for label, field in zip(entries["others"], state.fields[count:], strict=True):
        mesh = solver.mesh if is_extruded(mesh_of(field)) else solver.mesh2d
        others[label] = Function(FunctionSpace(mesh, field.ufl_element()))
        put(others[label], field)
    built = (node.subject for root in run.built.roots.values() for node in root.nodes.values())
    decode = Decoder(others, {class_path(each): each for each in built if isinstance(each, type)})
    carryover = _restored(entries, decode, others, solver.options.simulation_export_time)
    run.take_settings(carryover)  # lists the exports again, even if what follows is refused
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
    run.take_the_rest(carryover)
    solver.restart(carryover.fields)


def _restored(
    entries: Mapping[str, Any], decode: Decoder, fields: dict[str, Function], interval: float
) -> Carryover:
    """``interval`` is that of the exports, which release 0.2.0 did not save."""
    if "clock" not in entries:
        return _of_release_2(entries, fields, interval)
    older = [[place, from_release_3(x), *rest] for place, x, *rest in entries.get("changes", ())]
    changes = [
        Change(place, value, in_place, sure, shape and tuple(shape))
        for place, value, in_place, sure, shape in decode(entries.get("edits", older))
    ]
    rest = entries["files"], entries.get("stability", []), entries["is_stepper_rebuilt"]
    return Carryover(Reading(**entries["clock"]), changes, fields, *rest, entries["step"])


def _of_release_2(
    entries: Mapping[str, Any], fields: dict[str, Function], interval: float
) -> Carryover:
    """It saved every number and field of a callback, changed or not."""
    counts = {name: entries[name] for name in ("simulation_time", "iteration", "i_export")}
    coming, begun = entries["i_export"] + 1, entries["iteration"] > 0
    counts["next_export_t"] = entries["export_origin"] + coming * interval
    found = {
        (name, key): value
        for name, history in entries["callbacks"].items()
        for key, value in history["attributes"].items()
    }
    for label, field in fields.items():
        if label.startswith(("callback/", "sediment/")):
            found[label.rpartition("/")[::2]] = field
    return Carryover(
        Reading(counts, interval if begun else None, not begun, 0, coming * begun),
        [Change(place, value, sure=False) for place, value in found.items()],
        fields,
        [name for name, history in entries["callbacks"].items() if history["written"]],
        [],
    )
