"""Transposes, and the tape."""

import firedrake as fd
import numpy as np
import pyadjoint as adjoint
import pytest
from support import (
    STRATEGIES,
    assert_transposed,
    carved,
    fill_with_noise,
    gap,
    leaky,
    noise,
    other_coast,
    slope,
    smooth,
)

import balanced_adapt as ba
from benchmarks.studies.element_pairs import blank

pytestmark = [leaky, other_coast, pytest.mark.any_ranks]


def equatorial(mesh):
    return fd.SpatialCoordinate(mesh)[1] - 0.3


@pytest.mark.parametrize("name", STRATEGIES)
def test_dot_product(islands, name):
    salt = fill_with_noise(fd.Function(fd.FunctionSpace(islands[0], "CG", 1)))
    assert_transposed(
        ba.get_transfer(name, f=2.0, depth=slope), (*noise(islands[0]), salt), islands[1]
    )


@pytest.mark.parametrize("name", ["galerkin", "balanced", "balanced-quiet"])
def test_dot_product_across_the_equator_with_an_island_gone(name):
    donor = carved(10, 10, [(0.2, 0.5, 0.4, 0.7)], jitter=0.2)
    assert_transposed(ba.get_transfer(name, f=equatorial, depth=slope), noise(donor), carved(9, 12))


@pytest.mark.parametrize("pair", ["DG1-DG1", "RT2-DG1", "BDM2-DG1", "DG2-CG3"])
@pytest.mark.parametrize("name", ["balanced", "balanced-quiet"])
def test_dot_product_for_other_pairs(squares, name, pair):
    state = [fill_with_noise(each) for each in blank(squares[0], pair)]
    assert_transposed(
        ba.get_transfer(name, f=2.0, depth=slope, open_boundaries=[1]), state, squares[1]
    )


@pytest.mark.parametrize("together", [True, False])
@pytest.mark.parametrize("name", ["balanced", "balanced-quiet"])
def test_taylor_test_through_a_transfer(squares, tape, name, together):
    u, eta = smooth(squares[0])
    w = fd.Function(u.function_space() * eta.function_space())
    for part, field in zip(w.subfunctions, (u, eta), strict=True):
        part.assign(field)
    direction = fill_with_noise(fd.Function(w.function_space()))
    bed = eta.copy(deepcopy=True).assign(eta + 1)
    adjoint.continue_annotation()
    transfer = ba.get_transfer(name, f=2.0, depth=bed)
    v, h = fd.split(transfer(w, squares[1])) if together else transfer(w.subfunctions, squares[1])
    functional = adjoint.ReducedFunctional(
        fd.assemble(fd.dot(v, v) * h**2 * fd.dx), adjoint.Control(w)
    )
    adjoint.pause_annotation()
    rates = adjoint.taylor_to_dict(functional, w, direction)
    print("Taylor:", rates["R1"]["Rate"], rates["R2"]["Rate"])
    assert rates["R1"]["Rate"] == pytest.approx([2] * 3, abs=0.05)
    assert min(rates["R2"]["Rate"]) > 2.8


@pytest.mark.parametrize("option", ["bounded", "conserve_energy", "conserve_volume", "total_depth"])
def test_nonlinear_options_refuse(squares, tape, option):
    name = "balanced-quiet" if option == "total_depth" else "galerkin"
    state, transfer = smooth(squares[0]), ba.get_transfer(name, f=1.0, depth=1.0, **{option: True})
    with pytest.raises(ba.TransferError, match=f"{option}=True is not linear"):
        transfer([fd.Cofunction(each.function_space().dual()) for each in state], squares[1])
    adjoint.continue_annotation()
    with pytest.raises(ba.TransferError, match=f"{option}=True is not linear"):
        transfer(state, squares[1])


def taped_energy(state, transfer, mesh):
    adjoint.continue_annotation()
    u, eta = transfer(state, mesh)
    value = fd.assemble((fd.dot(u, u) + eta**2) * fd.dx)
    adjoint.pause_annotation()
    return value


@pytest.mark.parametrize("change", ["Constant", "R", "closure", "attribute", "depth", "mesh"])
def test_a_replay_has_the_meshes_and_parameters_of_the_recording(tape, change):
    donor, target = fd.UnitSquareMesh(5, 6), fd.UnitSquareMesh(6, 5)
    scale, real, factor = fd.Constant(1), fd.Function(fd.FunctionSpace(donor, "R", 0), val=1), [1.0]
    bed = fd.Function(fd.FunctionSpace(donor, "CG", 1)).interpolate(slope(donor))
    transfer = ba.get_transfer(
        "balanced-quiet", f=lambda m: 1 + scale * float(real) * factor[0] * slope(m), depth=bed
    )
    state = smooth(donor)
    value = taped_energy(state, transfer, target)
    functional = adjoint.ReducedFunctional(value, adjoint.Control(state[0]))
    before = functional.derivative().copy(deepcopy=True)
    x, y = donor.coordinates.dat.data_ro.T
    moved = np.column_stack([x + 0.1 * x * (1 - x), y])
    {
        "Constant": lambda: scale.assign(3),
        "R": lambda: real.assign(3),
        "closure": lambda: factor.insert(0, 3.0),
        "attribute": lambda: setattr(transfer, "f", 7.0),
        "depth": lambda: bed.assign(bed * 0 + 1),
        "mesh": lambda: np.copyto(donor.coordinates.dat.data, moved),
    }[change]()
    assert functional(state[0]) == pytest.approx(value, rel=1e-13)
    assert gap(functional.derivative(), before) < 1e-13
    # The change itself still holds.
    assert taped_energy(state, transfer, target) != pytest.approx(value, rel=1e-8)


@pytest.mark.parametrize("derived", [False, True])
def test_a_control_in_f_is_replayed_but_not_differentiated(squares, tape, derived):
    f, other = (fd.Function(fd.FunctionSpace(squares[0], "R", 0), val=x) for x in (1.0, 3.0))

    def transfer(f):
        def coriolis(mesh):
            return fd.Function(f.function_space()).assign(f) if derived else f

        return ba.get_transfer("balanced", f=coriolis, f_min=0.8)

    value = taped_energy(smooth(squares[0]), transfer(f), squares[1])
    functional = adjoint.ReducedFunctional(value, adjoint.Control(f))
    with adjoint.set_working_tape():
        expected = taped_energy(smooth(squares[0]), transfer(other), squares[1])
    assert functional(other) == pytest.approx(expected, rel=1e-13) and abs(expected - value) > 1e-6
    with pytest.raises(ba.TransferError, match="no derivative with respect to f"):
        functional.derivative()
