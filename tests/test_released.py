"""A program written for a release keeps working.

Each ``samples/interface-*.json`` is what ``python tests/test_released.py`` printed at a release.
The folder with its number holds files that it wrote.
"""

import inspect
import json
import re
import shutil
from datetime import datetime
from pathlib import Path

import firedrake as fd
import pytest
from support import unmended

import balanced_adapt as ba
from balanced_adapt.cli.main import main
from balanced_adapt.cli.parser import build_parser

SAMPLES = Path(__file__).parent / "samples"
RELEASES = sorted(SAMPLES.glob("interface-*.json"))
NOW_CHOSEN = {
    "TransferOperator.__init__": ["open_boundaries"],
    "ThetisModel.__init__": ["conserve_volume"],
    "adaptive_loop": ["transfer"],
    "helmholtz_decomposition": ["open_boundaries"],
    "read_depth": ["min_depth"],
    "transfer_thetis": ["transfer_method"],
}
"""Arguments whose default has become None. The changelog gives the upgrade step for each."""


def default_of(parameter):
    value = parameter.default
    if value is parameter.empty:
        return "required"
    return repr(value) if isinstance(value, str | int | float | tuple | None) else "an object"


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return {
        each.name: f"{each.kind.name} {'' if each.kind >= each.KEYWORD_ONLY else place} "
        + ("" if each.kind in (each.VAR_KEYWORD, each.VAR_POSITIONAL) else default_of(each))
        for place, each in enumerate(found)
    }


def members(kind):
    found = {f"is a {base.__name__}": {} for base in kind.__mro__ if base.__module__ == "builtins"}
    for name, member in vars(kind).items():
        if name in ("__init__", "__call__") or not name.startswith("_"):
            ours = inspect.isfunction(member) and member.__module__ != "typing"
            found[name] = parameters(member) if ours else {}
    return found


def flags(parser):
    return {
        name: f"{action.nargs} {action.choices and sorted(action.choices)} "
        + "required" * action.required
        for place, action in enumerate(parser._actions)
        for name in action.option_strings or [f"{action.dest} {place}"]
    }


def interface():
    """For each public thing, what it takes."""
    found = {f"strategy {name}": {} for name in ba.available_transfers()}
    for name in ba.__all__:
        thing = getattr(ba, name)
        if inspect.isclass(thing):
            found |= {f"{name}.{key}": value for key, value in members(thing).items()}
        else:
            found[name] = parameters(thing)
    (commands,) = build_parser()._subparsers._group_actions
    return found | {f"command {name}": flags(each) for name, each in commands.choices.items()}


def fits(old, new):
    """Only a flag's list of choices may grow."""
    (before, choices), (after, more) = (
        (re.sub(r"\[.*]", "", text or ""), set(re.findall("'(.*?)'", text or "")))
        for text in (old, new)
    )
    return new is not None and before == after and choices <= more


def test_a_lost_choice_is_a_break():
    assert fits("? ['a'] ", "? ['a', 'b'] ") and not fits("? ['a', 'b'] ", "? ['a', 'c'] ")


def breaks(old, new):
    for name, takes in old.items():
        takes = takes | {
            key: f"{takes[key].rpartition(' ')[0]} None"
            for key in NOW_CHOSEN.get(name, ())
            if key in takes
        }
        if name not in new:
            yield f"{name} is lost"
            continue
        now = new[name]
        yield from (f"{name}: {key} changed" for key in takes if not fits(takes[key], now.get(key)))
        yield from (
            f"{name} needs {key}" for key in set(now) - set(takes) if "required" in now[key]
        )


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_nothing_released_is_lost_or_changed(release):
    assert list(breaks(json.loads(release.read_text()), interface())) == []


