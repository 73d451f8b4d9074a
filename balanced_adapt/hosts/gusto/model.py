"""Gusto as a model that `adaptive_loop` can drive."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

from firedrake import Constant, Function
from firedrake.mesh import MeshGeometry
from pyadjoint import annotate_tape

from balanced_adapt.adapt.loop.overlap import UNEQUAL_STEPS
from balanced_adapt.adapt.loop.step_limit import Evidence, StepLimit
from balanced_adapt.adapt.loop.stopwatch import timed
from balanced_adapt.adapt.objects.bindings import Bindings
from balanced_adapt.adapt.objects.members import temporarily
from balanced_adapt.adapt.objects.snapshot import following, put_back
from balanced_adapt.base.arguments.parameters import USUAL_OVERLAP, positive
from balanced_adapt.base.errors import CannotOverlapError, TransferError
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.fields import coefficients, mesh_of, store
from balanced_adapt.base.notices import warn
from balanced_adapt.files.runs.state import write_state
from balanced_adapt.shallow_water.pace import paced
from balanced_adapt.transfers.strategies.galerkin import ForCoefficients
from balanced_adapt.transfers.water.thickness import Columns

from ..fields import ONLY_PROJECTED, any_differ, read_run
from .output import OwnOutput, require_writable
from .stepper import GustoStepper, explicit_step, has_explicit_waves


@dataclass
class _Progress:
    """All of a model's state, so that a copy of the model is the same run."""

    stepper: GustoStepper
    until: float  # the time that has been asked for
    evidence: Evidence
    coming: _Handover | None = None
    output: OwnOutput = field(default_factory=OwnOutput)
    watch: Callable[[float], None] | None = None


