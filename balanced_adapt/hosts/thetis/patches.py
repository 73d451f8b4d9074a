"""All of Thetis's attributes that a run replaces, each with the fault that this works round."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from firedrake import COMM_WORLD, Constant, Function
from firedrake.mesh import DEFAULT_MESH_NAME

from balanced_adapt.adapt.objects.members import temporarily
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.meshes import first_name
from balanced_adapt.base.parallel import on_root_for_all

_NO_LOG = logging.NullHandler()


def _wrap(holder: Any, name: str, wrapper: Callable[..., Any]) -> None:
    """From now on the wrapper is called in the method's place, and gets the method first."""
    setattr(holder, name, partial(wrapper, getattr(holder, name)))


@contextmanager
def solvers_watched(kinds: Iterable[type], watch: Callable[[Any], None]) -> Iterator[None]:
    """A script sets its solver up before it returns that, so each must be met as it is made."""

    def watching(initialise: Callable[..., None]) -> Callable[..., None]:
        def __init__(thetis: Any, *arguments: Any, **named: Any) -> None:
            initialise(thetis, *arguments, **named)
            watch(thetis)

        return __init__

    with ExitStack() as stack:
        for kind in kinds:
            stack.enter_context(temporarily(kind, __init__=watching(vars(kind)["__init__"])))
        yield


def before_set_up(thetis: Any, bring_data: Callable[[], None]) -> None:
    """Thetis's forms cannot hold data from another mesh."""

    def set_up(create: Callable[[], None]) -> None:
        bring_data()
        with _one_log():
            create()

    for name in ("create_fields", "create_equations", "create_timestepper"):
        _wrap(thetis, name, set_up)


def raise_degree(thetis: Any, extra: int) -> None:
    """A script sets the degree and makes the spaces before it returns its solver."""

    def create(own: Callable[[], None]) -> None:
        thetis.options.polynomial_degree += extra
        own()

    _wrap(thetis, "create_function_spaces", create)


def localise_initial_conditions(thetis: Any, local: Callable[[Any], Any]) -> None:
    """Thetis cannot project them from the first mesh in parallel, nor into every space."""

    def assign(own: Callable[..., None], *values: Any, **named: Any) -> None:
        own(*map(local, values), **{name: local(value) for name, value in named.items()})

    _wrap(thetis, "assign_initial_conditions", assign)


def keep_lengths_out_of_forms(mesh: Any) -> None:
    """Thetis writes them in as numbers, so that a last bit would compile the forms again."""
    mesh.boundary_len.update({tag: Constant(float(x)) for tag, x in mesh.boundary_len.items()})


def give_default_name(mesh: Any) -> None:
    """Thetis reads its exports by that name alone."""
    if first_name(mesh) == DEFAULT_MESH_NAME:
        mesh.name = DEFAULT_MESH_NAME


def allow_added_fields_again(thetis: Any) -> None:
    """Thetis lists added fields in one table for all solvers, and refuses a second entry."""
    from thetis.field_defs import field_metadata

    def add(own: Any, function: Function, label: str, *more: Any, **named: Any) -> None:
        if label in thetis.fields:
            raise TransferError(f"The solver has a field {label} already. Choose another label.")
        field_metadata.pop(label, None)
        own(function, label, *more, **named)

    _wrap(thetis, "add_new_field", add)


def keep_first_checks(callbacks: Any) -> None:
    """Each iteration would replace Thetis's own checks, and so forget their first values."""
    from thetis.callback import MinMaxConservationCallback, ScalarConservationCallback

    def add(own: Any, callback: Any, mode: str) -> None:
        is_check = isinstance(callback, MinMaxConservationCallback | ScalarConservationCallback)
        if not (is_check and type(callbacks[mode].get(callback.name)) is type(callback)):
            own(callback, mode)

    _wrap(callbacks, "add", add)


def guard_automatic_step(thetis: Any, guard: Callable[..., Any]) -> None:
    """Thetis takes it from an L2 projection, which on a graded mesh can even be negative."""
    _wrap(thetis, "set_time_step" if _is_3d(thetis) else "compute_time_step", guard)


def take_over_iteration(thetis: Any, iterate: Callable[..., Any]) -> None:
    """Thetis counts its exports from the start of each iteration, and keeps that to itself."""
    name = "iterate" if _is_3d(thetis) else "create_iterator"
    author = getattr(getattr(thetis, name), "__module__", "")
    if name == "create_iterator" and not author.startswith("thetis."):
        raise TransferError(
            "The solver has a create_iterator of its own, which a remesh cannot "
            "take up again. Move what it adds into a callback."
        )
    setattr(thetis, name, iterate)


def after_callbacks(thetis: Any, action: Callable[[], None]) -> AbstractContextManager[None]:
    """Acts after each step. A callback of ours would count as the user's, and be saved."""
    own = thetis.callbacks.evaluate

    def evaluate(mode: str, *more: Any, **named: Any) -> None:
        own(mode, *more, **named)
        if mode == "timestep":
            action()

    return temporarily(thetis.callbacks, evaluate=evaluate)


def _is_3d(thetis: Any) -> bool:
    return not hasattr(thetis, "create_iterator")


@contextmanager
def at_the_end(thetis: Any) -> Iterator[None]:
    """Only an iteration settles the options and adds the checks. In here, one does no more."""
    silent = {"print_state": lambda *_, **__: None, "export_initial_state": False}
    with (
        temporarily(thetis, simulation_time=np.inf, **silent),
        temporarily(thetis.options, simulation_end_time=1.0, simulation_end_date=None),
    ):
        yield


def exports_loaded_by(load: Callable[..., Any]) -> AbstractContextManager[None]:
    """``load_state`` works on the export's own mesh alone. ``load`` gets Thetis's method first."""
    from thetis.exporter import HDF5Exporter

    own = HDF5Exporter.load
    return temporarily(HDF5Exporter, load=lambda *arguments: load(own, *arguments))


def _one_log() -> AbstractContextManager[None]:
    """Each 3D solver would empty the log, and open it once more beside Thetis's own handler."""
    from thetis import solver as solver3d

    spare = SimpleNamespace(FileHandler=lambda *_, **__: _NO_LOG, Formatter=logging.Formatter)
    return temporarily(solver3d, logging=SimpleNamespace(logging=spare))


@contextmanager
def log_kept() -> Iterator[None]:
    """Thetis starts its log afresh in each process."""
    from thetis import solver as solver3d
    from thetis import solver2d

    start_log = solver2d.set_log_directory

    def continue_log(folder: str, *more: Any, **named: Any) -> None:
        log = Path(folder) / "log"
        earlier = on_root_for_all(COMM_WORLD, lambda: log.read_bytes() if log.is_file() else b"")
        start_log(folder, *more, **named)
        if COMM_WORLD.rank == 0 and earlier and log.is_file():
            now = log.read_bytes()
            log.write_bytes(now if now.startswith(earlier) else earlier + now)

    with (
        temporarily(solver2d, set_log_directory=continue_log),
        temporarily(solver3d, set_log_directory=continue_log),
    ):
        yield


@contextmanager
def without_banners() -> Iterator[None]:
    """Drop what Thetis itself prints, but not what the user's code prints through it."""
    import thetis

    folder, logger = Path(thetis.__file__).parent, logging.getLogger("thetis_output")

    def is_users(record: logging.LogRecord) -> bool:
        return record.levelno > logging.INFO or folder not in Path(record.pathname).parents

    logger.addFilter(is_users)
    try:
        yield
    finally:
        logger.removeFilter(is_users)
