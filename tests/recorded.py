"""Checks of a run's folder."""

import subprocess

import netCDF4
import numpy as np
from ugrid_checks.check import check_dataset


def variables_of(group):
    group.set_auto_mask(False)
    found = {name: each[...] for name, each in group.variables.items()}
    for name, inner in group.groups.items():
        found |= {f"{name}/{key}": each for key, each in variables_of(inner).items()}
    return found


def read(path):
    with netCDF4.Dataset(path) as dataset:
        return variables_of(dataset)


def assert_same_files(ours, theirs, tolerance=0.0):
    """Within this share of each variable's largest value."""
    names = sorted(each.name for each in theirs.iterdir())
    assert sorted(each.name for each in ours.iterdir()) == names
    for name in names:
        found, right = read(ours / name), read(theirs / name)
        assert list(found) == list(right)
        for key, values in right.items():
            if values.dtype.kind != "f":
                assert np.array_equal(found[key], values), (name, key)
                continue
            slack = tolerance * abs(values[np.isfinite(values)]).max(initial=0)
            assert found[key].shape == values.shape, (name, key)
            assert np.allclose(found[key], values, 0, slack, equal_nan=True), (name, key)


def assert_conventional(folder):
    for path in (folder / "statistics.nc", folder / "state_0001.nc"):
        checked = check_dataset(path, print_summary=False)
        assert not checked.logger.N_FAILURES, checked.checking_report()
    for name in ("gauges", "grid", "diagnostics", "statistics", "state_0001"):
        command = ["compliance-checker", "-t", "cf:1.11", "-c", "lenient", folder / f"{name}.nc"]
        if name.startswith("stat"):  # it knows no UGRID, with its roles and two sets of coordinates
            command += [
                "-s",
                "check_cf_role",
                "-s",
                "check_single_cf_role",
                "-s",
                "check_grid_mapping",
            ]
        report = subprocess.run(command, capture_output=True, text=True, check=False)
        assert report.returncode == 0, report.stdout + report.stderr[-500:]
