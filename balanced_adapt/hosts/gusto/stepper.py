"""One of Gusto's time steppers: its state, and how to step it without its own output."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from firedrake import Constant, Function, FunctionSpace, SpatialCoordinate
from firedrake.mesh import MeshGeometry

from balanced_adapt.adapt.loop.step_limit import ExplicitStep, safe_courant, wave_speeds
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.boundary import Boundary
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.fields import coefficients
from balanced_adapt.base.parallel import differs

from ..fields import check_elements

_COUNTERS = "step", "last_ref_update_time"
_IMPLICIT = {"BackwardEuler", "ThetaMethod", "ImplicitRungeKutta", "TR_BDF2"}


class GustoStepper:
    """The *flow* is the velocity, the elevation and the tracers. The rest are *references*."""

    def __init__(self, gusto: Any, mesh: MeshGeometry, level: float | None = None) -> None:
        """Elevations count from the ``level``, which by default is the mean surface."""
        _check(gusto, mesh)
        self.gusto, self.mesh, equation = gusto, mesh, gusto.equation
        self.is_linear = "LinearShallowWaterEquations" in class_names(equation)
        self.depth, cells = gusto.fields("D"), Cells.of(mesh)
        self._bed = Function(self.depth.function_space())
        if hasattr(gusto.fields, "topography") and not self.is_linear:  # whose forms lack it
            self._bed.assign(gusto.fields("topography"))
        mean = cells.mean(cells.read(self.depth) + cells.read(self._bed))
        self.level = float(np.float32(mean)) if level is None else level
        self.tracers = {each.name: each for each in equation.active_tracers}
        given = set(self._of("prescribed"))
        self._set_up_diagnostics()
        self.for_diagnostics = set(self._of("prescribed")) - given
        """The first states and the profiles that diagnostics compare with."""
        self._given = {name: coefficients(field).copy() for name, field in self._state().items()}
        self._first_time = float(gusto.t)
        gusto.step = getattr(gusto, "step", 1)

    def flow(self) -> tuple[Function, ...]:
        """The elevation is a copy, and the others are the stepper's own."""
        elevation = Function(self.depth.function_space(), name="elevation")
        elevation.assign(self.depth + self._bed - self.level)
        return self.gusto.fields("u"), elevation, *map(self.gusto.fields, self.tracers)

    def depth_at_rest(self) -> Function:
        depth = self.thickness() if self.is_linear else self.level - self._bed
        return Function(self.depth.function_space()).assign(depth)

    def thickness(self) -> Function:
        """The depth that carries the flow."""
        return self.references()["D_ref"] if self.is_linear else self.depth

    def coriolis(self) -> Any:
        """Gusto's field of that name is linear in each cell, and its forms on a sphere are not."""
        parameters, radius = self.gusto.equation.parameters, Cells.of(self.mesh).radius
        if parameters.rotation.name == "sphere":
            return Constant(2 * float(parameters.Omega) / radius) * SpatialCoordinate(self.mesh)[2]
        return getattr(self.gusto.fields, "coriolis", 0.0)

    def set_flow(self, fields: Sequence[Function]) -> None:
        check_elements(own := self.flow(), fields, "stepper")
        for target, source in zip(own, fields, strict=True):
            target.assign(source)
        self.depth.assign(own[1] + self.level - self._bed)

    def references(self) -> dict[str, Function]:
        """The state about which the equations are linearised, and the profiles that set it."""
        equation = self.gusto.equation
        names = [f"{name}_ref" for name in equation.field_names]
        linearised = dict(zip(names, equation.X_ref.subfunctions, strict=True))
        compared = {name: self.gusto.fields(name) for name in sorted(self.for_diagnostics)}
        return linearised | self._of("reference") | compared

    def add_profiles(self, others: dict[str, Function]) -> None:
        """Make room for those that were first set after ``make_stepper`` had returned."""
        for name, field in others.items():
            if name.endswith("_bar") and not hasattr(self.gusto.fields, name):
                space = FunctionSpace(self.mesh, field.ufl_element())
                self.gusto.fields(name, space=space, dump=False, field_type="reference")
            if name.endswith("_bar") and self.mesh.comm.allreduce(int(coefficients(field).any())):
                self.gusto.reference_profiles_initialised = True

    def _state(self) -> dict[str, Function]:
        own = {name: self.gusto.fields(name) for name in self.gusto.equation.field_names}
        return own | self._of("prescribed") | self._numbers() | self.references()

    def _numbers(self) -> dict[str, Function]:
        named = vars(self.gusto.equation.parameters) | {"dt": self.gusto.dt}
        return {name: each for name, each in named.items() if isinstance(each, Function)}

    def _of(self, kind: str) -> dict[str, Function]:
        fields = self.gusto.fields
        return {x: fields(x) for x in fields._field_names if fields.field_type(x) == kind}

    def has_changed(self, name: str) -> bool:
        """Whether a field is not as ``make_stepper`` left it."""
        if name not in self._given:
            return True
        return differs(self.mesh.comm, self._given[name], coefficients(self._state()[name]))

    def check_as_made(self) -> None:
        if float(self.gusto.t) != self._first_time:
            raise TransferError(
                "This run is under way, and starting afresh would lose that. Leave adapt_first out."
            )
        if changed := list(filter(self.has_changed, self._state())):
            raise TransferError(
                f"You have changed {', '.join(changed)}, and starting afresh would lose that. Set "
                "the first state in make_stepper, or leave adapt_first out."
            )

    def check_prescribed(self) -> None:
        prescribed = [name for name in self._of("prescribed") if name not in self.for_diagnostics]
        if changed := list(filter(self.has_changed, prescribed)):
            raise TransferError(
                f"The run has changed the prescribed field {', '.join(changed)}, which a new "
                "stepper would set afresh. Make it an active tracer, or set it in make_stepper."
            )
        if changed := list(filter(self.has_changed, self._numbers())):
            raise TransferError(
                f"You have changed {', '.join(changed)}, which a new stepper would set afresh. "
                "Set it in make_stepper."
            )

    @property
    def clock(self) -> dict[str, Any]:
        return {"t": float(self.gusto.t)} | {key: getattr(self.gusto, key) for key in _COUNTERS}

    def go_on_from(self, clock: dict[str, Any]) -> None:
        """Call this once the references are in place."""
        self.gusto.t.assign(clock["t"])
        for key in _COUNTERS:
            setattr(self.gusto, key, clock[key])
        self.gusto.spinup_begun = self.gusto.spinup_done = False  # the next step works them out
        if hasattr(self.gusto, "linear_solver"):
            self.gusto.linear_solver.update_reference_profiles()
        self.diagnose()

    def open_boundaries(self) -> tuple[int, ...]:
        """Gusto lets water through wherever it is given no wall."""
        walls = {tag for each in self.gusto.equation.bcs["u"] for tag in np.ravel(each.sub_domain)}
        tags = Boundary.of(Cells.of(self.mesh)).tags
        return () if "on_boundary" in walls else tuple(tag for tag in tags if tag not in walls)

    def take_step(self) -> None:
        gusto = self.gusto
        if gusto.last_ref_update_time is None and getattr(gusto, "reference_update_freq", None):
            gusto.last_ref_update_time = float(gusto.t) - float(gusto.dt)
        gusto.x.update()
        gusto.io.log_courant(gusto.fields)
        gusto.timestep()
        gusto.t.assign(float(gusto.t) + float(gusto.dt))
        gusto.step += 1

    def begin(self) -> None:
        """What ``run`` does before its first step, apart from opening files."""
        gusto = self.gusto
        if hasattr(gusto, "reference_update_freq"):
            if gusto.reference_update_freq is None and not gusto.reference_profiles_initialised:
                raise TransferError(
                    "The stepper has no reference profiles. Call set_reference_profiles in "
                    "make_stepper."
                )
            gusto.to_update_ref_profile = True
        if gusto.step == 1:  # so the first state is the present one
            for each in gusto.io.diagnostic_fields:
                if hasattr(each, "init_field_set"):
                    each.init_field_set = False
            self.diagnose()

    def diagnose(self) -> None:
        for each in self.gusto.io.diagnostic_fields:
            each.compute()

    def _set_up_diagnostics(self) -> None:
        gusto = self.gusto
        gusto.io.setup_diagnostics(gusto.fields)
        gusto.io.setup_log_courant(gusto.fields)
        if not isinstance(velocity := gusto.transporting_velocity, str):
            gusto.io.setup_log_courant(gusto.fields, "transporting_velocity", expression=velocity)
        self.diagnose()


