"""Mmg keeps to its number of cells, and leaves the process's signals alone."""

import firedrake as fd
import pytest
from support import python, smooth

import balanced_adapt as ba
from balanced_adapt.adapt.remeshing.mmg import worker
from balanced_adapt.base.fem.cells import cell_count


def metric(mesh, xx, yy):
    space = fd.TensorFunctionSpace(mesh, "CG", 1)
    return fd.Function(space).assign(fd.Constant([[xx, 0], [0, yy]]))


@pytest.mark.any_ranks
@pytest.mark.parametrize("case", ["coast", "stretched", "seam"])
def test_a_mesh_above_the_limit_is_refused(case):
    mesh, sizes = {
        "coast": lambda: (fd.UnitDiskMesh(6), (4, 4)),
        "stretched": lambda: (fd.UnitSquareMesh(10, 10), (1e5, 1e-3)),
        "seam": lambda: (fd.PeriodicUnitSquareMesh(5, 5), (1e-3, 1e7)),
    }[case]()
    with pytest.raises(ba.TransferError, match="above the limit of 600"):
        ba.remesh(mesh, metric(mesh, *sizes), max_cells=600)


@pytest.mark.parametrize("cells", [300, 1000, 3000])
def test_a_request_at_the_limit_goes_ahead_below_it(squares, cells):
    budgeted = ba.hessian_metric(smooth(squares[0])[1], cells)
    for each in (budgeted, fd.Function(budgeted.function_space()).assign(budgeted)):
        assert 0.85 * cells < cell_count(ba.remesh(squares[0], each, max_cells=cells)) <= cells


SCRIPT = """
import ctypes, os, signal, threading
import firedrake as fd, balanced_adapt as ba
mesh = fd.UnitSquareMesh(4, 4)
metric = fd.Function(fd.TensorFunctionSpace(mesh, "CG", 1))
def handlers():
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGSEGV, signal.SIGFPE, signal.SIGILL):
        ctypes.CDLL(None).sigaction(number, None, action := ctypes.create_string_buffer(512))
        yield action.raw[:8]
import faulthandler
faulthandler.enable()
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGTERM, lambda *_: None)
before = list(handlers())
first = ba.remesh(mesh, metric.interpolate(100 * fd.Identity(2))).num_cells()
assert list(handlers()) == before
metric.interpolate(4e5 * fd.Identity(2))
threading.Timer(0.5, os.kill, [os.getpid(), signal.SIGINT]).start()
try:
    ba.remesh(mesh, metric)
except KeyboardInterrupt:
    assert ba.remesh(mesh, metric.interpolate(100 * fd.Identity(2))).num_cells() == first
    print("carried on")
"""


def test_handlers_stay_and_ctrl_c_is_an_exception():
    result = python("-c", SCRIPT)
    assert result.returncode == 0 and "carried on" in result.stdout, result.stderr


def test_a_crash_of_mmg_is_an_error_that_can_be_caught(squares, monkeypatch):
    first, send = ba.remesh(squares[0], metric(squares[0], 50, 50)), worker._send
    with monkeypatch.context() as patch:
        patch.setattr(
            worker, "_send", lambda x: (worker._process.kill(), worker._process.wait(), send(x))
        )
        with pytest.raises(ba.TransferError, match="its process ended"):
            ba.remesh(squares[0], metric(squares[0], 50, 50))
    assert ba.remesh(squares[0], metric(squares[0], 50, 50)).num_cells() == first.num_cells()
