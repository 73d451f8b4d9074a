"""What a run has changed in one set of objects is done again to a second. No host is needed."""

import itertools
import json
import random
from collections import deque, namedtuple
from datetime import date, datetime, timedelta
from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
import xarray
from scipy.sparse import csr_array

from balanced_adapt.adapt.objects.changes import Built
from balanced_adapt.adapt.objects.encoding import Decoder, Encoder
from balanced_adapt.adapt.objects.snapshot import Snapshot, same


def carried(build, run, node_counts=(), seen=True):
    """The second set of objects, and the names of what could not be carried to it."""
    old, new = build(0), build(1)
    before, after = Built(fd.COMM_WORLD), Built(fd.COMM_WORLD)
    after.roots["it"] = Snapshot(new)
    before.roots = {"it": Snapshot(old)} if seen else {}
    run(old)
    unseen = {} if seen else {"it": Snapshot(old)}
    changes = before.changes(unseen, lambda array: array.size not in node_counts)
    return new, [".".join(map(str, x.place)) for x in after.apply(changes, lambda: None)]


def through_json(value):
    return Decoder({}, {})(json.loads(json.dumps(Encoder({})(value))))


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
    assert not failed and same(new.status, expected)
    assert list(new.recent) == [2, 3] and new.level.tolist() == [2, 2] and new.is_open
    assert new.alias == ["opened"] and float(new.flux) == -10


def test_a_snapshot_puts_everything_back():
    old = controller(0)
    before = Snapshot(old)
    operate(old)
    before.restore()
    assert not any(map(before.has_changed, before.nodes.values()))
    assert old.alias == [] and float(old.flux) == 2 and not hasattr(old, "is_open")


def test_unless_the_start_was_seen_only_blanks_are_filled():
    new, failed = carried(controller, operate, seen=False)
    assert new.history == ["opened"] and new.is_open and new.status["mode"] == 1
    assert new.status["new", 1] == {"at": datetime(2020, 1, 1)}
    in_doubt = "flux.0", "level", "status.area", "status.mode"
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


def anything(_):
    chain = None
    for _ in range(200):
        chain = SimpleNamespace(next=chain, count=0)
    arrays = {"table": xarray.DataArray(np.zeros(3)), "links": csr_array(np.eye(2))}
    dice = {"dice": random.Random(1), "draw": np.random.default_rng(1)}
    return SimpleNamespace(
        chain=chain, rows=iter([1, 2, 3]), frames=itertools.count(), seen=set(), **arrays, **dice
    )


def use(it):
    """Changes each member, and gives what they then show."""
    link = it.chain
    while link.next:
        link = link.next
    link.count += 1
    it.table[1] += 1
    it.links[0, 0] += 1
    it.seen.add(len(it.seen))
    shown = link.count, float(it.table[1]), it.links[0, 0], len(it.seen)
    return *shown, next(it.rows), next(it.frames), it.dice.random(), it.draw.random()


def test_any_kind_of_object_is_carried_and_put_back():
    unbroken, (new, failed) = anything(0), carried(anything, use)
    first, second = use(unbroken), use(unbroken)
    assert not failed and use(new) == second != first
    before = Snapshot(it := anything(0))
    use(it)
    assert before.restore() == [] and use(it) == first


def test_new_objects_that_were_one_stay_one():
    def run(old):
        old.current = {"level": 1}
        old.all.append(old.current)

    new, failed = carried(lambda _: SimpleNamespace(all=[]), run)
    assert not failed and new.all[0] is new.current
    first, (second,) = through_json([new.current, new.all])
    assert first is second


def test_what_cannot_be_carried_is_named(tmp_path):
    (tmp_path / "rows").write_text("1\n2\n")

    def build(mesh):
        rows = {"count": (x for x in (1, 2)), "file": (tmp_path / "rows").open()}
        return SimpleNamespace(peak=np.zeros(5 + mesh), steps=0, **rows)

    def run(old):
        old.peak += next(old.count) + int(next(old.file))
        old.cache, old.tool, old.steps = {3: np.ones(40)}, lambda: old, 1

    new, failed = carried(build, run, node_counts=[40])
    assert sorted(failed) == ["it.cache", "it.count", "it.file", "it.peak", "it.tool"]
    assert new.steps == 1 and not new.peak.any()


Reading = namedtuple("Reading", "time level")


class Noisy:
    def __del__(self):
        raise AssertionError


def test_records_come_back_from_json_and_no_file_can_run_code():
    records = [Reading(1.0, 2.0), SimpleNamespace(sparse=csr_array(np.eye(2)))]
    reading, holder = through_json(records)
    assert type(reading) is Reading and reading == (1, 2) and holder.sparse[1, 1] == 1
    for name in ("os:system", "subprocess:Popen", f"{__name__}:Noisy", "not_loaded:Thing"):
        with pytest.raises(KeyError):
            Decoder({}, {})({"object": [name, {"dict": []}]})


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
    assert repr(through_json(data)) == repr(data)
    with pytest.raises(TypeError):
        Encoder({})([np.array([1j])])
