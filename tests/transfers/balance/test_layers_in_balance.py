"""Balance at every level: in a stack of layers, and in thermal wind."""

import firedrake as fd
import numpy as np
import pytest
from support import BALANCED, gap

import balanced_adapt as ba
from benchmarks.studies import layers
from benchmarks.studies.layers import DEPTH, WIDTH, F, field, hump, lens, lens_imbalance, sigma_mesh


def square(columns=12, rows=12):
    return fd.SquareMesh(columns, rows, WIDTH)


CASES = {
    "two layers": (layers.two_layer_eddy, layers.two_layer_imbalance),
    "thermal wind": (lambda base: lens(base, 5), lens_imbalance),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", ["balanced", "balanced-quiet", "galerkin"])
def test_every_level_through_ten_remeshes(case, name):
    start, imbalance = CASES[case]
    found = imbalance(layers.remeshed(start(square()), name, 10, 500))
    assert min(found) > 1e-3 if name == "galerkin" else max(found) < 1e-11


@pytest.mark.any_ranks
@pytest.mark.parametrize("name", BALANCED)
def test_thermal_wind_with_a_passenger(name):
    u, eta, rho = lens(square(), 8)
    dye = field(rho.function_space().mesh(), "DG1xDG0", "dye").interpolate(rho**2)
    target = sigma_mesh(square(14, 11), 8)
    transfer = ba.get_transfer(name, f=F, depth=DEPTH, active_fields=3)
    moved = transfer((u, eta, rho, dye), target)
    assert max(lens_imbalance(moved)) < 1e-11
    assert gap(moved[3], ba.get_transfer("galerkin")(dye, target)) < 1e-14
    if name in ("balanced", "balanced-quiet"):
        assert fd.assemble(moved[2] * fd.dx) == pytest.approx(fd.assemble(rho * fd.dx), rel=1e-13)


def test_a_density_that_is_left_out_is_a_passenger():
    moved = ba.get_transfer("balanced", f=F)(lens(square(), 3), sigma_mesh(square(14, 11), 3))
    assert max(lens_imbalance(moved)) > 1e-3


def test_each_layer_moves_as_it_would_alone():
    """Far from balance, on a sloping bed, across the equator, and with a vertical component."""

    def f(mesh):
        return F * (fd.SpatialCoordinate(mesh)[1] / WIDTH - 0.3)

    def flow(mesh):
        return hump(mesh, 0.4), hump(mesh, 0.3, 0.6)

    bases = square(), square(14, 11)
    old, new = (sigma_mesh(x, 2, 100 + fd.SpatialCoordinate(x)[0] / WIDTH) for x in bases)
    eta = fd.Function(fd.FunctionSpace(bases[0], "CG", 2)).interpolate(hump(bases[0], 0.2))
    u = fd.Function(fd.VectorFunctionSpace(bases[0], "DG", 1))
    u.interpolate(fd.as_vector(flow(bases[0])))
    stacked = field(old, "DG1xDG0", "u", 3).interpolate(fd.as_vector([*flow(old), 7]))
    stacked.dat.data[:].reshape(-1, 2, 3, 3)[:, 1] *= -2
    transfer = ba.get_transfer("balanced", f=f)
    alone = transfer((u, eta), bases[1])[0].dat.data_ro.reshape(-1, 3, 2)
    together = transfer((stacked, eta), new)[0].dat.data_ro.reshape(-1, 2, 3, 3)
    for layer, factor in enumerate((1, -2)):
        assert abs(together[:, layer, :, :2] - factor * alone).max() < 1e-8
        assert np.allclose(together[:, layer, :, 2], 7 * factor)


def test_bounded_limits_only_the_passengers():
    u, eta, rho = lens(square(), 3)
    mesh = rho.function_space().mesh()
    dye = field(mesh, "CG1xCG1", "dye").interpolate(fd.sign(hump(mesh, 0.3)))
    transfer = ba.get_transfer("balanced", f=F, active_fields=3, bounded=True)
    moved = transfer((u, eta, rho, dye), sigma_mesh(square(14, 11), 3))
    assert max(lens_imbalance(moved)) < 1e-11 and moved[3].dat.data_ro.min() >= -1e-15


def test_roles_that_are_refused():
    u, eta, rho = lens(square(4, 4), 2)
    mesh, target = rho.function_space().mesh(), sigma_mesh(square(5, 3), 2)
    elsewhere = fd.Function(fd.FunctionSpace(square(4, 4), "CG", 2))
    for fields, options, pattern in [
        ((u, rho), {}, "elevation second.*varies with height"),
        ((u, elsewhere), {}, "several meshes"),
        ((u, eta), {"active_fields": 3}, "there are 2 fields"),
        ((u, eta), {"active_fields": 1}, "2 or more"),
        ((u, eta, field(mesh, "DG1xDG0", "rho")), {"active_fields": 3}, "both must be CG"),
        ((u, eta, field(mesh, "CG1xDG0", "u", 2)), {"active_fields": 3}, "does not support CG"),
        ((u, eta, field(mesh, "DG1xDG0", "x", 4)), {"active_fields": 3}, "'x'.*neither"),
        ((u, eta), {"conserve_energy": True, "depth": DEPTH}, "one layer only"),
        ((u, eta), {"conserve_volume": True, "depth": DEPTH}, "cannot move the target's layers"),
    ]:
        with pytest.raises(ba.TransferError, match=pattern):
            ba.get_transfer("balanced", f=F, **options)(fields, target)
    with pytest.raises(ba.TransferError, match="depth lies on an extruded mesh"):
        ba.get_transfer("balanced-quiet", f=F, depth=field(mesh, "CG1xR0", "H"))((u, eta), target)
    for measure, options in ((ba.energy, {"depth": DEPTH}), (ba.imbalance, {"f": F})):
        with pytest.raises(ba.TransferError, match="measures one layer"):
            measure(u, eta, **options)
