"""The North Sea and a tidal lagoon. These skip where the meshes are absent."""

import firedrake as fd
import numpy as np
import pytest
import xugrid
from support import (
    TIGHT,
    error_ratios,
    imbalance,
    largest,
    leaky,
    needs_mmg,
    noise,
    other_coast,
    random_balanced,
    real,
    unmended,
)

import balanced_adapt as ba
from balanced_adapt.base.fem.basins import Basins
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.cli.main import main
from balanced_adapt.files.runs.folder import RunFolder
from balanced_adapt.shallow_water.model import at_rest
from benchmarks.studies import ringing, swapped_tide
from demos.seas import bell, centroid, roughly_remeshed

F, G = 1.2e-4, 9.81


def sized(mesh, size, **options):
    metric = fd.Function(fd.TensorFunctionSpace(mesh, "CG", 1)).interpolate(
        fd.Identity(2) / size**2
    )
    return ba.remesh(mesh, metric, **options)


@pytest.fixture(scope="module")
def north_sea():
    """The mesh, and a remesh with cells of 15 to 60 km that leaves slivers along the coast."""
    mesh = fd.Mesh(str(real("north_sea.msh")))
    with unmended():
        return mesh, roughly_remeshed(mesh)


@pytest.mark.slow
def test_a_run_stays_balanced(tmp_path):
    series = {}
    for name, adapts in (("balanced", 10), ("balanced-quiet", 4), ("galerkin", 2)):
        options = f"--beta 0 --metric elevation --adapts {adapts} --transfer {name}"
        options += f" --output {tmp_path / name}"
        assert main(["run", "--mesh", str(real("north_sea.msh")), *options.split()]) == 0
        series[name] = RunFolder(tmp_path / name).read_series()[1]
    ours = series["balanced"]
    assert series["balanced-quiet"]["imbalance"].max() < 1e-11
    assert len(set(ours["cells"])) > 5
    assert ours["imbalance"].max() < 1e-11 and series["galerkin"]["imbalance"][-1] > 1e-5
    assert max(abs(ours[key] / ours[key][0] - 1).max() for key in ("area", "volume")) < 1e-12
    for path, cells in zip(RunFolder(tmp_path / "balanced").states(), ours["cells"], strict=True):
        assert xugrid.open_dataset(path).ugrid.grid.n_face == cells


def spreading_wave(mesh, depth):
    u, eta = at_rest(mesh)
    eta.interpolate(bell(mesh, centroid(mesh), 250e3))
    ba.ShallowWater((u, eta), f=F, depth=depth, dt=300).advance(36 * 300)
    return u, eta


@pytest.mark.slow
def test_the_coast_test(north_sea):
    first, second = north_sea
    cells = Cells(second)
    assert (cells.longest_side**2 / cells.area / 2).max() > 1000
    here, there = spreading_wave(first, 60), at_rest(second)
    ratios = error_ratios(here, second, "balanced", f=F)
    transfer, energies = ba.get_transfer("balanced", f=F), [ba.energy(*here, depth=60)]
    for _ in range(100):
        energies.append(ba.energy(*transfer(transfer(here, there), here), depth=60))
    print("coast test:", ratios, max(energies[1:]) / energies[0], energies[-1] / energies[0])
    assert max(ratios) < 1.5
    assert max(energies[1:]) <= energies[0]


@leaky
@pytest.mark.parametrize("flat", [True, False])
@pytest.mark.slow
def test_the_coast_test_with_the_quiet_transfer(north_sea, flat):
    first, second = north_sea
    depth = 60 if flat else ba.read_depth(real("north_sea_depth.csv"))
    transfer, there = ba.get_transfer("balanced-quiet", f=F, depth=depth), at_rest(second)

    def energies(here):
        found = [ba.energy(*here, depth=depth)]
        for _ in range(100):
            found.append(ba.energy(*transfer(transfer(here, there), here), depth=depth))
        return np.array(found[1:]) / found[0]

    wave, rough = energies(spreading_wave(first, depth)), energies(noise(first))
    print("quiet coast test:", wave[-1], rough.max(), rough[-1])
    assert abs(wave[-1] - 1) < 0.02 and rough.max() < 1


