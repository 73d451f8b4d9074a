"""A mesh may fit several metrics at once."""

import firedrake as fd
import pytest
from adapting import uniform

import balanced_adapt as ba
from balanced_adapt.base.fem.cells import cell_count


@pytest.mark.any_ranks
def test_it_takes_the_finest_in_each_direction_and_a_name(squares):
    mesh = squares[0]

    def across(*direction):
        axis = fd.Constant(direction)
        return uniform(mesh, 1).interpolate(10 * fd.Identity(2) + 390 * fd.outer(axis, axis))

    new = ba.remesh(mesh, across(0.6, 0.8), across(-0.8, 0.6), uniform(mesh, 0.5), name="both")
    assert cell_count(new) == pytest.approx(cell_count(ba.remesh(mesh, uniform(mesh, 0.05))), 0.05)
    assert new.name == "both"
    with pytest.raises(ba.TransferError, match="lies on another mesh"):
        ba.remesh(mesh, uniform(mesh, 0.5), uniform(squares[1], 0.5))
