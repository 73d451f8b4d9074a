"""Every public name has an example, and it does what it shows."""

import doctest
import inspect
import logging

import pytest
from support import import_gusto

import balanced_adapt as ba
from balanced_adapt.transfers import registry

HOSTS = {"transfer_thetis": ["thetis"], "ThetisModel": ["thetis"]}
HOSTS |= {"GoalieTransferMixin": ["goalie"], "thetis_sequence": ["goalie", "thetis"]}


@pytest.mark.parametrize("name", ba.__all__)
def test_the_example(name, tmp_path, monkeypatch, caplog):
    if name == "GustoModel":
        import_gusto()
    for host in HOSTS.get(name, ()):
        pytest.importorskip(host, reason=f"{host.title()} is not installed")
    caplog.set_level(logging.WARNING, "thetis_output")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_strategies", dict(registry._strategies))
    text = getattr(ba, name).__doc__
    assert ">>>" in text
    test = doctest.DocTestParser().get_doctest(
        f"{ba.__doc__}\n\n{inspect.cleandoc(text)}", {}, name, None, 0
    )
    assert doctest.DocTestRunner().run(test).failed == 0
