"""The state of a run beside its flow and tracers, and its form in a state file."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from firedrake import Function

from balanced_adapt.adapt.objects.changes import STUCK, Change
from balanced_adapt.adapt.objects.encoding import Decoder, Encoder, from_release_3
from balanced_adapt.adapt.objects.snapshot import Inner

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
    fields, left_out, rows = dict(record.fields), [], []
    for change in record.changes:
        value = _storable(change)
        if value is STUCK and not change.is_outside:
            left_out.append(change)
        if (value is not STUCK or not change.is_outside) and is_storable(change.place):
            rows.append([change.place, value, change.in_place, change.sure, change.shape])
    rest = vars(record) | {"clock": asdict(record.clock), "edits": Encoder(fields)(rows)}
    return {k: x for k, x in rest.items() if k not in ("fields", "changes")}, fields, left_out


def _storable(change: Change) -> Any:
    """An object that no file can make may still be refilled from one, as a random generator."""
    value = change.value
    if not is_storable(change.place):
        return STUCK
    if change.in_place and not is_storable(value):
        value = Inner.of(value)
        value = value if value.state is not None or any(value.arguments) else STUCK
    return value if is_storable(value) else STUCK


def is_storable(value: Any) -> bool:
    try:
        Encoder({})(value)
    except (TypeError, RecursionError):
        return False
    return True


def restored(
    entries: Mapping[str, Any], decode: Decoder, fields: dict[str, Function], interval: float
) -> Record:
    """Undo `saved`. ``interval`` is that of the exports, which release 0.2.0 did not save."""
    if "clock" not in entries:
        return _of_release_2(entries, fields, interval)
    older = [[place, from_release_3(x), *rest] for place, x, *rest in entries.get("changes", ())]
    changes = [
        Change(place, value, in_place, sure, shape and tuple(shape))
        for place, value, in_place, sure, shape in decode(entries.get("edits", older))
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
