"""State files: lossless for a restart, and readable by ocean tools."""

import errno
import os
import tracemalloc

import firedrake as fd
import netCDF4
import numpy as np
import pytest
import uxarray
import xugrid
from matplotlib.figure import Figure
from support import (
    ROOT,
    fill_with_noise,
    gap,
    imbalance,
    noise,
    python,
    random_balanced,
    smooth,
)
from ugrid_checks.check import check_dataset

import balanced_adapt as ba
from balanced_adapt.files.runs import netcdf, ugrid

ELEMENTS = [
    (fd.FunctionSpace, "CG", 3, None),
    (fd.FunctionSpace, "DG", 0, None),
    (fd.FunctionSpace, "DG", 2, "equispaced"),
    (fd.TensorFunctionSpace, "CG", 1, None),
]


def rich_state(mesh):
    passengers = [
        fd.Function(make(mesh, family, degree, variant=variant), name="salt & heat")
        for make, family, degree, variant in ELEMENTS
    ]
    return *noise(mesh), *map(fill_with_noise, passengers)


def contents(path):
    saved = ugrid.load(path)
    return [*vars(saved.mesh).values(), *(field.values for field in saved.fields)]


def same_contents(first, second):
    return all(np.array_equal(a, b) for a, b in zip(contents(first), contents(second), strict=True))


@pytest.mark.any_ranks
def test_a_state_comes_back_whole(shared_path, squares):
    first, second, fields = shared_path / "a.nc", shared_path / "b.nc", rich_state(squares[0])
    facts = {
        "time": 7.5,
        "f": -1e-4,
        "g": 9.8,
        "depth": 30.0,
        "open_boundaries": (2, 4),
        "strategy": "grandy",
    }
    ba.write_state(first, fields, **facts, attributes={"ship": "Fram", "leg": 2})
    state = ba.read_state(first)
    assert {key: getattr(state, key) for key in facts} == facts
    assert state.attributes == {"ship": "Fram", "leg": 2}
    assert fd.assemble(fd.SpatialCoordinate(state.mesh)[0] * fd.ds(2)) == pytest.approx(1)
    for old, new in zip(fields, state.fields, strict=True):
        assert (new.name(), new.ufl_element()) == (old.name(), old.ufl_element())
        assert ba.l2_distance(old, new) < 1e-13
    ba.write_state(second, state.fields)
    assert same_contents(first, second)


