"""A run on one mesh: a solver, and all that has changed in it since it was built."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from firedrake import Function
from mpi4py import MPI
from pyadjoint import no_annotations

from balanced_adapt.adapt.loop.step_limit import Evidence, StepLimit
from balanced_adapt.adapt.objects.changes import STUCK, Built, Change
from balanced_adapt.adapt.objects.members import temporarily
from balanced_adapt.adapt.objects.snapshot import Snapshot, named
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.fields import coefficients, mesh_of, parts
from balanced_adapt.base.fem.variables import put
from balanced_adapt.base.parallel import differs

from . import files, patches
from .clock import Clock, Reading
from .foreign import ForeignFields
from .solver import Hooks, ThetisSolver
from .solver2d import Solver2d
from .solver3d import Solver3d

SETTINGS = "options", "bnd_functions"
_NOT_STATE = {
    *("simulation_end_time", "simulation_end_date"),
    *("interp_functions", "hdf_exporter", "_hdf5_initialized", "_create_new_file"),
}
_CALLBACK_SETTINGS = {
    *("outputdir", "array_dim", "attrs", "var_attrs", "append_to_hdf5", "append_to_log"),
    *("hdf5_dtype", "include_time", "start_time", "end_time"),
}


def solver_classes() -> dict[type, Callable[[Any], ThetisSolver]]:
    from thetis.solver import FlowSolver
    from thetis.solver2d import FlowSolver2d

    return {FlowSolver2d: Solver2d, FlowSolver: Solver3d}


def is_solver(candidate: Any) -> bool:
    return isinstance(candidate, tuple(solver_classes()))


@dataclass
class Carryover:
    """The state of a run beside its flow and tracers."""

    clock: Reading
    changes: list[Change]
    fields: dict[str, Function]  # the solver's further ones, its bed, and its steppers' memory
    files: list[str]  # the callbacks that have written one
    stability: list[Any]  # the arguments of its `Evidence`
    is_stepper_rebuilt: bool = False
    step: float | None = None  # if the user has set another


class Mark(NamedTuple):
    """A run's objects, as they were at some moment."""

    built: Built
    stepper: tuple[Any, float]


