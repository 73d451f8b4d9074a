"""Thetis as a model that `adaptive_loop` can drive."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
from firedrake import Function
from firedrake.mesh import MeshGeometry

from balanced_adapt.adapt.loop.step_limit import StepLimit
from balanced_adapt.adapt.objects.bindings import Bindings
from balanced_adapt.adapt.objects.files import OwnFiles
from balanced_adapt.adapt.objects.members import temporarily
from balanced_adapt.base.arguments.parameters import USUAL_OVERLAP, Parameter, positive
from balanced_adapt.base.errors import CannotOverlapError, TransferError
from balanced_adapt.base.fem.fields import mesh_of
from balanced_adapt.base.fem.variables import contents
from balanced_adapt.base.parallel import differs

from ..fields import any_differ, read_run
from . import turbines
from .beds import Beds
from .building import Builder, require_tags
from .forecast import WAYS, forecast, radiating_tags
from .handover import Handover, physics
from .patches import after_callbacks, log_kept, without_banners
from .run import Run
from .saving import file_options, resume, save_run
from .solver import ThetisSolver, explained

_AT_POINTS = re.compile("TimeSeries|VerticalProfile|Transect")  # Thetis's callbacks with an x and y


@dataclass
class _Progress:
    """All of a model's state, so that a copy of the model is the same run."""

    run: Run
    until: float  # the time that has been asked for
    reached: float
    farm_sizes: list[float | None]  # on the first mesh
    first_state: np.ndarray | None = None  # until the run gets under way
    coming: Handover | None = None


class _Resumed(NamedTuple):
    """What `resume` gives in place of the bathymetry."""

    bathymetry: Parameter
    beds: Beds
    files: OwnFiles