def class_names(value: Any) -> list[str]:
    return [each.__name__ for each in type(value).__mro__]


def _check(gusto: Any, mesh: MeshGeometry) -> None:
    if "BaseTimestepper" not in class_names(gusto) or gusto.equation.domain.mesh is not mesh:
        raise TransferError(
            f"make_stepper returned {gusto!r:.80}. Return a new time stepper of Gusto's, on the "
            "mesh that it is given."
        )
    equation, fields = gusto.equation, gusto.fields
    kinds = class_names(equation)
    if "ShallowWaterEquations" not in kinds or "ThermalShallowWaterEquations" in kinds:
        raise TransferError(
            f"GustoModel cannot carry {kinds[0]}. Use ShallowWaterEquations or "
            "LinearShallowWaterEquations."
        )
    if {"PrescribedTransport", "SplitPrescribedTransport"} & set(class_names(gusto)):
        raise TransferError(
            f"GustoModel cannot carry a {type(gusto).__name__}, whose velocity is given. Use a "
            "stepper that solves for it."
        )
    known = {equation.field_name, *equation.field_names}
    others = [x for x in fields._field_names if fields.field_type(x) == "prognostic"]
    if others := [name for name in others if name not in known]:
        raise TransferError(
            f"GustoModel cannot carry {', '.join(others)}. Use a scheme with one time level, and "
            "make any auxiliary field an active tracer."
        )


