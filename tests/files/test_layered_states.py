"""State files of extruded meshes."""

import firedrake as fd
import netCDF4
import numpy as np
import pytest
import uxarray
import xugrid
from support import ROOT
from ugrid_checks.check import check_dataset

import balanced_adapt as ba
from balanced_adapt.cli.main import main
from benchmarks.studies.layers import DEPTH, WIDTH, F, field, hump, lens, lens_imbalance, sigma_mesh


def sloping(base=None):
    base = base or fd.SquareMesh(4, 3, WIDTH)
    y = fd.SpatialCoordinate(base)[1] / WIDTH
    mesh = sigma_mesh(base, 3, DEPTH * (1 - y / 2), y)
    x, y, z = fd.SpatialCoordinate(mesh)
    wave = fd.sin(2 * fd.pi * x / WIDTH) + y / WIDTH
    stress = fd.Function(fd.TensorFunctionSpace(mesh, "DG", 1, shape=(2, 3)), name="stress")
    return (
        field(mesh, "DG1xDG1", "u", 3).interpolate(fd.as_vector([z, wave, wave * z])),
        fd.Function(fd.FunctionSpace(base, "CG", 2), name="eta").interpolate(hump(base, 0.4)),
        field(mesh, "CG2xCG2", "salt").interpolate(z),
        field(mesh, "DG0xDG0", "tke").interpolate(wave * z),
        field(mesh, "CG1xR0", "wind").interpolate(wave),
        stress.interpolate(fd.as_matrix([[z, wave, 1], [wave * z, 2, z * z]])),
    )


def everything(path):
    with netCDF4.Dataset(path) as file:
        return {key: each[:] for key, each in file["restart"].variables.items()}


@pytest.mark.any_ranks
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.slow
def test_a_restart_loses_nothing(shared_path, periodic):
    fields = sloping(periodic and fd.PeriodicSquareMesh(4, 3, WIDTH, direction="x"))
    ba.write_state(shared_path / "first.nc", fields, f=F, depth=DEPTH)
    state = ba.read_state(shared_path / "first.nc")
    assert state.mesh.extruded and state.fields[0].function_space().mesh() is state.mesh
    for old, new in zip(fields, state.fields, strict=True):
        assert (new.name(), new.ufl_element()) == (old.name(), old.ufl_element())
        moments = [
            fd.assemble(
                fd.inner(x, x) * sum(fd.SpatialCoordinate(x.function_space().mesh())) * fd.dx
            )
            for x in (old, new)
        ]
        assert moments[1] == pytest.approx(moments[0], rel=1e-13)
    ba.write_state(shared_path / "second.nc", state.fields, f=F, depth=DEPTH)
    first, second = (everything(shared_path / f"{name}.nc") for name in ("first", "second"))
    assert all(np.array_equal(first[key], second[key]) for key in first)


@pytest.mark.slow
def test_the_sigma_coordinate_gives_the_heights_of_the_values(tmp_path):
    ba.write_state(tmp_path / "state.nc", sloping())
    with xugrid.open_dataset(tmp_path / "state.nc") as data:
        assert data.layer.standard_name == "ocean_sigma_coordinate"
        words = data.layer.formula_terms.split()
        sigma, eta, depth = (
            data.obj[words[words.index(x) + 1]] for x in ("sigma:", "eta:", "depth:")
        )
        z = eta + sigma * (depth + eta)
        assert data.salt_face.dims == ("time", "layer", "face")
        for name in ("salt_face", "velocity_x_face", "layer_z"):
            assert abs(data.obj[name] - z).max() < 1e-10
        assert data.salt_face.isel(time=0, layer=0).ugrid.grid.n_face == 24
        assert data.velocity_z_face.standard_name == "upward_sea_water_velocity"


def test_it_conforms_to_ugrid_and_uxarray_opens_it(tmp_path):
    ba.write_state(path := tmp_path / "state.nc", sloping(), f=F, depth=DEPTH, crs="EPSG:32631")
    assert not check_dataset(path, print_summary=False).logger.report_statement_logrecords()
    assert uxarray.open_dataset(path, path)["salt_face"].shape == (1, 3, 24)


def test_other_layers_claim_no_sigma_formula(tmp_path):
    fields = sloping()
    z = fields[0].function_space().mesh().coordinates.dat.data[:, 2].reshape(-1, 4)
    z[:, 2] = -10
    ba.write_state(tmp_path / "state.nc", fields)
    with netCDF4.Dataset(tmp_path / "state.nc") as file:
        assert "formula_terms" not in file["layer"].ncattrs()
        assert "layer_z" in file["salt_face"].coordinates


def test_the_sample_of_format_3_opens_in_balance():
    state = ba.read_state(ROOT / "tests" / "samples" / "format-3.nc")
    fresh = lens(fd.SquareMesh(4, 4, WIDTH), 2)
    assert max(lens_imbalance(state.fields)) < 1e-13
    assert [fd.norm(x) for x in state.fields] == pytest.approx([fd.norm(x) for x in fresh])


def test_the_command_line_refuses_to_move_it(tmp_path, capsys):
    sample = str(ROOT / "tests" / "samples" / "format-3.nc")
    assert main(["transfer", sample, sample, str(tmp_path / "moved.nc")]) != 0
    assert "is layered" in capsys.readouterr().err
