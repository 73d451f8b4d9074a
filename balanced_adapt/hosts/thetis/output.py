"""Makes a solver go on with another's run: its clock, exports, callbacks and forcings.

Thetis starts all of those afresh with each solver, and most with each call of ``iterate``.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from firedrake import COMM_WORLD, Function

from ...parallel import on_root, on_root_for_all
from .layered import is_3d
from .memory import inherit, last_step, own_functions, plain_attributes
from .solvers import add_field_again, changed, step_over_size

_CLOCK = "simulation_time", "iteration", "i_export"
_ROUNDING = 1e-5  # Thetis's own, in s


def record_of(solver: Any) -> tuple[dict[str, Any], dict[str, Function]]:
    """All that `Sequel` needs of a run: what JSON can hold, and the callbacks' own fields."""
    sequel = getattr(solver.callbacks, "sequel", None)
    record = {name: getattr(solver, name) for name in _CLOCK}
    record["export_origin"] = sequel.origin if sequel and sequel.begun else _export_origin(solver)
    record["step_over_size"] = sequel.step_over_size if sequel else step_over_size(solver)
    record["callbacks"] = dict(sequel.callbacks if sequel else {})
    fields: dict[str, Function] = {}
    for name, callback in _callbacks(solver):
        if sequel and sequel.awaits(name, callback):
            continue
        record["callbacks"][name] = _history(callback)
        fields |= {f"{name}/{k}": v for k, v in own_functions(callback, solver).items()}
    return record, (sequel.unclaimed if sequel else {}) | fields


class Sequel:
    """Takes over one solver's ``create_iterator``, through which ``iterate`` goes too.

    A 3D solver has none, so there it takes over ``iterate``.
    """

    def __init__(self, solver: Any, record: Mapping[str, Any], fields: Mapping[str, Function]):
        self._solver, self._since = solver, record["simulation_time"]
        self.origin, self.callbacks = record["export_origin"], dict(record["callbacks"])
        self.unclaimed = {k: v for k, v in fields.items() if k.startswith("callback/")}
        self._lagging = {key for key in fields if key.startswith("lagging/")}
        self.step_over_size = record["step_over_size"]  # on the first mesh
        self._adopted: dict[str, Any] = {}
        self.begun = self._unforced = record["iteration"] > 0
        for name in _CLOCK:
            setattr(solver, name, record[name])
        earlier = getattr(solver.callbacks, "sequel", None)
        name = "iterate" if is_3d(solver) else "create_iterator"
        self._thetis_own: Any = earlier._thetis_own if earlier else getattr(solver, name)
        setattr(solver, name, getattr(self, name))
        solver.callbacks.sequel, solver.add_new_field = self, partial(add_field_again, solver)
        solver.callbacks.evaluate = self._evaluate
        if self.begun:
            self._continue_exports()
            self._adopt_callbacks()

    def create_iterator(self, update_forcings: Any = None, *more: Any, **named: Any) -> Any:
        solver = self._solver
        self.catch_up(update_forcings)
        changes = self._begin()
        changes["simulation_export_time"] = max(self._due() - solver.simulation_time, _ROUNDING)
        with ExitStack() as first_step:
            # They are read once, before the first step.
            first_step.enter_context(changed(solver.options, **changes))
            for time in self._thetis_own(update_forcings, *more, **named):
                first_step.close()
                self.begun = True
                yield time
        return solver.simulation_time

    def iterate(
        self, update_forcings: Any = None, update_forcings3d: Any = None, export_func: Any = None
    ) -> None:
        self.catch_up(update_forcings, update_forcings3d)
        with changed(self._solver.options, **self._begin()):
            self.begun = True
            self._thetis_own(update_forcings, update_forcings3d, export_func)

    def _begin(self) -> dict[str, Any]:
        """Returns options that must differ as the iteration starts."""
        solver, options = self._solver, self._solver.options
        if self.begun:
            self._continue_exports()
        else:
            self.origin = solver.simulation_time - solver.i_export * options.simulation_export_time
        if None in (options.simulation_initial_date, options.simulation_end_date):
            return {}
        # Thetis would read the clock's seconds as days.
        span = options.simulation_end_date - options.simulation_initial_date
        options.simulation_end_time = span.total_seconds()
        return {"simulation_end_date": None}

    def catch_up(self, *forcings: Any) -> None:
        """A step starts from the forcing that the last one ended with. Make that on this mesh."""
        if self._unforced and any(forcings):
            for update in filter(None, forcings):
                update(self._solver.simulation_time)
            for name, earlier, now in last_step(self._solver):
                if f"lagging/{name}" not in self._lagging:
                    earlier.assign(now)
        self._unforced = False

    def awaits(self, name: str, callback: Any) -> bool:
        """Whether this callback has yet to be given its history."""
        return name in self.callbacks and self._adopted.get(name) is not callback

    def _due(self) -> float:
        solver = self._solver
        return self.origin + (solver.i_export + 1) * solver.options.simulation_export_time

    def _continue_exports(self) -> None:
        solver = self._solver
        solver.export_initial_state, solver.next_export_t = False, self._due()
        for manager in solver.exporters.values():
            for exporter in manager.exporters.values():
                if exporter.next_export_ix <= solver.i_export:
                    exporter.set_next_export_ix(solver.i_export + 1)
                    if hasattr(exporter, "outfile"):
                        on_root(solver.comm, partial(_list_exports, exporter))

    def _evaluate(self, mode: str, index: int | None = None) -> None:
        self._adopt_callbacks()  # some are added only as the iteration starts
        type(self._solver.callbacks).evaluate(self._solver.callbacks, mode, index)

    def _adopt_callbacks(self) -> None:
        for name, callback in _callbacks(self._solver):
            if (earlier := self._adopted.get(name)) is callback:
                continue
            self._adopted[name] = callback
            history = self.callbacks.get(name) if earlier is None else _history(earlier)
            if history is None:
                continue
            keys = [key for key in self.unclaimed if key.startswith(f"{name}/")]
            fields = {key.rpartition("/")[2]: self.unclaimed.pop(key) for key in keys}
            inherit(callback, history["attributes"] | fields)
            if history["written"] and callback.append_to_hdf5:
                until = self._since if earlier is None else float("inf")
                if on_root_for_all(self._solver.comm, partial(_cut, callback, until)):
                    callback.set_write_mode("append")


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
        if (
            COMM_WORLD.rank == 0
            and earlier
            and log.is_file()
            and not (now := log.read_bytes()).startswith(earlier)
        ):
            log.write_bytes(earlier + now)

    with (
        changed(solver2d, set_log_directory=continue_log),
        changed(solver3d, set_log_directory=continue_log),
    ):
        yield


