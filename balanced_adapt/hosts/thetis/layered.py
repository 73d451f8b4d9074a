"""What Thetis's 3D ``FlowSolver`` holds, beside what it shares with the 2D one."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from firedrake import (
    Function,
    TestFunction,
    TrialFunction,
    VectorFunctionSpace,
    as_vector,
    assemble,
    dx,
    inner,
    solve,
)

from ...fem.fields import coefficients, store

# The solver works these out from its mesh, its options, and the rest of its state.
REBUILT = {
    *("elev_domain_2d", "elev_cg_2d", "z_coord_3d", "z_coord_ref_3d", "hcc_metric_3d"),
    *("v_elem_size_2d", "v_elem_size_3d", "h_elem_size_3d", "max_h_diff", "smag_visc_3d"),
    *("uv_dav_2d", "uv_dav_3d", "w_3d", "w_mesh_3d", "coriolis_3d", "wind_stress_3d"),
    *("density_3d", "baroc_head_3d", "int_pg_3d"),
}
_EXACT = {"ksp_type": "cg", "ksp_rtol": 1e-14, "pc_type": "bjacobi", "sub_pc_type": "icc"}


def is_3d(solver: Any) -> bool:
    return hasattr(solver, "bathymetry_cg_2d")


def follow_surface(solver: Any) -> None:
    """Move the mesh to the elevation, if it moves at all."""
    solver.timestepper._update_3d_elevation()
    solver.timestepper._update_moving_mesh()


def as_lagrange(solver: Any, field: Function) -> Function:
    """The field itself, or for a velocity in H(div) its horizontal values in a DG space."""
    if not _is_flux(solver, field):
        return field
    degree = solver.options.polynomial_degree
    space = VectorFunctionSpace(
        solver.mesh, "DG", degree + 1, vfamily="DG", vdegree=degree, dim=2, variant="equispaced"
    )
    return Function(space, name=field.name()).interpolate(_horizontal(field))


def from_lagrange(solver: Any, field: Function, values: Function) -> None:
    """Undo `as_lagrange`. The values may lie on another extrusion of the same base."""
    if not _is_flux(solver, field):
        store(field, coefficients(values))
        return
    # Times the layer's thickness, such a velocity is a polynomial.
    thickness, transport = solver.fields.v_elem_size_3d, as_lagrange(solver, field)
    store(transport, coefficients(values))
    transport.interpolate(thickness * transport.copy(deepcopy=True))
    trial, test = (
        _horizontal(each(field.function_space())) for each in (TrialFunction, TestFunction)
    )
    measure = dx(degree=2 * solver.options.polynomial_degree + 3)
    problem = thickness * inner(trial, test) * measure == inner(transport, test) * measure
    solve(problem, field, solver_parameters=_EXACT)


def trends(solver: Any) -> dict[str, Function]:
    """Leapfrog's earlier step, as a rate of change. So it stays near the present on any mesh."""
    found = {}
    for name, stepper in _leapfrogs(solver):
        trend = Function(stepper.solution.function_space())
        trend.assign((stepper.solution - stepper.solution_old) / solver.dt)
        found[f"trend/{name}"] = as_lagrange(solver, trend)
    return found


def rebuild(solver: Any, memory: Mapping[str, Function]) -> None:
    """Work out all the rest, for a solver that has its state and whose mesh has followed."""
    top = solver.timestepper
    top._copy_uv_2d_to_3d()
    top.initialize()
    top._update_all_dependencies(solver.simulation_time, do_stab_params=True)
    if solver.turbulence_model is not None:
        solver.turbulence_model._initialized = True  # or it would start again from calm water
    for name, stepper in _leapfrogs(solver):
        if (trend := memory.get(f"trend/{name}")) is not None:
            from_lagrange(solver, stepper.solution_old, trend)
            stepper.solution_old.assign(stepper.solution - solver.dt * stepper.solution_old)


def mesh_put_back(solver: Any) -> None:
    """Bring up to date what was made for the mesh as it stood before."""
    for _, stepper in _leapfrogs(solver):
        assemble(stepper.a, tensor=stepper.mass_matrix)


def _leapfrogs(solver: Any) -> Iterator[tuple[str, Any]]:
    for name, stepper in sorted(solver.timestepper.timesteppers.items()):
        if type(stepper).__name__ == "LeapFrogAM3":
            yield name, stepper


def _is_flux(solver: Any, field: Function) -> bool:
    spaces = solver.function_spaces
    return solver.options.element_family != "dg-dg" and field.function_space() == spaces.U


def _horizontal(vector: Any) -> Any:
    return as_vector([vector[0], vector[1]])
