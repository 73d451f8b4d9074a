import gc

import firedrake as fd
import firedrake.adjoint  # noqa: F401
import pyadjoint
import pytest
from hypothesis import HealthCheck, settings
from support import island_meshes

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for each in items:
        if each.path.parent.name == "hosts":  # each host compiles for minutes
            each.add_marker("slow")


def pytest_collection_finish():
    gc.freeze()  # or each collection would search all that has been imported


@pytest.fixture(scope="session")
def squares():
    return fd.UnitSquareMesh(9, 11), fd.UnitSquareMesh(12, 8, diagonal="right")


@pytest.fixture(scope="session")
def islands():
    return island_meshes()


@pytest.fixture
def shared_path(tmp_path):
    """A folder that is the same on every rank."""
    return fd.COMM_WORLD.bcast(tmp_path)


@pytest.fixture
def tape():
    with pyadjoint.set_working_tape():
        yield
        pyadjoint.pause_annotation()