def users_callbacks(solver: Any) -> set[str]:
    """The names of all but the checks that Thetis adds by itself."""
    from thetis.callback import MinMaxConservationCallback, ScalarConservationCallback

    checks = MinMaxConservationCallback, ScalarConservationCallback
    return {each.name for _, each in _callbacks(solver) if not isinstance(each, checks)}


def _export_origin(solver: Any) -> float:
    """The time of export 0. It is zero, unless the run began at some other time."""
    interval, now = solver.options.simulation_export_time, solver.simulation_time
    if 0 <= now + _ROUNDING - solver.i_export * interval < interval + _ROUNDING:
        return 0.0
    return now - solver.iteration * solver.dt


def _callbacks(solver: Any) -> list[tuple[str, Any]]:
    modes = sorted(solver.callbacks.items())
    return [
        (f"callback/{mode}/{name}", each[name]) for mode, each in modes for name in sorted(each)
    ]


def _history(callback: Any) -> dict[str, Any]:
    written = getattr(callback, "_hdf5_initialized", False)
    appends = not getattr(callback, "_create_new_file", True)
    return {"attributes": plain_attributes(callback), "written": written or appends}


def _list_exports(exporter: Any) -> None:
    """Write the .pvd again. Making the exporter emptied it, but left the files that it listed."""
    file, entries = exporter.outfile, []
    collection = Path(file.filename)
    for index in range(exporter.next_export_ix):
        names = [Path(f"{file.vtu_basename}_{index}.{kind}") for kind in ("pvtu", "vtu")]
        if found := [each for each in names if each.is_file()]:
            name = max(found, key=lambda each: each.stat().st_mtime).relative_to(collection.parent)
            entries.append(f'<DataSet timestep="{index}" file="{name}" />\n'.encode())
    draft = collection.with_suffix(".partial")
    draft.write_bytes(file._header + b"".join(entries) + file._footer)
    draft.replace(collection)


def _cut(callback: Any, time: float) -> bool:
    """Drop the records after this time, which a resumed run makes again. False without a file."""
    import h5py

    path = Path(callback.outputdir) / f"diagnostic_{callback.name.replace(' ', '_')}.hdf5"
    if not path.is_file():
        return False
    with h5py.File(path, "a") as file:
        if "time" in file and (late := int((file["time"][:] > time + _ROUNDING).sum())):
            for records in file.values():
                records.resize(len(records) - late, axis=0)
    return True