@pytest.mark.parametrize(
    "stand_in", [None, lambda elevation: 0, lambda eta, scale: 0, lambda scale=1, eta=0: 0]
)
def test_a_break_is_noticed(monkeypatch, stand_in):
    if stand_in is None:
        monkeypatch.setattr(ba, "__all__", sorted(set(ba.__all__) - {"volume"}))
    else:
        monkeypatch.setattr(ba, "volume", stand_in)
    found = breaks(json.loads(RELEASES[0].read_text()), interface())
    assert {each[:6] for each in found} == {"volume"}


@pytest.mark.parametrize("version", [1, 2, 3])
def test_the_states_of_the_second_release_open_whole(version):
    state = ba.read_state(SAMPLES / "0.2.0" / f"format-{version}.nc")
    u, eta, *rest = state.fields
    y = fd.SpatialCoordinate(plan := u.function_space().mesh())[1]
    pairs = [(fd.as_vector([1 + y, -2 * y]), u), (y * y, eta), (10 + y, state.depth(plan))]
    if version == 2:
        pairs.append((fd.as_matrix([[y, 2], [3, 4 * y]]), rest.pop()))
    if version == 3:
        pairs.append((35 - fd.SpatialCoordinate(state.mesh)[2], rest.pop()))
    assert not rest and max(fd.errornorm(*pair) for pair in pairs) < 1e-12
    assert fd.assemble(1 * fd.ds(domain=plan)) == pytest.approx(2 if version == 2 else 4)
    assert fd.assemble(1 * fd.ds(state.open_boundaries, domain=plan)) == pytest.approx(1)
    assert (state.time, state.f, state.attributes) == (60, 1e-4, {"leg": 2})
    assert state.strategy == "balanced-quiet" and "UTM zone 30N" in state.crs


def test_the_state_of_the_third_release_opens_whole():
    state = ba.read_state(SAMPLES / "0.3.0" / "format-4.nc")
    mesh = fd.IcosahedralSphereMesh(6371220.0, 1, degree=2)
    mesh.init_cell_orientations(fd.SpatialCoordinate(mesh))
    x, y, z = fd.SpatialCoordinate(mesh) / 6371220.0
    made = fd.as_vector([-y, x, 0]), z * z, 35 + x, 4000 + 100 * y
    for formula, found in zip(made, (*state.fields, state.depth(state.mesh)), strict=True):
        expected = fd.Function(fd.FunctionSpace(mesh, found.ufl_element())).interpolate(formula)
        assert ba.l2_distance(expected, found) < 1e-9 * fd.norm(expected)
    assert state.start_date == datetime(2024, 3, 1)
    assert [each.name() for each in state.fields] == ["u", "eta", "salt"]
    assert (state.time, state.f, state.attributes) == (60, 1e-4, {"leg": 2})


@pytest.mark.parametrize(
    ("release", "end"),
    [
        ("0.2.0", [18000, 1.72091987e10, 2.62230545e10]),
        ("0.3.0", [744.641393, 4.27505527e9, 1.04542254e10]),
    ],
)
def test_a_released_run_ends_where_it_did_then(release, end, tmp_path):
    shutil.copy(SAMPLES / release / "run.nc", tmp_path / "state_0001.nc")
    with unmended():  # as those releases remeshed
        assert main(["run", "--output", str(tmp_path), "--resume"]) == 0
    last = ba.read_state(tmp_path / "state_0002.nc")
    found = [last.time, last.attributes["volume"], last.attributes["energy"]]
    assert found == pytest.approx(end, rel=1e-6)
    (tmp_path / "state_0002.nc").unlink()
    assert main(["run", "--output", str(tmp_path), "--resume"]) == 0
    mended = ba.read_state(tmp_path / "state_0002.nc").attributes
    assert mended["volume"] == pytest.approx(end[1], rel=1e-6)
    assert mended["energy"] == pytest.approx(end[2], rel=1e-3)  # on a slightly different mesh


if __name__ == "__main__":
    print(json.dumps(interface(), indent=1, sort_keys=True))
