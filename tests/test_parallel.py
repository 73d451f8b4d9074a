"""MPI. The tests marked any_ranks, here and in other files, run again on several ranks."""

import firedrake as fd
import numpy as np
import pytest
from support import (
    STRATEGIES,
    fill_with_noise,
    imbalance,
    island_meshes,
    leaky,
    noise,
    python,
    random_balanced,
    slope,
    smooth,
)

import balanced_adapt as ba
from balanced_adapt.fem.cells import Cells
from balanced_adapt.fem.meshes import GatheredMesh
from balanced_adapt.fem.reference import degree_of, lattice
from balanced_adapt.supermesh.supermesh import Supermesh


@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_on_several_ranks(ranks):
    # Every marked test runs on three ranks, and the central ones on two and four.
    chosen = (
        []
        if ranks == 3
        else ["-k", "parallel or islands_at or awkward_meshes or test_dot_product or taylor"]
    )
    arguments = "-m", "pytest", "-q", "-x", "-p", "no:cacheprovider", "-m", "any_ranks", *chosen
    # Each rank is a pytest of its own, and must not clear away the others' folders.
    result = python(*arguments, "-o", "tmp_path_retention_count=1000", ranks=ranks)
    assert result.returncode == 0, result.stdout[-5000:] + result.stderr[-2000:]


def whole(field):
    gathered = GatheredMesh(field.function_space().mesh())
    values = gathered.cells.read(field)
    return field.comm.bcast(gathered.in_cells(values, lattice(degree_of(values.shape[-2]))))


@leaky
@pytest.mark.any_ranks
@pytest.mark.parametrize("name", STRATEGIES)
def test_the_result_is_the_serial_one(islands, name):
    results = []
    for donor, target in (islands, island_meshes(fd.COMM_SELF)):
        state = smooth(donor)
        results.append(ba.transfer(state, target, name, f=2.0, depth=slope))
    for start, spread, serial in zip(state, *results, strict=True):
        assert abs(whole(spread) - whole(serial)).max() < 1e-4 * ba.l2_distance(start, serial)


@pytest.mark.any_ranks
def test_random_fields_are_the_serial_ones(islands):
    def fields(mesh):
        flux = fill_with_noise(fd.Function(fd.FunctionSpace(mesh, "RT", 2)))
        return *noise(mesh), *random_balanced(mesh, 1.0, 1.0), flux

    for spread, serial in zip(
        *map(fields, (islands[0], island_meshes(fd.COMM_SELF)[0])), strict=True
    ):
        assert abs(whole(spread) - whole(serial)).max() < 1e-10 < 0.3 < whole(serial).std()


@pytest.mark.any_ranks
def test_balance_and_volume(islands):
    state = random_balanced(islands[0], 1e-4, 9.81)
    moved = ba.transfer(state, islands[1], "balanced", f=1e-4)
    assert imbalance(*moved, 1e-4, 9.81) < 1e-12
    assert ba.volume(moved[1]) == pytest.approx(ba.volume(state[1]), abs=1e-13)


@pytest.mark.any_ranks
def test_a_rank_receives_only_what_is_near():
    meshes = fd.UnitSquareMesh(48, 52), fd.UnitSquareMesh(52, 48)
    supermesh = Supermesh(*map(Cells, meshes))
    assert np.allclose(supermesh.overlaps.covered, 1)
    assert max(fd.COMM_WORLD.allgather(supermesh.received / supermesh.target.count)) < 1.25
