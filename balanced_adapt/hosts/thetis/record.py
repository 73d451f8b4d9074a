"""The state of a run beside its flow and tracers, and its form in a state file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from firedrake import Function

from ...loop import plain
from .. import values
from ..changes import Change
from .clock import Reading


@dataclass
class Record:
    clock: Reading
    changes: list[Change]
    fields: dict[str, Function]  # the solver's further ones, its bed, and its steppers' memory
    files: list[str]  # the callbacks that have written one
    stability: list[Any]  # the arguments of its `Evidence`
    is_stepper_rebuilt: bool = False
    step: float | None = None  # if the user has set another


def saved(record: Record) -> tuple[dict[str, Any], dict[str, Function], list[Change]]:
    """What JSON can hold, the fields by name, and the changes that are left out."""
    fields, entries, left_out = dict(record.fields), [], []
    for change in record.changes:
        place, value = None, ["stuck", None]
        try:
            place = plain.to_json(change.place)
            value = values.to_json(change.value, fields)
        except TypeError:
            left_out.append(change)
        if place is not None:
            entries.append([place, value, change.in_place, change.sure, change.shape])
    rest = vars(record) | {"clock": asdict(record.clock), "changes": entries}
    return {key: value for key, value in rest.items() if key != "fields"}, fields, left_out


def restored(entries: Mapping[str, Any], fields: dict[str, Function], interval: float) -> Record:
    """Undo `saved`. ``interval`` is that of the exports, which release 0.2.0 did not save."""
    if "clock" not in entries:
        return _of_release_2(entries, fields, interval)
    changes = [
        Change(
            plain.from_json(place),
            values.from_json(value, fields),
            in_place,
            sure,
            shape and tuple(shape),
        )
        for place, value, in_place, sure, shape in entries["changes"]
    ]
    rest = entries["files"], entries.get("stability", []), entries["is_stepper_rebuilt"]
    return Record(Reading(**entries["clock"]), changes, fields, *rest, entries["step"])


def _of_release_2(
    entries: Mapping[str, Any], fields: dict[str, Function], interval: float
) -> Record:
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
    return Record(
        Reading(counts, interval if begun else None, not begun, 0, coming * begun),
        [Change(place, value, sure=False) for place, value in found.items()],
        fields,
        [name for name, history in entries["callbacks"].items() if history["written"]],
        [],
    )