@pytest.mark.any_ranks
def test_no_rank_holds_a_whole_field(shared_path):
    fields, comm = rich_state(fd.UnitSquareMesh(60, 60)), fd.COMM_WORLD
    ba.write_state(path := shared_path / "a.nc", fields)
    ba.read_state(path)  # so that nothing is left to import or compile
    for action in (lambda: ba.write_state(path, fields), lambda: ba.read_state(path)):
        tracemalloc.start()
        action()
        peaks = comm.allgather(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert max(peaks) < 1.3 * np.mean(peaks)
    assert len(ugrid.load(path, comm=comm).fields[0].values) <= 7200 / comm.size + 1


@pytest.mark.any_ranks
def test_a_write_that_fails_half_way_fails_on_every_rank(shared_path, squares, monkeypatch):
    own = netcdf.declare

    def declare(group, name, *rest):
        if name == "field_1":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return own(group, name, *rest)

    monkeypatch.setattr(netcdf, "declare", declare)
    with pytest.raises(ba.TransferError, match="No space left"):
        ba.write_state(shared_path / "a.nc", noise(squares[0]))
    assert not list(shared_path.iterdir())


@pytest.mark.slow
def test_two_ranks_write_and_three_read(tmp_path):
    code = "import sys; sys.path += ['tests', 'tests/files']; from test_states import *; "
    code += "from support import carved; "
    write = code + f"ba.write_state('{tmp_path}/2.nc', rich_state(carved(9, 7, jitter=0.2)))"
    copy = code + f"ba.write_state('{tmp_path}/3.nc', ba.read_state('{tmp_path}/2.nc').fields)"
    for script, ranks in ((write, 2), (copy, 3)):
        result = python("-c", script, ranks=ranks)
        assert result.returncode == 0, result.stderr
    assert same_contents(tmp_path / "2.nc", tmp_path / "3.nc")


@pytest.mark.any_ranks
@pytest.mark.parametrize("size", [(3, 3), (7, 4)])
def test_a_periodic_state_comes_back(shared_path, size):
    mesh = fd.PeriodicRectangleMesh(*size, 2 * np.pi, 0.7)
    mesh.coordinates.dat.data[:] += [0.1, -0.3]
    ba.write_state(shared_path / "a.nc", fields := noise(mesh))
    assert max(map(ba.l2_distance, fields, ba.read_state(shared_path / "a.nc").fields)) < 1e-12


def test_flux_elements_come_back_to_rounding(tmp_path, squares):
    w = fill_with_noise(
        fd.Function(fd.FunctionSpace(squares[0], "RT", 2) * fd.FunctionSpace(squares[0], "DG", 1))
    )
    ba.write_state(tmp_path / "a.nc", w)
    assert ba.l2_distance(
        ba.read_state(tmp_path / "a.nc").fields[0], w.subfunctions[0]
    ) < 1e-13 * fd.norm(w)


def test_a_varying_f_keeps_its_balance_through_a_file(tmp_path, squares):
    def f(mesh):
        return 1 + fd.sin(fd.SpatialCoordinate(mesh)[1])

    ba.write_state(tmp_path / "a.nc", random_balanced(squares[0], f, 9.81), f=f)
    state = ba.read_state(tmp_path / "a.nc")
    assert (
        imbalance(*ba.transfer(state.fields, squares[1], "balanced", f=state.f), state.f, 9.81)
        < 1e-12
    )


def test_the_sample_of_format_1_opens():
    state = ba.read_state(ROOT / "tests" / "samples" / "format-1.nc")
    x, y = fd.SpatialCoordinate(state.mesh) / 1000
    expected = fd.as_vector([x + 2 * y, -y]), x * y - x**2, 30 + x
    for field, value in zip(state.fields, expected, strict=True):
        assert fd.errornorm(value, field) < 1e-13 * fd.norm(field)
    assert fd.errornorm(10 + y, state.depth(state.mesh)) < 1e-9
    assert (state.time, state.f, state.g, state.open_boundaries) == (3600, 1e-4, 9.81, (2,))
    assert (state.strategy, state.fields[2].name()) == (
        "balanced",
        "salinity",
    ) and "UTM zone 30N" in state.crs
    assert fd.assemble(x * fd.ds(2)) == pytest.approx(2000)


SHAPES = (2, 2), (2, 3), (1,), (3,), (1, 1), (2, 1, 3)


def counting(mesh, shape):
    """x plus each component's place in NumPy's order."""
    make, size = (fd.TensorFunctionSpace, "shape") if shape[1:] else (fd.VectorFunctionSpace, "dim")
    field = fd.Function(make(mesh, "CG", 1, **{size: shape if shape[1:] else shape[0]}), name="t")
    values = np.add.outer(mesh.coordinates.dat.data_ro[:, 0], np.arange(np.prod(shape)))
    field.dat.data[:] = values.reshape(field.dat.data_ro.shape)
    return field


def assert_counting(state):
    for field, shape in zip(state.fields[2:], SHAPES, strict=True):
        assert field.ufl_shape == shape and gap(field, counting(state.mesh, shape)) < 1e-14


@pytest.mark.any_ranks
def test_tensors_are_written_row_by_row_and_come_back(shared_path, squares):
    path = shared_path / "a.nc"
    ba.write_state(path, [*noise(squares[0]), *(counting(squares[0], each) for each in SHAPES)])
    assert_counting(ba.read_state(path))
    with netCDF4.Dataset(path) as file:
        assert file["t_1_node"].long_name == "t, component 0 1"
        assert (file["t_1_node"][0] - file["mesh_node_x"][:]).data == pytest.approx(1)
        assert np.diff(file["restart/field_3"][:].data) == pytest.approx(1)


def test_tensors_of_format_1_come_back_as_they_were_written():
    assert_counting(ba.read_state(ROOT / "tests" / "samples" / "format-1-tensors.nc"))


@pytest.mark.any_ranks
@pytest.mark.parametrize("name", ["mesh_face_nodes", "restart/tagged_edges"])
@pytest.mark.parametrize("value", [-1, 60, 10**6])
def test_a_state_with_a_wrong_node_is_refused_on_every_rank(shared_path, squares, name, value):
    ba.write_state(path := shared_path / "a.nc", noise(squares[0]))
    if fd.COMM_WORLD.rank == 0:
        with netCDF4.Dataset(path, "r+") as file:
            file[name][0, 0] = value
    with pytest.raises(ba.TransferError, match="is damaged: it"):
        ba.read_state(path)


@pytest.mark.any_ranks
@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("field_1", lambda x: x[1:]),
        ("field_1", lambda x: np.vstack([x, x])),
        ("field_1", lambda x: x[:, 1:]),
        ("field_0", lambda x: x[..., 1:]),
        ("cell_tags", lambda x: x[1:]),
        ("tagged_edges", lambda x: x + 0.5),
        ("twins", lambda x: np.where(np.arange(len(x)) == 7, 6, x)),
    ],
)
def test_a_state_whose_variables_disagree_is_refused(shared_path, monkeypatch, name, change):
    def variable(path, dimensions, values, **attributes):
        if path == f"restart/{name}":
            dimensions, values = list("abc")[: values.ndim], change(values)
        return netcdf.variable(path, dimensions, values, **attributes)

    monkeypatch.setattr(ugrid, "variable", variable)
    mesh, path = fd.PeriodicUnitSquareMesh(4, 4, "x", comm=fd.COMM_SELF), shared_path / "a.nc"
    ba.write_state(path, noise(mesh))
    fd.COMM_WORLD.barrier()
    with pytest.raises(ba.TransferError, match="Give an intact"):
        ba.read_state(path)


