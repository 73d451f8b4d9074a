"""Deferred results let every field of a transfer share one pass over the supermesh."""

import weakref

import numpy as np
import pytest
from support import BALANCED, leaky, smooth

import balanced_adapt as ba
from balanced_adapt.base.arrays.steps import Later, now
from balanced_adapt.transfers.supermesh.supermesh import Overlay


def test_a_result_is_worked_out_once_and_lets_its_arguments_go():
    calls, ones = [], np.ones(2)
    first, argument = Later(lambda x: calls.append(1) or 3 * x, ones), weakref.ref(ones)
    total = first + np.full(2, 2.0) * first - 1
    del ones
    assert not calls and argument() is not None
    assert now(total).tolist() == [8, 8] and calls == [1] and argument() is None


@leaky
@pytest.mark.parametrize("name", ["galerkin", *BALANCED])
def test_a_transfer_makes_one_pass(squares, name, monkeypatch):
    passes, project = [], Overlay.project
    monkeypatch.setattr(Overlay, "project", lambda *x: passes.append(1) or project(*x))
    u, eta = smooth(squares[0])
    ba.get_transfer(name, f=2.0, depth=1.0, active_fields=4)((u, eta, u, eta, eta), squares[1])
    assert passes == [1]