class GustoModel:
    """A run of Gusto's shallow water, as `adaptive_loop` takes it, on the sphere or the plane.

    A remesh keeps the clock, the mass, the tracers and the reference profiles. Of Gusto's own
    output, the point data and the diagnostics are written. The loop's ``output`` replaces the rest.

    :param make_stepper: takes a mesh, and returns a time stepper that is ready to run, with its
        initial conditions and reference profiles. The present one is ``stepper``.
    :param mesh: the first one.

    >>> import gusto
    >>> def make_stepper(mesh):
    ...     domain = gusto.Domain(mesh, 600.0, "BDM", 1)
    ...     parameters = gusto.ShallowWaterParameters(mesh, H=1000.0)
    ...     equation = gusto.LinearShallowWaterEquations(domain, parameters)
    ...     io = gusto.IO(domain, gusto.OutputParameters(dirname="unused", log_courant=False))
    ...     stepper = gusto.Timestepper(equation, gusto.TrapeziumRule(domain), io, [])
    ...     stepper.fields("D").interpolate(1000 + fd.SpatialCoordinate(mesh)[2] / 6e6)
    ...     stepper.set_reference_profiles([("D", fd.Function(domain.spaces("DG")).assign(1000))])
    ...     return stepper
    >>> start = ba.GustoModel(make_stepper, fd.IcosahedralSphereMesh(6e6, 2))
    >>> [model.time for model in ba.adaptive_loop(start, 2, 600)]
    [600.0, 1200.0]
    """

    def __init__(self, make_stepper: Callable[[MeshGeometry], Any], mesh: MeshGeometry) -> None:
        self._make_stepper = make_stepper
        first = self._built(mesh)
        self._now = _Progress(first, float(first.gusto.t), Evidence())

    @timed("building solvers")
    def _built(self, mesh: MeshGeometry, level: float | None = None) -> GustoStepper:
        return GustoStepper(self._make_stepper(mesh), mesh, level)

    @property
    def stepper(self) -> Any:
        return self._now.stepper.gusto

    @property
    def time(self) -> float:
        return float(self.stepper.t)

    @property
    def dt(self) -> float:
        return float(self.stepper.dt)

    @property
    def has_stepped(self) -> bool:
        return self.stepper.step > 1

    @property
    def overlap(self) -> int:
        """A few explicit steps are too short for a wave to cancel in."""
        return 0 if has_explicit_waves(self.stepper) else USUAL_OVERLAP

    @property
    def fields(self) -> tuple[Function, ...]:
        """The velocity, ``D + topography`` less its first mean, and the active tracers."""
        return self._now.stepper.flow()

    @property
    def transfer_options(self) -> dict[str, Any]:
        return {
            "f": lambda mesh: self._stepper_on(mesh).coriolis(),
            "g": float(self.stepper.equation.parameters.g),
            "depth": lambda mesh: self._stepper_on(mesh).depth_at_rest(),
            "open_boundaries": self._now.stepper.open_boundaries(),
            "total_depth": not self._now.stepper.is_linear,
            "check_water": False,
            "bounded": False,  # `with_fields` bounds the tracers, as it gives them their mass
        }

    @property
    def step_limit(self) -> StepLimit | None:
        """How small its cells may be, if anything in its step is explicit."""
        step = explicit_step(self._now.stepper)
        return step and StepLimit(step, self.fields, self._now.evidence)

    def _go_on_with(self, stepper: GustoStepper) -> None:
        limit = self.step_limit  # which learns from the present flow
        courant = limit.evidence.courant if limit else 0.0
        self._now.stepper, self._now.evidence = stepper, Evidence(courant)
        self._now.coming = None
        if limit := self.step_limit:
            limit.warn_if_unproven()

    def _stepper_on(self, mesh: MeshGeometry) -> GustoStepper:
        """A transfer asks for f and the depth on the new mesh, and so brings its stepper."""
        present = self._now.stepper
        return present if mesh is present.mesh else self._handover(mesh).new

    def _handover(self, mesh: MeshGeometry) -> _Handover:
        now = self._now
        if now.coming is None or now.coming.new.mesh is not mesh:
            self.check_can_remesh()
            bindings = Bindings(self._make_stepper)
            now.coming = _Handover(now.stepper, self._built(mesh, now.stepper.level), bindings)
        return now.coming

    def advance(self, duration: float) -> None:
        """Take the stepper's own steps. Over several calls they add up to within half of one."""
        now = self._now
        now.until, now.coming = self._until() + positive("duration", duration), None
        now.stepper.begin()
        while self.time < now.until - self.dt / 2:
            self._take_step()
        now.stepper.diagnose()

    def _take_step(self) -> None:
        now = self._now
        now.output.begin(now.stepper)
        now.stepper.take_step()
        now.output.stepped(now.stepper)
        if now.watch:
            now.watch(self.time)

    def watched(self, watch: Callable[..., None]) -> AbstractContextManager[None]:
        """Within this, each step ends with a call that gives the time and the cell values."""
        cells = Cells.of(self._now.stepper.mesh)

        def with_values(time: float) -> None:
            watch(time, list(map(cells.read, self.fields[:2])))

        return temporarily(self._now, watch=with_values)

    def allow_replacing_files(self) -> None:
        """Those of Gusto's own output, for a run that overwrites an earlier one or starts again."""
        self._now.output.may_replace = True

    def check_own_output(self) -> None:
        """Refuse what the script asks of Gusto's output, if that assumes one mesh."""
        require_writable(self.stepper.io.output)

    def _until(self) -> float:
        """The user may have stepped it too."""
        return self._now.until if abs(self._now.until - self.time) <= self.dt / 2 else self.time

    def step_beside(self, fields: Sequence[Function]) -> Sequence[Function]:
        """Take one step, as a stepper on a new mesh does from these fields. Gives what it got."""
        now, until = self._now, self._until() + self.dt
        handover = self._handover(mesh_of(fields[0]))
        old, new = handover.old, handover.new
        if float(new.gusto.dt) != self.dt:
            raise CannotOverlapError(UNEQUAL_STEPS)
        handover.bindings.require_open_files(old.mesh.comm)
        handover.carry(fields)
        with following(old.mesh.comm, {"stepper": old.gusto}):
            new.begin()
            new.take_step()
        with handover.bindings.as_before():
            old.begin()
            self._take_step()
        now.until = until
        return new.flow()

    def with_fields(self, fields: Sequence[Function]) -> GustoModel:
        """Go on from these fields. On a new mesh the rest of the state follows them."""
        old, mesh = self._now.stepper, mesh_of(fields[0])
        if mesh is not old.mesh:
            handover = self._handover(mesh)
            handover.carry(fields)
            self._go_on_with(handover.new)
        elif any_differ(old.flow(), fields):
            old.set_flow(fields)
        return self

    def check_can_remesh(self) -> None:
        """Refuse what a new stepper is already known to lack."""
        self._now.stepper.check_prescribed()

    def started_on(self, mesh: MeshGeometry) -> GustoModel:
        """Begin again on this mesh, with the initial conditions of ``make_stepper``."""
        self._now.stepper.check_as_made()
        self._go_on_with(self._built(mesh))
        return self

    def forecast(self, duration: float) -> Iterator[Sequence[Function]]:
        """Yield the fields at moments to come, and then put everything back."""
        stepper = self._now.stepper
        state, clock = [self.stepper.x.np1(self.stepper.equation.field_name)], stepper.clock

        def take(done: float, stride: float, count: int) -> None:
            for _ in range(count):
                stepper.take_step()

        steps = max(round(positive("duration", duration) / self.dt), 1)
        try:
            with put_back(stepper.mesh.comm, {"stepper": stepper.gusto}):
                stepper.begin()
                for _ in paced(steps, state, take, longest=1):
                    yield stepper.flow()
        finally:
            stepper.go_on_from(clock)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a UGRID state file, with all that `resume` needs. Collective."""
        self.write_state(path)

    def write_state(self, path: str | PathLike[str], **keywords: Any) -> None:
        stepper, options = self._now.stepper, self.transfer_options
        stepper.check_prescribed()
        rest = {"D": stepper.depth} | stepper.references()
        entries = {"clock": stepper.clock, "until": self._now.until, "rest": list(rest)}
        entries["level"] = stepper.level
        entries["stability"] = self._now.evidence.courant, self._now.evidence.is_fitted
        write_state(
            path,
            [*self.fields, *(Function(each, name=name) for name, each in rest.items())],
            time=self.time,
            attributes={**keywords.pop("attributes", {}), "gusto": json.dumps(entries)},
            labels=dict.fromkeys(rest) | {"D": {"long_name": "total depth", "units": "m"}},
            **keywords,
            **{key: options[key] for key in ("f", "g", "depth", "open_boundaries")},
        )

    def resumed_from(self, path: str | PathLike[str]) -> GustoModel:
        """As `resume`, with the function that this model was given."""
        self._now = self.resume(self._make_stepper, path)._now  # noqa: SLF001
        return self

    @classmethod
    def resume(
        cls, make_stepper: Callable[[MeshGeometry], Any], path: str | PathLike[str]
    ) -> GustoModel:
        """The model that `save` wrote."""
        state, entries = read_run(path, "Gusto")
        model = cls(make_stepper, state.mesh)
        stepper, count = model._now.stepper, len(entries["rest"])
        saved = dict(zip(entries["rest"], state.fields[-count:], strict=True))
        stepper.add_profiles(saved)
        rest = {"D": stepper.depth} | stepper.references()
        _check_same(saved | dict.fromkeys(stepper.for_diagnostics), rest)
        stepper.level = entries["level"]
        stepper.set_flow(state.fields[:-count])
        for name, each in saved.items():
            store(rest[name], coefficients(each))
        stepper.go_on_from(entries["clock"])
        model._now.until, model._now.output.is_resumed = entries["until"], True
        model._now.evidence = Evidence(*entries.get("stability", ()))
        return model


def _check_same(old: dict[str, Any], new: dict[str, Function]) -> None:
    if odd := sorted(set(old) ^ set(new)):
        raise TransferError(
            f"Of the old stepper and the new, only one has {', '.join(odd)}. Let make_stepper set "
            "up the same tracers and reference profiles on every mesh."
        )


class _Handover:
    """All that passes from one stepper to the next. ``bindings`` are from before that was built."""

    def __init__(self, old: GustoStepper, new: GustoStepper, bindings: Bindings) -> None:
        self.old, self.new, self.bindings = old, new, bindings
        self._galerkin = ForCoefficients(max_uncovered=1)
        new.add_profiles(before := old.references())
        after = new.references()
        _check_same(before, after)
        for name in filter(old.has_changed, before):  # the rest are sharper as the new one has them
            self._galerkin(before[name], after[name])

    def carry(self, fields: Sequence[Function]) -> None:
        self.new.set_flow(fields)
        if not annotate_tape():
            self._restore_masses()
        elif self.old.tracers:
            warn(self.new.mesh.comm, ONLY_PROJECTED)
        self.new.go_on_from(self.old.clock)

    def _restore_masses(self) -> None:
        old, new = self.old, self.new
        supermesh = self._galerkin._supermeshes.get(Cells.of(old.mesh), Cells.of(new.mesh))
        Columns(supermesh, old.depth, new.depth).restore_volume(new.depth, old.open_boundaries())
        # A tracer that is carried by another comes after that one.
        for tracer in sorted(old.tracers.values(), key=lambda each: bool(each.density_name)):
            columns = Columns(supermesh, _carrier(old, tracer), _carrier(new, tracer))
            is_content = tracer.transport_eqn.name == "conservative"
            restore = columns.restore_content if is_content else columns.restore_tracer
            restore(old.gusto.fields(tracer.name), new.gusto.fields(tracer.name), bounded=True)


def _carrier(stepper: GustoStepper, tracer: Any) -> Any:
    """What the tracer is multiplied by, in the mass that Gusto conserves."""
    if tracer.density_name and tracer.transport_eqn.name == "tracer_conservative":
        return stepper.gusto.fields(tracer.density_name)
    stays = tracer.transport_eqn.name == "no_transport"
    return (
        Constant(1.0) if stays and tracer.variable_type.name == "density" else stepper.thickness()
    )
