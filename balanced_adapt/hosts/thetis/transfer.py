"""From one solver to the next, in a loop of the user's own."""

from collections.abc import Sequence
from typing import Any

from firedrake import FunctionSpace

from balanced_adapt.adapt.loop.carrying import transfer_of_run
from balanced_adapt.adapt.loop.overlap import Overlap
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.fields import mesh_of

from .handover import Handover, physics
from .run import Run, is_solver
from .solver import explained


def transfer_thetis(
    old: Any, new: Any, transfer_method: str | None = None, *, overlap: int = 0, **options: Any
) -> None:
    """Make the solver ``new`` go on with the run of ``old``: its state, clock and output.

    Set ``new`` up as usual, with its options and boundary conditions, and call this in place of
    ``assign_initial_conditions``. ``f``, ``g``, the depth and the open boundaries come from the
    solvers, and the total depth is used if their equations are nonlinear. The transfer is by
    default "balanced-quiet". Tracers keep their range, and their mass whenever the water keeps its
    volume. With wetting, ``conserve_volume`` is on by default.
    Any option of `TransferOperator` may be added, or override those. The solvers may be 2D or 3D.

    With ``overlap=4``, both solvers take four steps, so that the remesh launches no waves. The
    clock moves on, with the old solver's exports and callbacks. Then also give the arguments of
    ``iterate``: ``update_forcings``, even if it is None, and any ``update_forcings3d`` and
    ``export_func``. A forcing that lies on the mesh is a pair, for the old solver and the new.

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
    both_meshes = Overlap(overlap)
    arguments = _arguments(before, options, is_needed=bool(overlap))
    operator = transfer_of_run(
        transfer_method, before.solver.flow_and_tracers(), settings | options
    )
    with explained("transfer_thetis"):
        carryover = before.carryover()
        after.take_over()
        handover = Handover(before, carryover, after, conserve_volume, bounded)
        own = after.solver.flow_and_tracers()
        spaces = [FunctionSpace(mesh_of(each), each.ufl_element()) for each in own]
        if overlap and before.clock.has_begun:
            _prepare(before, after, arguments)
        else:
            both_meshes = Overlap(0)
        fields, _ = both_meshes.mean(handover, lambda x: operator(x, spaces))
        handover.finish(fields)


def _arguments(run: Run, options: dict[str, Any], is_needed: bool) -> list[tuple[Any, ...]]:
    """Takes those of ``iterate`` out of the options. Gives the old solver's, and the new one's."""
    if is_needed and "update_forcings" not in options:
        raise TransferError(
            "In an overlap both solvers take steps. Pass update_forcings, which may be None."
        )
    given = [options.pop(name, None) for name in (*run.forcing_names, "export_func")]
    pairs = [each if isinstance(each, tuple | list) else (each, each) for each in given]
    if any(len(pair) != 2 or not all(x is None or callable(x) for x in pair) for pair in pairs):
        raise TransferError(
            "Give each forcing as a function of the time, or as a pair: the old one and the new."
        )
    return list(zip(*pairs, strict=True))


def _prepare(before: Run, after: Run, arguments: Sequence[tuple[Any, ...]]) -> None:
    before.take_over()
    for run, own in zip((before, after), arguments, strict=True):
        run.arguments = own
        run.solver.prepare()
    added = after.solver.callbacks()
    if lacking := [x.name for key, x in before.solver.callbacks().items() if key not in added]:
        raise TransferError(
            f"The new solver lacks the callbacks {lacking}. For an overlap, add them before the "
            "transfer."
        )
