"""What a run has changed in one set of objects is done again to a second. No host is needed."""

import json
import random
from collections import deque
from datetime import date, datetime, timedelta
from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest

from balanced_adapt.hosts.changes import Built
from balanced_adapt.loop import plain
from balanced_adapt.loop.snapshot import Snapshot


def carried(build, run, node_counts=(), seen=True):
    """The second set of objects, and the names of what could not be carried to it."""
    old, new = build(0), build(1)
    before, after = Built(fd.COMM_WORLD), Built(fd.COMM_WORLD)
    before.roots["it"], after.roots["it"] = Snapshot(old), Snapshot(new)
    run(old)
    unseen = {} if seen else {"it": Snapshot(old)}
    changes = before.changes(unseen, lambda array: len(array) not in node_counts)
    return new, [each.name for each in after.apply(changes, lambda: None)]


def controller(mesh):
    history = []
    return SimpleNamespace(
        status={"mode": 1, "area": 10 + mesh, "spent": True, 7: [0.0]},
        recent=deque(maxlen=2),
        history=history,
        alias=history,
        level=np.ones(2),
        flux=2 * fd.Constant(1.0),
    )


def operate(old):
    old.status.update({"mode": 2, ("new", 1): {"at": datetime(2020, 1, 1)}})
    del old.status["spent"]
    old.status[7][0] = np.nan
    old.recent.extend([1, 2, 3])
    old.history.append("opened")
    old.level += 1
    old.flux.ufl_operands[1].assign(-5)
    old.is_open = True


def test_what_has_changed_is_carried_and_the_rest_is_as_built():
    new, failed = carried(controller, operate)
    expected = {"mode": 2, "area": 11, 7: [np.nan], ("new", 1): {"at": datetime(2020, 1, 1)}}
    assert not failed and plain.same(new.status, expected)
    assert list(new.recent) == [2, 3] and new.level.tolist() == [2, 2] and new.is_open
    assert new.alias == ["opened"] and float(new.flux) == -10


def test_a_snapshot_puts_everything_back():
    old = controller(0)
    before = Snapshot(old)
    operate(old)
    before.restore()
    assert not any(each.has_changed() for _, each in before.walk())
    assert old.alias == [] and float(old.flux) == 2 and not hasattr(old, "is_open")


def test_unless_the_start_was_seen_only_blanks_are_filled():
    new, failed = carried(controller, operate, seen=False)
    assert new.history == ["opened"] and new.is_open and new.status["mode"] == 1
    in_doubt = "flux.0", "level", "status.area", "status.mode", "status.('new', 1).at"
    assert set(failed) == {f"it.{each}" for each in in_doubt}


def test_the_variables_of_a_closure_are_carried():
    def build(_):
        calls = 0

        def count(seen=[]):  # noqa: B006
            nonlocal calls
            calls += 1
            seen.append(calls)
            return seen

        return count

    new, failed = carried(build, lambda count: [count(), count()])
    assert not failed and new() == [1, 2, 3]


def test_what_points_at_a_built_object_points_at_its_like():
    def build(_):
        gates = [fd.Constant(0.0), fd.Constant(0.0)]
        return SimpleNamespace(gates=gates, events=[{"gate": x} for x in gates], open=None, log=[])

    def run(old):
        old.open = old.events.pop(0)["gate"].assign(3)
        old.log.append(SimpleNamespace(gate=old.open, time=1))

    new, failed = carried(build, run)
    assert not failed and new.open is new.gates[0] is new.log[0].gate and float(new.open) == 3
    assert len(new.events) == 1 and new.events[0]["gate"] is new.gates[1]


def test_iterators_and_open_files_are_named(tmp_path):
    def build(mesh):
        rows, count = iter([1, 2]), (x for x in (1, 2))
        return SimpleNamespace(rows=rows, count=count, file=(tmp_path / str(mesh)).open("w"))

    new, failed = carried(build, lambda x: print(next(x.rows), next(x.count), file=x.file))
    assert sorted(failed) == ["it.count", "it.file", "it.rows"]


def test_what_cannot_be_carried_is_named():
    def build(mesh):
        return SimpleNamespace(dice=random.Random(1), peak=np.zeros(5 + mesh), ready=False, steps=0)

    def run(old):
        old.dice.random()
        old.peak += 1
        old.cache, old.tool, old.ready, old.steps = {3: np.ones(40)}, object(), True, 1

    new, failed = carried(build, run, node_counts=[40])
    assert sorted(failed) == ["it.cache", "it.dice", "it.peak", "it.ready", "it.tool"]
    assert new.steps == 1 and not new.ready and not new.peak.any()


def test_plain_data_comes_back_from_json():
    data = {
        (1, "a"): [np.inf, None, True, {2}, frozenset()],
        "times": [
            date(2020, 1, 2),
            1j,
            np.datetime64("2020-01-02"),
            datetime.fromisoformat("2020-01-01T01:00+02:00"),
            timedelta(1, 2, 3),
        ],
        3: [np.arange(6, dtype=np.int8).reshape(2, 3), np.empty((0, 2)), deque([0.1], 4)],
    }
    assert repr(plain.from_json(json.loads(json.dumps(plain.to_json(data))))) == repr(data)
    with pytest.raises(TypeError):
        plain.to_json([np.array([1j])])
