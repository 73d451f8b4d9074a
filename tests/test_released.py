"""A program written for a release keeps working.

Each ``samples/interface-*.json`` is what ``python tests/test_released.py`` printed at a release.
"""

import inspect
import json
from pathlib import Path

import pytest

import balanced_adapt as ba
from balanced_adapt.cli.parser import build_parser

RELEASES = sorted((Path(__file__).parent / "samples").glob("interface-*.json"))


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


def breaks(old, new):
    for name, takes in old.items():
        if name not in new:
            yield f"{name} is lost"
            continue
        now = new[name]
        yield from (f"{name}: {key} changed" for key in takes if now.get(key) != takes[key])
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


if __name__ == "__main__":
    print(json.dumps(interface(), indent=1, sort_keys=True))