class ThetisModel:
    """A Thetis run, as `adaptive_loop` takes it. There is one solver at a time, in ``solver``.

    :param make_solver: takes a mesh and its bathymetry, and returns a ``FlowSolver2d`` or a 3D
        ``FlowSolver``, with its options, boundary conditions, callbacks and initial conditions.
        If its forcing lies on the mesh, it returns ``(solver, update_forcings)``, to which the
        further arguments of the solver's ``iterate`` may be added.
    :param mesh: the first one, in 2D.
    :param bathymetry: in m, as ``depth=`` takes it. It is projected onto each mesh.
    :param update_forcings: a function of the time that serves on every mesh.
    :param conserve_volume: by default each mesh's bed holds the same water, and with wetting the
        level of each closed basin shifts to keep its volume. True always allows that shift. With
        False there is none, and a formula for the bed is only sampled.
    :param bounded: keep tracers, and the run's other scalar fields, within their range.
    :param look_ahead: what runs ahead for a metric: "thetis", or "shallow-water", which is linear
        and far cheaper. "auto" takes that one where the flow allows.

    >>> import thetis
    >>> def make_solver(mesh, bathymetry):
    ...     solver = thetis.solver2d.FlowSolver2d(mesh, bathymetry)
    ...     solver.options.update({"no_exports": True, "timestep": 10.0})
    ...     solver.assign_initial_conditions(elev=fd.SpatialCoordinate(mesh)[0] / 1e4)
    ...     return solver
    >>> start = ba.ThetisModel(make_solver, fd.SquareMesh(4, 4, 1e3), 50)
    >>> [model.time for model in ba.adaptive_loop(start, 2, 30)]
    [30.0, 60.0]
    """

    def __init__(
        self,
        make_solver: Callable[[MeshGeometry, Function], Any],
        mesh: MeshGeometry,
        bathymetry: Parameter,
        *,
        update_forcings: Callable[[float], Any] | None = None,
        conserve_volume: bool | None = None,
        look_ahead: str = "auto",
        bounded: bool = True,
    ) -> None:
        if look_ahead not in WAYS:
            raise TransferError(f"look_ahead is {look_ahead!r}. Give one of {', '.join(WAYS)}.")
        if isinstance(bathymetry, _Resumed):
            bathymetry, beds, files = bathymetry
        else:
            require_tags(mesh)
            beds, files = Beds(bathymetry, conserve_volume is not False), OwnFiles(mesh.comm)
        self._build = Builder(make_solver, beds, files, update_forcings)
        self._conserve_volume, self._look_ahead = conserve_volume, look_ahead
        self._bounded = bounded
        given: dict[str, Any] = {"look_ahead": look_ahead, "bounded": bounded}
        given["update_forcings"] = update_forcings
        given |= {} if conserve_volume is None else {"conserve_volume": conserve_volume}
        self._resume = lambda path: type(self).resume(make_solver, path, bathymetry, **given)
        run = self._build(mesh, is_first=True)
        time = run.thetis.simulation_time
        self._now = _Progress(run, time, time, turbines.sizes_in_farms(run.solver), _state_of(run))

    @property
    def solver(self) -> Any:
        return self._now.run.thetis

    @property
    def time(self) -> float:
        return float(self.solver.simulation_time)

    @property
    def dt(self) -> float | None:
        """None if Thetis chooses it for each mesh."""
        return None if self._now.run.solver.has_automatic_step() else float(self.solver.dt)

    @property
    def has_stepped(self) -> bool:
        return self._now.run.clock.has_begun

    @property
    def overlap(self) -> int:
        return USUAL_OVERLAP if self.dt and self._now.run.solver.has_implicit_waves() else 0

    @property
    def fields(self) -> tuple[Function, ...]:
        """The solver's own velocity, elevation and tracers. In 3D, ``uv_3d`` comes third."""
        return self._now.run.solver.flow_and_tracers()

    @property
    def transfer_options(self) -> dict[str, Any]:
        return physics(self._now.run.solver, self._solver_on)

    @property
    def radiating(self) -> list[int]:
        """The tags of the sides that let waves out."""
        return radiating_tags(self._now.run.solver)

    @property
    def needed_size(self) -> Function | None:
        """The ``max_size`` that keeps its tidal farms resolved, if it has any."""
        return turbines.size_field(self._now.run.solver, self._now.farm_sizes)

    @property
    def step_limit(self) -> StepLimit | None:
        """How small its cells may be, if its step is explicit and fixed."""
        return self._now.run.step_limit()

    @property
    def gauges(self) -> list[tuple[float, ...]]:
        """Where its turbines stand, and where Thetis's own callbacks read the fields."""
        solver = self._now.run.solver
        points: list[tuple[float, ...]] = [*turbines.positions(solver)]
        axes = "xyz"[: solver.mesh2d.geometric_dimension]
        for each in solver.callbacks().values():
            points += [tuple(x[: len(axes)]) for x in getattr(each, "detector_locations", ())]
            kinds = [kind for kind in type(each).__mro__ if kind.__module__ == "thetis.callback"]
            if hasattr(each, "x") and any(_AT_POINTS.match(kind.__name__) for kind in kinds):
                points += zip(*(np.ravel(getattr(each, axis)) for axis in axes), strict=True)
        return points

    def check_can_remesh(self) -> None:
        """Refuse what a new solver is already known to lack."""
        self._now.run.check_callbacks()

    def started_on(self, mesh: MeshGeometry) -> ThetisModel:
        """Begin again on this mesh, with the initial conditions of ``make_solver``."""
        now = self._now
        if now.first_state is None or differs(mesh.comm, now.first_state, _state_of(now.run)):
            raise TransferError(
                "This run is under way, or its fields have changed, and starting afresh would lose "
                "that. Set the first state in make_solver, or leave adapt_first out."
            )
        self.check_can_remesh()
        if changed := now.run.named(now.run.carryover().changes):
            raise TransferError(
                f"Starting afresh would undo your changes to {changed}. Make them in make_solver, "
                "or leave adapt_first out."
            )
        new = self._build(mesh, is_first=True)
        new.evidence.courant = now.run.evidence.courant
        turbines.warn_if_recounted(now.run.solver, new.solver)
        now.run, now.coming = new, None
        now.first_state = _state_of(new)
        return self

    def without_banners(self) -> AbstractContextManager[None]:
        """Within this, Thetis does not describe each solver that is built."""
        return without_banners()

    def advance(self, duration: float) -> None:
        """Take the solver's own steps, with its exports and callbacks.

        The last may overshoot, and the next call is then that much shorter.
        """
        now, end = self._now, self._until() + positive("duration", duration)
        with (
            explained("Thetis"),
            temporarily(self.solver.options, simulation_end_time=end, simulation_end_date=None),
        ):
            self.solver.iterate(*now.run.arguments)
        now.until, now.reached, now.coming = end, self.time, None
        now.first_state = None

    def _until(self) -> float:
        """The user may have stepped the solver too."""
        self._now.run.solver.settle()
        return self._now.until if self.time == self._now.reached else self.time

    def with_fields(self, fields: Sequence[Function]) -> ThetisModel:
        """Go on from these fields. On a new mesh the rest of the state follows them."""
        old, mesh = self._now.run.solver, mesh_of(fields[0])
        if mesh is old.mesh2d:
            if any_differ(self.fields, fields):
                old.set_flow_and_tracers(fields)
                old.restart({})
            return self
        handover = self._handover(mesh)
        self._now.coming = None  # so that a refusal leaves nothing half done
        with explained("The remesh"):
            handover.finish(fields)
        self._now.run = handover.run
        return self

    def step_beside(self, fields: Sequence[Function]) -> Sequence[Function]:
        """Take one step, as a solver on a new mesh does from these fields. Gives what it got."""
        now, until = self._now, self._until() + self.solver.dt
        handover = self._handover(mesh_of(fields[0]))
        as_new = partial(temporarily, now, run=handover.run)
        try:
            with explained("The overlap"):
                stepped = handover.step_beside(fields, as_new)
        except CannotOverlapError:
            raise
        except BaseException:
            now.coming = None  # it may have fallen behind
            raise
        self._build.files.catch_up()
        now.until, now.reached = until, self.time
        return stepped

    def _solver_on(self, mesh: MeshGeometry) -> ThetisSolver:
        """A transfer asks for f and the depth on the new mesh, so that is when its solver comes."""
        return (self._now.run if mesh is self.solver.mesh2d else self._handover(mesh).run).solver

    def _handover(self, mesh: MeshGeometry) -> Handover:
        now = self._now
        if now.coming is None or now.coming.run.solver.mesh2d is not mesh:
            self.check_can_remesh()
            carryover = now.run.carryover()  # first, since make_solver may reset what the two share
            bindings = Bindings(self._build.make_solver)
            new = self._build(mesh, is_first=False)
            new.solver.check_like(now.run.solver)
            with explained("The remesh"):
                now.coming = Handover(now.run, carryover, new, self._conserve_volume, self._bounded)
            now.coming.bindings = bindings
        return now.coming

    def extrude(self, base: MeshGeometry) -> MeshGeometry:
        """The mesh of the 3D solver that comes next, under the present surface."""
        return self._solver_on(base).mesh

    def forecast(self, duration: float) -> Iterator[Sequence[Function]]:
        """Yield the fields at moments to come, and then put everything back."""
        states = forecast(self._now.run, positive("duration", duration), self._look_ahead)
        with explained("Looking ahead"), closing(states):
            yield from states

    def save(self, path: str | PathLike[str], *, crs: str | None = None) -> None:
        """Write a UGRID state file, with all that `resume` needs. Collective."""
        self.write_state(path, crs=crs)

    def write_state(self, path: str | PathLike[str], **keywords: Any) -> None:
        now, beds = self._now, self._build.beds
        water = {"keeps_water": beds.keeps_water, "first": beds.first}
        progress = {"until": self._until(), "farm_sizes": now.farm_sizes, "beds": water}
        save_run(now.run, path, self._build.files, progress, **keywords)

    @property
    def file_options(self) -> dict[str, Any]:
        return file_options(self._now.run)

    @property
    def bed_that_dries(self) -> Function | None:
        return self.solver.fields.bathymetry_2d if self._now.run.solver.wets else None

    def watched(self, watch: Callable[[float], None]) -> AbstractContextManager[None]:
        """Within this, each step ends with a call that gives the time."""
        return after_callbacks(self.solver, lambda: watch(self.time))

    def put_files_back(self) -> None:
        """Those of an earlier run, which setting this model up has emptied."""
        self._build.files.undo_first_set_up()

    def resumed_from(self, path: str | PathLike[str]) -> ThetisModel:
        """As `resume`, with the arguments that this model was given."""
        self.put_files_back()
        resumed = self._resume(path)
        self._now, self._build = resumed._now, resumed._build  # noqa: SLF001
        return self

    @classmethod
    def resume(
        cls,
        make_solver: Callable[[MeshGeometry, Function], Any],
        path: str | PathLike[str],
        bathymetry: Parameter,
        **options: Any,
    ) -> ThetisModel:
        """The model that `save` wrote, from the first arguments with its file for the mesh."""
        state, entries = read_run(path, "Thetis")
        mesh = mesh_of(state.fields[0])
        # A run of a release before 0.4.0 sampled its bed, and shifted no level unasked.
        beds = Beds(bathymetry, **entries.get("beds", {"keeps_water": False}))
        start: Any = _Resumed(bathymetry, beds, OwnFiles(mesh.comm, entries.get("own_files")))
        options.setdefault("conserve_volume", None if beds.keeps_water else False)
        with log_kept():
            model = cls(make_solver, mesh, start, **options)
        with explained("Resuming"):
            resume(model._now.run, state, entries, path)
        sizes = entries.get("farm_sizes", model._now.farm_sizes)
        model._now = _Progress(model._now.run, entries["until"], model.time, sizes)
        return model


def _state_of(run: Run) -> np.ndarray:
    fields = *run.solver.flow_and_tracers(), run.solver.fields.bathymetry_2d
    return np.concatenate([[run.thetis.simulation_time], *map(contents, fields)])
