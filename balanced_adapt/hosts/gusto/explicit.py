"""What a time stepper of Gusto's steps explicitly."""

from __future__ import annotations

from typing import Any

from ...fem.cells import Cells
from ...loop.step_limit import ExplicitStep, safe_courant, wave_speeds
from .stepper import Stepper, class_names

_IMPLICIT = {"BackwardEuler", "ThetaMethod", "ImplicitRungeKutta", "TR_BDF2"}


def explicit_step(stepper: Stepper) -> ExplicitStep | None:
    gusto, cells = stepper.gusto, Cells.of(stepper.mesh)
    is_semi_implicit = hasattr(gusto, "active_transport")
    if is_semi_implicit:
        schemes = [scheme for _, scheme in gusto.active_transport]
    else:
        schemes = [gusto.scheme] if hasattr(gusto, "scheme") else gusto.dynamics_schemes.values()
    schemes = [x for x in schemes if _IMPLICIT.isdisjoint(class_names(x)) and _longest_step(x)]
    has_waves = not is_semi_implicit and any("IMEX" not in type(x).__name__ for x in schemes)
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
