"""The loop takes its transfer and its metric in any form."""

import pytest
from adapting import Clock, hump, uniform
from support import geostrophic, imbalance, other_coast

import balanced_adapt as ba
from balanced_adapt.base.fem.cells import cell_count
from balanced_adapt.shallow_water.model import at_rest


@other_coast
@pytest.mark.any_ranks
@pytest.mark.parametrize(
    ("hook", "balanced"),
    [
        ("balanced", True),
        ("galerkin", False),
        (ba.get_transfer("balanced", f=2.0), True),
        (lambda fields, mesh: [ba.transfer(each, mesh) for each in fields], False),
    ],
)
def test_the_hook_takes_a_name_an_operator_or_a_function(squares, hook, balanced):
    eta = hump(squares[0])
    models = list(
        ba.adaptive_loop(Clock((geostrophic(eta, 2.0, 9.81), eta)), 2, 5.0, transfer=hook)
    )
    assert [model.time for model in models] == [5, 10]
    found = imbalance(*models[-1].fields, 2.0, 9.81)
    assert found < 1e-13 if balanced else found > 1e-4


def test_one_metric_can_serve_the_whole_run(squares):
    *_, model = ba.adaptive_loop(
        Clock(at_rest(squares[0])), 2, 1.0, metric=uniform(squares[0], 0.05)
    )
    assert 800 < cell_count(model.fields[0].function_space().mesh()) < 1200
