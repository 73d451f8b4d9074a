"""One remesh, in a loop of the user's own."""

from __future__ import annotations

from typing import Any

from ...errors import TransferError
from ...loop.carrying import transfer_of_run
from .handover import Handover, physics
from .run import Run, is_solver
from .solver import explained


def transfer_thetis(old: Any, new: Any, transfer_method: str | None = None, **options: Any) -> None:
    """Make the solver ``new`` go on with the run of ``old``: its state, clock and output.

    Set ``new`` up as usual, with its options and boundary conditions, and call this in place of
    ``assign_initial_conditions``. ``f``, ``g``, the depth and the open boundaries come from the
    solvers, and the total depth is used if their equations are nonlinear. The transfer is by
    default "balanced-quiet". Tracers keep their range, and their mass whenever the water keeps its
    volume. With wetting, ``conserve_volume`` is on by default.
    Any option of `TransferOperator` may be added, or override those. The solvers may be 2D or 3D.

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
    if not (is_solver(old) and is_solver(new)):
        raise TransferError(
            "transfer_thetis moves between solvers. Pass two FlowSolver2d, or two FlowSolver."
        )
    if not hasattr(old, "timestepper"):
        raise TransferError("The old solver has no state yet. Pass the solvers as (old, new).")
    before, after = Run.of(old) or Run(old), Run.of(new) or Run(new).watch_building()
    after.solver.check_like(before.solver)
    settings = physics(before.solver, lambda mesh: (before if mesh is old.mesh2d else after).solver)
    settings["check_water"] = "open_boundaries" in options  # which may not be the solver's
    conserve_volume, bounded = options.pop("conserve_volume", None), options.pop("bounded", True)
    fields = before.solver.flow_and_tracers()
    operator = transfer_of_run(transfer_method, fields, settings | options)
    with explained("transfer_thetis"):
        record = before.record()
        after.take_over()
        handover = Handover(before, record, after, conserve_volume, bounded)
        after.solver.receive(before.solver, operator)
        handover.finish()