def test_a_slow_eddy_over_real_depths_does_not_ring():
    real("north_sea.msh")
    case = ringing.north_sea(real("north_sea_depth.csv").parent)
    usual, ours = (ringing.run(case, name) for name in ("galerkin", "balanced-quiet"))
    assert ours.ringing < usual.ringing / 100
    assert ours.velocity_error < 1.4 * usual.velocity_error


@pytest.mark.slow
def test_swapping_meshes_does_not_spoil_the_tide():
    real("north_sea.msh")
    tide = swapped_tide.Tide(real("north_sea_depth.csv").parent)
    poorer = max(tide.errors([mesh])[1] for mesh in tide.meshes)
    ours, usual = (tide.errors(tide.meshes, name)[1] for name in ("balanced-quiet", "galerkin"))
    assert ours <= poorer < usual / 2


def beta_plane(mesh):
    return F + 1.1e-11 * (fd.SpatialCoordinate(mesh)[1] - 6.2e6)


def f_by_cell(mesh):
    return fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(beta_plane(mesh))


@pytest.mark.parametrize("f", [beta_plane, f_by_cell])
def test_open_sea_and_varying_f(north_sea, f):
    def through_coast(u):
        mesh = u.function_space().mesh()
        flow = fd.assemble(fd.dot(u, fd.FacetNormal(mesh)) ** 2 * fd.ds(200))
        return np.sqrt(flow / fd.assemble(1 * fd.ds(200, domain=mesh))) / largest(u)

    def transport(u):
        """L u, the flow that a balanced state confines to its streamlines."""
        return fd.project(f(north_sea[1]) * u, u.function_space(), solver_parameters=TIGHT)

    state = random_balanced(north_sea[0], f, G, open_boundaries=[100])
    ours, usual = (
        ba.transfer(state, north_sea[1], name, f=f, open_boundaries=[100])
        for name in ("balanced", "galerkin")
    )
    print(
        "open sea:",
        imbalance(*ours, f, G),
        through_coast(transport(ours[0])),
        through_coast(state[0]),
        through_coast(ours[0]),
    )
    assert imbalance(*ours, f, G) < 1e-11 < 1e-3 < imbalance(*usual, f, G)
    assert through_coast(transport(ours[0])) < 1e-11 < 1e-4 < through_coast(transport(usual[0]))
    if f is f_by_cell:
        assert through_coast(ours[0]) < 1e-11


@other_coast
def test_a_coast_that_the_remesher_moves(north_sea):
    first, second = north_sea[0], sized(north_sea[0], 25e3, coast_tolerance=1e3)
    assert abs(fd.assemble(1 * fd.dx(second)) / fd.assemble(1 * fd.dx(first)) - 1) > 1e-6
    u, eta = at_rest(first)
    transfer = ba.get_transfer("balanced", f=F)
    level = transfer((u, eta.assign(1)), second)[1]
    balance = imbalance(*transfer(random_balanced(first, F, G), second), F, G)
    print("moved coast:", abs(level.dat.data_ro - 1).max(), balance)
    assert abs(level.dat.data_ro - 1).max() < 1e-10 and balance < 1e-11


@leaky
def test_each_piece_of_the_lagoon_keeps_its_volume():
    first = fd.Mesh(str(real("lagoon.msh")))
    state = noise(first)
    state[1].assign(state[1] + 1)

    def volumes(eta):
        cells = Cells(eta.function_space().mesh())
        return np.sort(np.bincount(Basins.of(cells).of_cells, cells.integrals(cells.read(eta))))

    _, eta = ba.transfer(state, sized(first, 250.0), "balanced", f=F, open_boundaries=[5])
    print("lagoon:", volumes(eta) / volumes(state[1]) - 1)
    assert len(volumes(eta)) == 2
    assert volumes(eta) == pytest.approx(volumes(state[1]), rel=1e-12)


@needs_mmg
@other_coast
def test_five_remeshes_by_animate(tmp_path):
    pytest.importorskip("animate.adapt", reason="Animate is not installed")
    options = f"--beta 0 --metric elevation --adapts 5 --remesher animate --output {tmp_path}"
    assert main(["run", "--mesh", str(real("north_sea.msh")), *options.split()]) == 0
    series = RunFolder(tmp_path).read_series()[1]
    print("animate:", series["imbalance"], series["cells"])
    assert abs(series["area"][-1] / series["area"][0] - 1) > 1e-8
    assert series["imbalance"].max() < 1e-11
