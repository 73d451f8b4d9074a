"""An untested Firedrake draws one warning."""

import pytest
from support import python

from balanced_adapt.base.fem.trust import TESTED

PROGRAM = """
import importlib.metadata as metadata, warnings
true = metadata.version
metadata.version = lambda name: "{}" if name == "firedrake" else true(name)
import firedrake as fd, balanced_adapt as ba
warnings.simplefilter("always")
for n in (2, 3):
    space = fd.FunctionSpace(fd.UnitSquareMesh(n, n), "CG", 1)
    ba.transfer(fd.Function(space), fd.UnitSquareMesh(4, 4))
"""


@pytest.mark.parametrize(("version", "count"), [("2031.4.0", 1), (TESTED[-1], 0)])
def test_the_warning_names_the_tested_releases(version, count):
    result = python("-c", PROGRAM.format(version))
    assert result.returncode == 0, result.stderr
    assert result.stderr.count("use 2026.4.3 or 2026.10.0") == count
