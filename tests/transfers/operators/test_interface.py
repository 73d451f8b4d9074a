"""Sources, targets, the registry, and what an operator remembers."""

import gc
import weakref

import firedrake as fd
import pytest
from support import STRATEGIES, fill_with_noise, gap, leaky, noise, python, slope, smooth

import balanced_adapt as ba
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.solvers import solver
from balanced_adapt.shallow_water.model import at_rest
from balanced_adapt.transfers import registry
from balanced_adapt.transfers.supermesh import overlaps

pytestmark = leaky


def mixed(fields):
    w = fd.Function(fd.MixedFunctionSpace([each.function_space() for each in fields]), name="w")
    for part, field in zip(w.subfunctions, fields, strict=True):
        part.assign(field).rename(field.name())
    return w


@pytest.mark.any_ranks
def test_every_form_of_source_and_target_gives_one_result(squares):
    state, transfer = smooth(squares[0]), ba.get_transfer("balanced", f=1.0)
    expected, w = transfer(state, squares[1]), mixed(state)
    spaces = tuple(each.function_space() for each in expected)
    filled, filled_mixed = at_rest(squares[1]), mixed(at_rest(squares[1]))
    assert all(a is b for a, b in zip(transfer(state, filled), filled, strict=True))
    assert transfer(w, filled_mixed) is filled_mixed
    assert transfer(w, squares[1]).name() == "w"
    results = [filled, filled_mixed.subfunctions, transfer(list(state), spaces)]
    results += [transfer(w, each).subfunctions for each in (squares[1], spaces[0] * spaces[1])]
    for result in [*results, transfer(w.subfunctions, squares[1])]:
        assert [each.name() for each in result] == ["velocity", "elevation"]
        assert max(map(gap, result, expected)) < 1e-12
    assert max(map(gap, state, smooth(squares[0]))) == 0


def test_a_field_may_be_its_own_target(squares):
    eta, transfer = smooth(squares[0])[1], ba.get_transfer("grandy")
    expected = transfer(eta, squares[0])
    assert gap(transfer(eta, eta), expected) == 0


def test_passengers_go_by_galerkin(squares):
    salt = fill_with_noise(fd.Function(fd.FunctionSpace(squares[0], "CG", 1)))
    number = fd.Function(fd.FunctionSpace(squares[0], "R", 0), val=2.5)
    moved = ba.get_transfer("balanced", f=1.0)((*smooth(squares[0]), salt, number), squares[1])
    assert gap(moved[2], ba.transfer(salt, squares[1])) < 1e-13
    assert float(moved[3]) == 2.5


@pytest.mark.parametrize("name", [*STRATEGIES, "project", "interpolate"])
def test_the_name_is_the_only_edit(squares, name):
    assert name in ba.available_transfers()
    state = smooth(squares[0])
    options = {"f": fd.Constant(2), "g": 1, "depth": 3, "open_boundaries": [1]}
    _, eta = ba.transfer(state, squares[1], name, **options)
    assert ba.l2_distance(eta, state[1]) < 0.1
    with pytest.raises(ba.TransferError, match="Unknown option 'coriolis'.*open_boundaries"):
        ba.get_transfer(name, f=1, coriolis=1)


def test_a_strategy_of_ones_own(squares, monkeypatch):
    monkeypatch.setattr(registry, "_strategies", dict(registry._strategies))

    @ba.register_transfer("mine")
    class Mine(ba.TransferOperator):
        def apply(self, sources, targets):
            for target in targets:
                target.assign(self.g)

    assert "mine" in ba.available_transfers()
    result = ba.transfer(smooth(squares[0])[1], squares[1], "mine", g=4)
    assert (result.dat.data_ro == 4).all() and result.name() == "elevation"
    with pytest.raises(ba.TransferError, match="belongs to Galerkin"):
        ba.register_transfer("galerkin")(Mine)
    with pytest.raises(ba.TransferError, match="no adjoint"):
        Mine()(fd.Cofunction(result.function_space().dual()), squares[0])


def test_plugins_come_through_the_entry_point(tmp_path, monkeypatch):
    (tmp_path / "seagull.py").write_text(
        "import balanced_adapt as ba\nclass Gull(ba.TransferOperator):\n    'Flies.'\n"
    )
    info = tmp_path / "seagull-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: seagull\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[balanced_adapt.transfers]\ngull = seagull:Gull\nlame = seagull:Missing\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(registry, "_strategies", dict(registry._strategies))
    assert {"gull", "lame"} < set(ba.available_transfers())
    assert type(ba.get_transfer("gull")).__doc__ == "Flies."
    with pytest.raises(ba.TransferError, match="'lame'.*did not load"):
        ba.get_transfer("lame")


def count_calls(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a: calls.append(1) or original(*a))
    return calls


@pytest.mark.any_ranks
@pytest.mark.parametrize("name", ["balanced", "balanced-quiet"])
def test_search_and_solvers_are_reused_until_a_mesh_moves(monkeypatch, name):
    a, b = fd.UnitSquareMesh(7, 9), fd.UnitSquareMesh(8, 6)
    state, transfer = noise(a), ba.get_transfer(name, f=1.0, depth=slope)
    transfer(transfer(state, b), a)
    searches = count_calls(monkeypatch, overlaps.Overlaps, "find")
    solvers = count_calls(monkeypatch, solver, "_set_up")
    transfer(transfer(state, b), a)
    assert not searches and not solvers

    b.coordinates.dat.data[:] **= 1.5
    moved = transfer(state, b)
    assert searches and solvers
    assert max(map(gap, moved, ba.get_transfer(name, f=1.0, depth=slope)(state, b))) < 1e-12


def test_a_changed_constant_is_noticed(squares):
    f, state = fd.Constant(1.0), smooth(squares[0])
    transfer = ba.get_transfer("balanced", f=f)
    transfer(state, squares[1])
    f.assign(0.0)
    assert gap(transfer(state, squares[1])[0], ba.transfer(state[0], squares[1])) < 1e-13


@pytest.mark.parametrize("name", ["balanced", "balanced-quiet"])
def test_dead_meshes_are_let_go(squares, name):
    bed = smooth(squares[1])[1].assign(2)
    transfer, mesh = ba.get_transfer(name, f=1.0, depth=bed), fd.UnitSquareMesh(5, 4)
    transfer(noise(mesh), squares[1])
    references = [
        weakref.ref(mesh),
        weakref.ref(transfer._supermeshes.get(Cells.of(mesh), Cells.of(squares[1]))),
    ]
    del mesh
    gc.collect()
    assert [each() for each in references] == [None, None]


def test_importing_is_light_and_every_public_name_resolves():
    code = "import sys, balanced_adapt; print({'firedrake', 'numpy'} & set(sys.modules))"
    assert python("-c", code).stdout.strip() == "set()"
    assert all(getattr(ba, name).__doc__ for name in ba.__all__)
