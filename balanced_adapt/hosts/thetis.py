"""Thetis: moves the state of one ``FlowSolver2d`` to another."""

from __future__ import annotations

from typing import Any

from firedrake import Constant, as_ufl
from firedrake.mesh import MeshGeometry

from ..errors import TransferError
from ..registry import find_strategy, get_transfer
from ..strategies.quiet import BalancedQuiet

_OPENING = {"elev", "uv", "un", "flux"}
_CLOCK = "simulation_time", "iteration", "i_export"


def transfer_thetis(old: Any, new: Any, transfer_method: str = "balanced", **options: Any) -> None:
    """Give the solver ``new`` the velocity, elevation, tracers and clock of ``old``.

    Set ``new`` up as usual, with its options and boundary conditions, and call this in place of
    ``assign_initial_conditions``. ``f``, ``g``, the depth and the open boundaries come from the
    solvers, and the total depth is used if their equations are nonlinear.
    Any option of `TransferOperator` may be added, or override those.

    >>> import thetis
    >>> def solver_on(mesh):
    ...     bed = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(50)
    ...     solver = thetis.solver2d.FlowSolver2d(mesh, bed)
    ...     solver.options.no_exports = True
    ...     return solver
    >>> old, new = (solver_on(fd.SquareMesh(n, n, 1e3)) for n in (4, 5))
    >>> old.assign_initial_conditions(elev=fd.Constant(0.5))
    >>> ba.transfer_thetis(old, new)
    >>> round(ba.volume(new.fields.elev_2d))
    500000
    """
    from thetis import physical_constants
    from thetis.field_defs import field_metadata
    from thetis.solver2d import FlowSolver2d

    if not (isinstance(old, FlowSolver2d) and isinstance(new, FlowSolver2d)):
        raise TransferError("transfer_thetis moves between 2D solvers. Pass two FlowSolver2d.")
    if "solution_2d" not in old.fields:
        raise TransferError("The old solver has no state yet. Pass the solvers as (old, new).")
    labels = _passengers(old)
    if set(labels) != set(_passengers(new)):
        raise TransferError(
            f"The old solver has the tracers {labels}, and the new one {_passengers(new)}. Add "
            "the same ones to both."
        )

    def solver_on(mesh: MeshGeometry) -> Any:
        return old if mesh is old.mesh2d else new

    def coriolis(mesh: MeshGeometry) -> Any:
        f = solver_on(mesh).options.coriolis_frequency
        return 0.0 if f is None else f

    physics = {
        "f": coriolis,
        "g": float(physical_constants["g_grav"]),
        "depth": lambda mesh: solver_on(mesh).fields.bathymetry_2d,
        "open_boundaries": _open_boundaries(old),
    }
    if issubclass(find_strategy(transfer_method), BalancedQuiet):
        physics["total_depth"] = old.options.use_nonlinear_equations
    operator = get_transfer(transfer_method, **physics | options)
    if not new._initialized:
        if "solution_2d" not in new.fields:
            # Thetis lists tracers in one table for all solvers, and refuses a second entry.
            for label in new.options.tracer:
                field_metadata.pop(label, None)
        new.initialize()
    operator(*([each.fields[name] for name in ("solution_2d", *labels)] for each in (old, new)))

    for name in _CLOCK:
        setattr(new, name, getattr(old, name))
    if new.sediment_model is not None:
        new.sediment_model.update()
    new.timestepper.initialize(new.fields.solution_2d)
    if old.iteration > 0:
        _carry_exports(old, new)


def _carry_exports(old: Any, new: Any) -> None:
    """Thetis restarts its export timer with each solver, so an export that is due is made now."""
    interval = old.options.simulation_export_time
    new.export_initial_state = old.simulation_time > (old.i_export + 1) * interval - 1e-5
    new.i_export += int(new.export_initial_state)
    new.next_export_t = (new.i_export + 1) * interval
    for exporter in new.exporters.values():
        exporter.set_next_export_ix(old.i_export + 1)


def _passengers(solver: Any) -> list[str]:
    sediment = solver.options.sediment_model_options.solve_suspended_sediment
    return [*solver.options.tracer, *["sediment_2d"] * sediment]


def _open_boundaries(solver: Any) -> list[int]:
    """Tags whose conditions let water through. One that sets the flow to zero is a wall."""
    tags = []
    for tag, conditions in solver.bnd_functions["shallow_water"].items():
        flows = [conditions[key] for key in _OPENING & set(conditions)]
        if flows and ("elev" in conditions or not all(map(_is_zero, flows))):
            tags.append(tag)
    return tags


def _is_zero(value: Any) -> bool:
    return not value.values().any() if isinstance(value, Constant) else as_ufl(value) == 0