def _explicit_schemes(gusto: Any) -> list[Any]:
    if hasattr(gusto, "active_transport"):
        schemes = [scheme for _, scheme in gusto.active_transport]
    else:
        schemes = [gusto.scheme] if hasattr(gusto, "scheme") else gusto.dynamics_schemes.values()
    return [x for x in schemes if _IMPLICIT.isdisjoint(class_names(x)) and _longest_step(x)]


def has_explicit_waves(gusto: Any) -> bool:
    is_semi_implicit = hasattr(gusto, "active_transport")
    schemes = _explicit_schemes(gusto)
    return not is_semi_implicit and any("IMEX" not in type(x).__name__ for x in schemes)


def explicit_step(stepper: GustoStepper) -> ExplicitStep | None:
    gusto, cells = stepper.gusto, Cells.of(stepper.mesh)
    schemes, has_waves = _explicit_schemes(gusto), has_explicit_waves(gusto)
    if not schemes or (stepper.is_linear and not (has_waves or stepper.tracers)):
        return None
    degree = cells.space(stepper.depth.function_space()).degree
    is_euler = any("ForwardEuler" in class_names(each) for each in schemes)
    gravity = float(gusto.equation.parameters.g) if has_waves else 0.0
    return ExplicitStep(
        float(gusto.dt) * max(map(_longest_step, schemes)),
        safe_courant(degree, is_euler),
        wave_speeds(cells, gravity, cells.read(stepper.thickness())),
    )


def _longest_step(scheme: Any) -> float:
    """As a share of the stepper's. It is zero if Gusto shortens it without limit."""
    options = getattr(scheme, "subcycling_options", None)
    if options is not None and options.subcycle_by_courant is not None:
        return 1 / options.max_subcycles if options.max_subcycles else 0.0
    return 1 / (getattr(options, "fixed_subcycles", None) or 1)
