"""All that passes from one solver to the next, around the transfer and in an overlap."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

from firedrake import Constant, Function, assemble, dx
from firedrake.mesh import MeshGeometry
from pyadjoint import annotate_tape, stop_annotating

from balanced_adapt.adapt.loop.overlap import UNEQUAL_STEPS
from balanced_adapt.adapt.objects.bindings import Bindings
from balanced_adapt.adapt.objects.changes import with_values
from balanced_adapt.adapt.objects.members import kept, reach
from balanced_adapt.adapt.objects.snapshot import following
from balanced_adapt.base.errors import CannotOverlapError, TransferError, TransferWarning
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.extrusion import is_extruded
from balanced_adapt.base.fem.fields import mesh_of
from balanced_adapt.base.notices import warn
from balanced_adapt.transfers.operators.operator import keeping_ranges
from balanced_adapt.transfers.strategies.galerkin import AlongLayers
from balanced_adapt.transfers.supermesh.supermesh import SAME_OUTLINE, Supermesh
from balanced_adapt.transfers.water.thickness import Columns

from ..fields import ONLY_PROJECTED, any_differ
from .constants import constants_taped
from .run import SETTINGS, Carryover, Run
from .solver import ThetisSolver, gravity
from .turbines import warn_if_recounted

_NOTICEABLE = 1e-3


def physics(
    solver: ThetisSolver, solver_on: Callable[[MeshGeometry], ThetisSolver]
) -> dict[str, Any]:
    """The options of a transfer between solvers like this one."""

    def coriolis(mesh: MeshGeometry) -> Any:
        f = solver_on(mesh).options.coriolis_frequency
        return 0.0 if f is None else f

    def depth(mesh: MeshGeometry) -> Any:
        return solver_on(mesh).water() if wets else solver_on(mesh).fields.bathymetry_2d

    wets, tags = solver.wets, solver.open_boundaries()
    if getattr(solver.options, "tracer_only", False):  # a given flow need not heed any wall
        tags = solver.boundary_tags()
    return {
        "f": coriolis,
        "g": gravity(),
        "depth": depth,
        "open_boundaries": tuple(tags),
        "check_water": False,
        "total_depth": solver.options.use_nonlinear_equations and not wets,
        "active_fields": solver.active_fields,
        "bounded": False,  # the handover bounds the tracers, as it gives them their mass
    }


class Handover:
    """Construct it, transfer the flow and the tracers in any way, and give those to `finish`.

    Until then it is a model that an `Overlap` can step.
    """

    def __init__(
        self, old: Run, carryover: Carryover, new: Run, conserve_volume: bool | None, bounded: bool
    ) -> None:
        if conserve_volume and annotate_tape():
            raise TransferError("conserve_volume=True is not linear. Leave it out of adjoint runs.")
        self.run, self._old_run, self._carryover, self._bounded = new, old, carryover, bounded
        self.bindings = Bindings()  # from before the new solver was built, if that was seen
        self._old, self._new = old.solver, new.solver
        # With wetting the volume is not linear in the elevation, so no transfer keeps it.
        is_due = self._old.wets and not annotate_tape()
        self._conserve_volume = is_due if conserve_volume is None else conserve_volume
        self._is_under_way = False
        self._galerkin = AlongLayers(max_uncovered=1)
        # At once, for setting the new solver up has emptied the lists of exports.
        new.take_settings(self._carried(carryover, of_settings=True))
        self._placeless = set(self._old.other_fields()) - set(self._new.other_fields())
        lacking = sorted(self._placeless - self._old.made_for_export())
        if self._old.moves_its_bed and not self._new.moves_its_bed:
            lacking.append("the bed that Exner's equation has changed")
        if lacking:
            raise TransferError(
                f"The new solver has no place for {', '.join(lacking)}. Give it the old one's "
                "options and added fields before the transfer."
            )
        if "bathymetry_2d" in carryover.fields:
            self._move_bed(old.first_bed)
        has_layers = is_extruded(self._old.mesh)
        if self._old.wets or has_layers:  # the transfer needs the new thickness
            self._moved("elev_2d", self._old.fields.elev_2d, self._new.fields.elev_2d)
        if has_layers:
            self._water()
            self._new.follow_surface()

    @property
    def dt(self) -> float:
        return self._old.thetis.dt

    @property
    def fields(self) -> Sequence[Function]:
        return self._old.flow_and_tracers()

    def _move_bed(self, first_bed: Function | None) -> None:
        """Where it is known, only the change is moved, so that the rest stays sharp."""
        old, new = (each.fields.bathymetry_2d for each in (self._old, self._new))
        if first_bed is None:
            self._moved("bathymetry_2d", old, new)
        else:
            new.assign(self._plus_change(new, first_bed, old))

    def _carried(self, carryover: Carryover, of_settings: bool) -> Carryover:
        """With only the changes of the settings, or only the others, and those on the new mesh."""
        changes = [x for x in carryover.changes if (x.place[0] in SETTINGS) == of_settings]
        changes = [each for each in changes if not self.run.built.shares(each)]

        def moved(each: Any) -> Any:
            return self._moved(each.name(), each) if isinstance(each, Function) else kept(each)

        return replace(carryover, changes=with_values(changes, moved))

    def _moved(self, name: str, field: Function, target: Any = None) -> Function:
        if target is None:
            target = self._new.mesh if is_extruded(mesh_of(field)) else self._new.mesh2d
        try:
            with warnings.catch_warnings(action="ignore", category=TransferWarning):
                # The flow's transfer tells of the coast.
                bounded = self._bounded and field is not self._old.fields.elev_2d
                return keeping_ranges(self._galerkin, bounded)(field, target)
        except TransferError as error:
            raise TransferError(f"{name} cannot be moved. {error}") from error

    @constants_taped()
    def finish(self, fields: Sequence[Function]) -> None:
        """Make the new solver go on from this flow and these tracers."""
        new = self._new
        own = new.memory(all_forcings=False) if self._is_under_way else {}
        memory = {label: each.copy(deepcopy=True) for label, each in own.items()}
        new.set_flow_and_tracers(fields)
        if not annotate_tape():
            self._restore()
        if self._is_under_way:
            new.restart(memory)
            return
        new.restart(self._take_the_rest(self._carryover))
        self._is_under_way = True
        self._warn()

    def _warn(self) -> None:
        if annotate_tape() and self._old.tracers():
            warn(self._new.comm, ONLY_PROJECTED)
        warn_if_recounted(self._old, self._new)
        if limit := self.run.step_limit():
            limit.warn_if_unproven()

    def _take_the_rest(self, carryover: Carryover) -> dict[str, Function]:
        """Gives the carryover's fields on the new mesh."""
        places = {key: each.function_space() for key, each in self._new.other_fields().items()}
        fields = {
            label: self._moved(label, field, places.get(label))
            for label, field in carryover.fields.items()
            if label not in {*self._placeless, "bathymetry_2d"}
        }
        self.run.take_the_rest(replace(self._carried(carryover, of_settings=False), fields=fields))
        self.run.evidence.is_fitted = False
        return fields

    def step_beside(
        self, fields: Sequence[Function], as_new: Callable[[], AbstractContextManager] = nullcontext
    ) -> Sequence[Function]:
        """The new solver takes a step in silence, from these fields, and the old one in earnest.

        Within ``as_new``, the user's code finds the new solver in the present one's place.
        """
        if self._new.thetis.dt != self.dt:
            raise CannotOverlapError(UNEQUAL_STEPS)
        self.bindings.require_open_files(self._new.comm)
        self.finish(fields)
        with self.bindings.as_before():
            shared = _variables(self._old_run)
        # Its own forcing keeps these up to date. Projections of the old ones would jolt the flow.
        own = _variables(self.run) - shared
        roots = self.run.forcing() | {"solver": self._old.fields}
        with as_new(), following(self._new.comm, roots, skipped=own):
            self._new.take_step(self.run.forcings)
        with self.bindings.as_before():
            changes = _real_step(self._old_run)
        self._pass_on(*changes)
        return self._new.flow_and_tracers()

    def _pass_on(self, carryover: Carryover, flow: Sequence[Function], bed: Function) -> None:
        """The carryover of one step, whose callbacks found this flow and this bed."""
        with self.run.counting_from(self.run.mark()):
            self.run.take_settings(self._carried(carryover, of_settings=True))
            self._take_the_rest(carryover)
        if "bathymetry_2d" in carryover.fields:
            self._move_bed(bed)
        now, own = self._old.flow_and_tracers(), self._new.flow_and_tracers()
        if annotate_tape() or any_differ(now, flow):  # a change of zero may have a derivative
            sums = [self._plus_change(*each) for each in zip(own, flow, now, strict=True)]
            self._new.set_flow_and_tracers(sums)

    def _plus_change(self, own: Function, before: Function, after: Function) -> Function:
        change = Function(after.function_space()).assign(after - before)
        moved = self._moved(after.name(), change, own.function_space())
        return moved.assign(own + moved)

    @property
    def _supermesh(self) -> Supermesh:
        old, new = Cells.of(self._old.mesh2d), Cells.of(self._new.mesh2d)
        return self._galerkin._supermeshes.get(old, new)

    @stop_annotating()
    def _water(self) -> Columns:
        """Restores the volume, if that was asked for."""
        water = Columns(self._supermesh, self._old.water(), self._new.water())
        if self._conserve_volume:
            water.restore_volume(self._new.fields.elev_2d, tuple(self._old.open_boundaries()))
        return water

    @stop_annotating()
    def _restore(self) -> None:
        before, after = (each.sum() for each in self._water().volumes())
        if abs(after - before) > _NOTICEABLE * abs(before) and not self._is_under_way:
            self._warn_of_volume(after / before - 1)
        self._new.restore_tracers(self._old, self._supermesh, self._bounded)

    def _warn_of_volume(self, change: float) -> None:
        options = self._new.options
        before, after = (
            assemble(x.fields.bathymetry_2d * dx(x.mesh2d)) for x in (self._old, self._new)
        )
        if max(self._supermesh.mismatch) > SAME_OUTLINE:
            cause, cure = "the coast has moved", "Move it less"
        elif self._new.wets and options.use_automatic_wetting_and_drying_alpha:
            cause = "the automatic alpha of wetting and drying follows the size of the cells"
            cure = "Set a constant wetting_and_drying_alpha"
        elif abs(after - before) > 1e-9 * abs(before):
            cause, cure = "the two beds differ", "Project the bed from one fine source"
        else:
            cause, cure = "the two meshes resolve the shore differently", "Refine the shore"
        if not (self._conserve_volume or self._old.open_boundaries()):
            cure += ", or pass conserve_volume=True"
        warn(
            self._new.comm, f"The water's volume changed by {change:+.2%}, because {cause}. {cure}."
        )


def _variables(run: Run) -> set[int]:
    """The ids of the Functions and Constants that its steps read."""
    found = reach([run.forcing(), run.solver.fields], with_globals=True)
    return {id(each) for _, each, _ in found if isinstance(each, Function | Constant)}


def _real_step(run: Run) -> tuple[Carryover, list[Function], Function]:
    """Gives what is to be passed on. That leaves out the fields that both have worked out."""
    solver = run.solver
    solver.begin_steps()
    mark = run.mark()
    solver.take_step(run.forcings)
    mark.built.accept_fields()
    flow = [each.copy(deepcopy=True) for each in solver.flow_and_tracers()]
    others = solver.other_fields() | {"bathymetry_2d": solver.fields.bathymetry_2d}
    before = {label: each.copy(deepcopy=True) for label, each in others.items()}
    solver.end_step(run.export_func)
    with run.counting_from(mark):
        carryover = run.carryover()
    touched = {label: x for label, x in others.items() if any_differ([x], [before[label]])}
    return replace(carryover, fields=touched), flow, before["bathymetry_2d"]