class Run:
    def __init__(self, thetis: Any) -> None:
        kind = next(ours for own, ours in solver_classes().items() if isinstance(thetis, own))
        self.solver, self.thetis = kind(thetis), thetis
        self.clock, self.foreign = Clock(self.solver), ForeignFields(self.solver)
        self.arguments: Sequence[Any] = ()  # of iterate, as make_solver returned them
        self.outside: Mapping[int, Any] = {}  # objects that are older than make_solver's call
        self.outer_cells: Mapping[int, Any] = {}  # and such variables, by their ids
        self.is_ours = False  # whether make_solver built it, so that its settings are state too
        self.first_bed: Function | None = None
        self.evidence = Evidence()
        self.built = Built(thetis.comm)
        self._as_made: set[str] = set()  # the callbacks
        self._built_stepper: tuple[Any, float] | None = None
        self._waiting: list[Change] = []  # for callbacks that have yet to be added
        self._files: dict[str, float] = {}  # likewise, with the time at which each should end

    @classmethod
    def of(cls, thetis: Any) -> Run | None:
        return getattr(thetis.callbacks, "run", None)

    def watch_building(self) -> Run:
        """For a solver that Thetis has yet to set up."""
        self.thetis.callbacks.run = self
        patches.keep_lengths_out_of_forms(self.solver.mesh2d)
        patches.guard_automatic_step(self.thetis, self.solver.guarded_step)
        patches.allow_added_fields_again(self.thetis)
        patches.before_set_up(self.thetis, self.foreign.replace_all)
        return self

    def take_over(self) -> None:
        """Once the solver is as its user wants it. What changes from now on is state."""
        thetis = self.thetis
        patches.give_default_name(thetis.mesh2d)
        if not thetis._initialized:
            thetis.initialize()
        if self._built_stepper is None:
            patches.keep_first_checks(thetis.callbacks)
            self.solver.hooks = Hooks(self._begin, self.forced, self.clock.note_step)
            patches.take_over_iteration(thetis, self.solver.iterate)
        self._built_stepper = thetis.timestepper, thetis.dt
        if self.is_ours:
            self.solver.prepare()
            self._as_made = set(self.solver.callbacks())
            self.first_bed = self.solver.fields.bathymetry_2d.copy(deepcopy=True)
        self._adopt()

    def _begin(self) -> None:
        self.solver.prepare()
        self._adopt()
        self.clock.begin()

    def forced(self, update_forcings: Any) -> Any:
        def update(time: float) -> None:
            if update_forcings is not None:
                update_forcings(time)
            self.foreign.refresh()

        return update

    def _roots(self) -> dict[str, Any]:
        roots = self.solver.callbacks()
        model = getattr(self.thetis, "sediment_model", None)
        if model is not None and not type(model).__module__.startswith("thetis."):
            roots["sediment"] = model
        if self.is_ours:
            roots |= self.forcing()
            if len(self.arguments) > self.solver.forcings:
                roots["export_func"] = self.export_func
        return roots

    def forcing(self) -> dict[str, Any]:
        """All that a step reads, apart from the solver's own fields."""
        roots = {name: getattr(self.thetis, name) for name in SETTINGS}
        return roots | dict(zip(self.forcing_names, self.arguments, strict=False))

    @property
    def forcing_names(self) -> list[str]:
        """As the solver's ``iterate`` has them."""
        return ["update_forcings", "update_forcings3d"][: self.solver.forcings]

    @property
    def forcings(self) -> list[Any]:
        return [*self.arguments, None, None][: self.solver.forcings]

    @property
    def export_func(self) -> Any:
        return next(iter(self.arguments[self.solver.forcings :]), None)

    def mark(self) -> Mark:
        mark = Mark(Built(self.solver.comm), (self.thetis.timestepper, self.thetis.dt))
        with self.counting_from(mark):
            self._adopt()
        return mark

    def counting_from(self, mark: Mark) -> AbstractContextManager[None]:
        """Within this, state is read and taken as if the solver had been built at the mark."""
        as_built = {"built": mark.built, "_built_stepper": mark.stepper, "_waiting": []}
        return temporarily(self, is_ours=True, **as_built)

    def check_callbacks(self) -> None:
        callbacks = self.solver.callbacks()
        if added := [each.name for key, each in callbacks.items() if key not in self._as_made]:
            raise TransferError(
                f"The callbacks {added} would end with this mesh. Add them in make_solver."
            )

    def _snapshot(self, root: Any) -> Snapshot:
        thetis, fields = self.thetis, list(self.solver.fields.values())
        members = [each for each in vars(thetis).values() if hasattr(each, "__dict__")]
        meshes = self.solver.mesh2d.coordinates, self.solver.mesh.coordinates
        known = thetis, thetis.bnd_functions, *members, *fields, *meshes
        skipped = {*map(id, known), *map(id, self.solver.callbacks().values()), *self.outer_cells}
        return Snapshot(root, skipped)

    def _adopt(self, only: Sequence[str] | None = None) -> None:
        """Note how each new callback or the like was built, and give it what awaits it."""
        failed = []
        for name, root in self._roots().items():
            if self.built.at((name,)) is not root:
                self.built.roots[name] = self._snapshot(root)
        for name, root in self._roots().items():
            if only is None or name in only:
                changes = [each for each in self._waiting if each.place[0] == name]
                self._waiting = [each for each in self._waiting if each.place[0] != name]
                failed += self.built.apply(changes, partial(_set_up, root, changes))
                if name in self._files:
                    files.continue_file(root, self._files.pop(name), self.solver)
        if names := self.named(each for each in failed if each.sure):
            raise TransferError(
                f"The run has changed {names}, which cannot be carried to a new mesh. Keep "
                "values at nodes in a Function, make forms and solvers in make_solver, and make "
                "what cannot be copied outside it."
            )
        if names := self.named(each for each in failed if not (each.sure or self.is_ours)):
            raise TransferError(
                f"The old solver differs from the new in {names}, which may be state or a setting. "
                "Give the new one the old value, and change any setting after the transfer; or let "
                "ThetisModel drive."
            )

    @no_annotations
    def step_limit(self) -> StepLimit | None:
        step = self.solver.explicit_step()
        return step and StepLimit(step, self.solver.flow_and_tracers(), self.evidence)

    def named(self, changes: Any) -> str:
        """Those of any rank. Collective."""
        return named(self.solver.comm, [each.place for each in changes])

    def carryover(self) -> Carryover:
        """All of the state but the flow and the tracers. Collective."""
        solver, thetis = self.solver, self.thetis
        solver.settle()
        if self._built_stepper is None:
            self.clock.assume_history()
        fields = solver.other_fields() | solver.memory(all_forcings=not self.is_ours)
        bed = solver.fields.bathymetry_2d
        if solver.moves_its_bed or (
            self.first_bed is not None
            and differs(solver.comm, *map(coefficients, (bed, self.first_bed)))
        ):
            fields["bathymetry_2d"] = bed
        stepper, dt = self._built_stepper if self.is_ours and self._built_stepper else (None, None)
        is_rebuilt = stepper is not None and stepper is not thetis.timestepper
        is_set = dt not in (None, thetis.dt) and not (is_rebuilt and solver.has_automatic_step())
        self.step_limit()  # which learns from the present flow
        written = [name for name, each in solver.callbacks().items() if files.has_file(each)]
        return Carryover(
            self.clock.read(),
            [*self._waiting, *self._changes()],
            fields,
            [*self._files, *written],
            [self.evidence.courant, self.evidence.is_fitted],
            is_rebuilt,
            thetis.dt if is_set else None,
        )

    def _changes(self) -> list[Change]:
        roots = self._roots()
        self.built.roots = {k: x for k, x in self.built.roots.items() if x.root is roots.get(k)}
        unseen = {k: self._snapshot(x) for k, x in roots.items() if k not in self.built.roots}
        return [
            each
            for each in self.built.changes(unseen, self._can_move, self.outside)
            if each.place[1:]
            and each.place[1] not in _NOT_STATE | (set() if each.sure else _CALLBACK_SETTINGS)
        ]

    def _can_move(self, value: Function | np.ndarray) -> bool:
        solver = self.solver
        own = parts([solver.mesh2d.coordinates, solver.mesh.coordinates, *solver.fields.values()])
        if isinstance(value, np.ndarray):  # not if it seems to have an entry for each node
            counts = {solver.mesh2d.num_cells(), *(coefficients(each).shape[-1] for each in own)}
            return not (value.ndim and len(value) in counts - {0})
        if len(value.subfunctions) > 1:
            return all(map(self._can_move, value.subfunctions))
        element = value.ufl_element()
        is_lagrange = element.mapping() == "identity" and element.family().endswith(
            ("Lagrange", "TensorProductElement")
        )
        return (
            mesh_of(value) in (solver.mesh2d, solver.mesh)
            and not any(value is each for each in own)
            and (is_lagrange or element == solver.fields.uv_2d.ufl_element())
            and solver.comm.allreduce(np.isfinite(coefficients(value)).all(), MPI.LAND)
        )

    def take_settings(self, carryover: Carryover) -> None:
        """The first half of going on from a carryover on this mesh, which a transfer needs."""
        self.clock.set(carryover.clock)
        self._waiting = [each for each in carryover.changes if each.place[0] in SETTINGS]
        self._adopt(SETTINGS)
        if carryover.is_stepper_rebuilt:
            self.thetis.create_timestepper()
        if carryover.step is not None:
            self.thetis.dt = carryover.step
            self.solver.set_step(carryover.step)
        if self.is_ours:
            self.solver.prepare()

    def take_the_rest(self, carryover: Carryover) -> None:
        """The second half, once the flow, the tracers and the bed are in place. Then restart."""
        for label, field in self.solver.other_fields().items():
            if label in carryover.fields:
                put(field, carryover.fields[label])
        self.evidence = Evidence(*carryover.stability)
        self._waiting = [each for each in carryover.changes if each.place[0] not in SETTINGS]
        self._files = dict.fromkeys(carryover.files, self.thetis.simulation_time)
        self._adopt()


def _set_up(callback: Any, changes: Sequence[Change]) -> None:
    """Thetis's callbacks make their tools for the mesh at their first call, by this convention."""
    was_set_up = any(
        x.value is STUCK or (x.place[1:] == ("_initialized",) and x.value) for x in changes
    )
    is_set_up = getattr(callback, "_initialized", False)
    if was_set_up and not is_set_up and hasattr(callback, "_initialize"):
        callback._initialize()