@pytest.fixture
def written(tmp_path, squares):
    path = tmp_path / "state.nc"
    fields = *smooth(squares[0]), *rich_state(squares[0])[2:]
    ba.write_state(path, fields, f=1e-4, depth=20, crs="EPSG:32630", time=60)
    return path


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_ocean_tools_open_and_plot_it(written):
    checker = check_dataset(written, print_summary=False)
    assert [record.getMessage() for record in checker.logger.report_statement_logrecords()] == []

    dataset = xugrid.open_dataset(written).isel(time=0)
    grid = dataset.ugrid.grid
    assert dataset["elevation_node"].values == pytest.approx(
        np.exp(grid.node_x) * np.cos(4 * grid.node_y) + 2
    )
    assert dataset["velocity_x_face"].values == pytest.approx(
        np.sin(3 * grid.face_x + grid.face_y), abs=0.01
    )
    assert dataset["time"].values == np.datetime64("2000-01-01T00:01")
    assert len(dataset["elevation_face"].ugrid.plot(ax=Figure().subplots()).get_array()) == 198

    faces = uxarray.open_dataset(written, written)["elevation_face"].isel(time=0)
    assert faces.uxgrid.n_face == 198 and len(faces.to_polycollection().get_array()) == 198
    assert (ugrid.load(written).mesh.signed_areas() > 0).all()


def test_bad_files_are_refused(written, tmp_path):
    cut, foreign = tmp_path / "cut.nc", tmp_path / "foreign.nc"
    cut.write_bytes(written.read_bytes()[:20_000])
    netCDF4.Dataset(foreign, "w").close()
    with netCDF4.Dataset(written, "r+") as dataset:
        dataset.balanced_adapt_format = 99
    cases = {
        cut: "damaged",
        foreign: "not written by",
        written: "Upgrade",
        tmp_path / "no.nc": "does not exist",
    }
    for path, pattern in cases.items():
        with pytest.raises(ba.TransferError, match=pattern):
            ba.read_state(path)


def test_a_failed_write_leaves_the_old_file(written, squares, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = written.read_bytes()
    with pytest.raises(ba.TransferError, match="Unknown projection"):
        ba.write_state(written, noise(squares[1]), crs="EPSG:0")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ba.TransferError, match="No space left"):
        ba.write_state(written, noise(squares[1]))
    assert written.read_bytes() == before and list(written.parent.iterdir()) == [written]
