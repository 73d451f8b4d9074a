"""Thetis's layered ``FlowSolver``."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import compress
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
from firedrake.mesh import MeshGeometry
from pyadjoint import no_annotations

from balanced_adapt.adapt.loop.step_limit import ADVECTION
from balanced_adapt.adapt.objects.members import temporarily
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.fields import coefficients, store
from balanced_adapt.base.fem.layers import Layers
from balanced_adapt.base.parallel import extremes
from balanced_adapt.transfers.operators.layer_remap import LayerRemap
from balanced_adapt.transfers.supermesh.supermesh import Supermesh

from .constants import constants_taped
from .solver import ThetisSolver, gravity, physical_constant

_EXACT = {"ksp_type": "cg", "ksp_rtol": 1e-14, "pc_type": "bjacobi", "sub_pc_type": "icc"}


class Solver3d(ThetisSolver):
    active_fields, forcings, exports_from_each_start = 3, 2, False
    # The solver works these out from its mesh, its options, and the rest of its state.
    _REBUILT = ThetisSolver._REBUILT | {
        *("uv_3d", "elev_domain_2d", "elev_cg_2d", "z_coord_3d", "z_coord_ref_3d", "hcc_metric_3d"),
        *("v_elem_size_2d", "v_elem_size_3d", "h_elem_size_3d", "max_h_diff", "smag_visc_3d"),
        *("uv_dav_2d", "uv_dav_3d", "w_3d", "w_mesh_3d", "coriolis_3d", "wind_stress_3d"),
        *("density_3d", "baroc_head_3d", "int_pg_3d"),
    }

    def __init__(self, thetis: Any) -> None:
        super().__init__(thetis)
        self._thetis_iterate = thetis.iterate

    @property
    def mesh(self) -> MeshGeometry:
        return self.thetis.mesh

    def check_like(self, old: ThetisSolver) -> None:
        super().check_like(old)
        if old.options.timestepper_type != self.options.timestepper_type:
            raise TransferError("The solvers' time steppers differ. Give both the same one.")

    def tracers(self) -> dict[str, bool]:
        solved = self.options.solve_salinity, self.options.solve_temperature
        return dict.fromkeys(compress(("salt_3d", "temp_3d"), solved), False)

    def flow_and_tracers(self) -> tuple[Function, ...]:
        fields, shear = self.fields, self._as_lagrange(self.fields.uv_3d)
        return fields.uv_2d, fields.elev_2d, shear, *(fields[label] for label in self.tracers())

    def set_flow_and_tracers(self, fields: Sequence[Function]) -> None:
        super().set_flow_and_tracers(fields)
        self.follow_surface()
        self._from_lagrange(self.fields.uv_3d, fields[2])

    def restore_tracers(self, old: Solver3d, supermesh: Supermesh, bounded: bool) -> None:
        self.follow_surface()
        remap = LayerRemap(supermesh, *(Layers(x.mesh, x.mesh2d) for x in (old, self)))
        for label in self.tracers():
            pair = old.fields[label], self.fields[label]
            content = remap.content(*pair)
            content.restore_mean(*pair)
            if bounded:
                content.limit(*pair)

    def follow_surface(self) -> None:
        self.thetis.timestepper._update_3d_elevation()
        self.thetis.timestepper._update_moving_mesh()

    def memory(self, all_forcings: bool) -> dict[str, Function]:
        """Leapfrog's earlier step, as a rate of change. So it stays near the present."""
        found = {}
        for name, stepper in self._leapfrogs():
            trend = Function(stepper.solution.function_space())
            trend.assign((stepper.solution - stepper.solution_old) / self.thetis.dt)
            found[f"trend/{name}"] = self._as_lagrange(trend)
        return found

    def restart(self, memory: Mapping[str, Function]) -> None:
        solver, top = self.thetis, self.thetis.timestepper
        top._copy_uv_2d_to_3d()
        top.initialize()
        top._update_all_dependencies(solver.simulation_time, do_stab_params=True)
        if solver.turbulence_model is not None:
            solver.turbulence_model._initialized = True  # or it would start again from calm water
        for name, stepper in self._leapfrogs():
            if (trend := memory.get(f"trend/{name}")) is not None:
                self._from_lagrange(stepper.solution_old, trend)
                stepper.solution_old.assign(stepper.solution - solver.dt * stepper.solution_old)

    @constants_taped()
    def iterate(
        self, update_forcings: Any = None, update_forcings3d: Any = None, export_func: Any = None
    ) -> None:
        self.hooks.begin()
        # With an end date, Thetis would read the clock's seconds as days.
        with temporarily(self.options, simulation_end_date=None):
            self._thetis_iterate(self.hooks.forced(update_forcings), update_forcings3d, export_func)
        self.hooks.stepped()

    def _iterate_as_thetis(self) -> None:
        self._thetis_iterate()

    def settle(self) -> None:
        """This solver never stops within a step."""

    @no_annotations
    def guarded_step(self, estimate: Callable[..., Any]) -> None:
        sizes = self.fields.h_elem_size_2d
        thetis_own = coefficients(sizes).copy()
        self._correct(sizes, 1)
        estimate()
        store(sizes, thetis_own)

    def _gravity_of_waves(self, explicit: Sequence[Any]) -> float:
        """Internal waves are fastest between two equal layers of the extreme densities.

        No flux is upwinded by their speed, so they limit the step only as much as a current does.
        """
        if self.steppers()["swe2d"] in explicit:
            return gravity()
        if "density_3d" not in self.fields:
            return 0.0
        self.thetis.density_solver.solve()
        low, high = extremes(self.comm, coefficients(self.fields.density_3d))
        return gravity() * (high - low) / physical_constant("rho0") / 4 * ADVECTION**2

    def has_automatic_step(self) -> bool:
        return getattr(self.options.timestepper_options, "use_automatic_timestep", False)

    def set_step(self, dt: float) -> None:
        self.thetis.dt_2d = dt
        self.thetis.timestepper.set_dt(dt, dt)

    @contextmanager
    def stepping_ahead(self) -> Iterator[float]:
        try:
            yield 1
        finally:
            for _, stepper in self._leapfrogs():  # for the mesh that has been put back
                assemble(stepper.a, tensor=stepper.mass_matrix)

    def moving_parts(self) -> list[Any]:
        return [self.mesh.coordinates, self.thetis.mesh_updater, self.thetis.turbulence_model]

    def _leapfrogs(self) -> list[tuple[str, Any]]:
        steppers = sorted(self.steppers().items())
        return [(name, each) for name, each in steppers if type(each).__name__ == "LeapFrogAM3"]

    def _is_flux(self, field: Function) -> bool:
        velocities = self.thetis.function_spaces.U
        return self.options.element_family != "dg-dg" and field.function_space() == velocities

    def _as_lagrange(self, field: Function) -> Function:
        """The field itself, or for a velocity in H(div) its horizontal values in a DG space."""
        if not self._is_flux(field):
            return field
        degree = self.options.polynomial_degree
        space = VectorFunctionSpace(
            self.mesh, "DG", degree + 1, vfamily="DG", vdegree=degree, dim=2, variant="equispaced"
        )
        return Function(space, name=field.name()).interpolate(_horizontal(field))

    def _from_lagrange(self, field: Function, values: Function) -> None:
        """Undo `_as_lagrange`. The values may lie on another extrusion of the same base."""
        if not self._is_flux(field):
            store(field, coefficients(values))
            return
        # Times the layer's thickness, such a velocity is a polynomial.
        thickness, transport = self.fields.v_elem_size_3d, self._as_lagrange(field)
        store(transport, coefficients(values))
        transport.interpolate(thickness * transport.copy(deepcopy=True))
        trial, test = (
            _horizontal(each(field.function_space())) for each in (TrialFunction, TestFunction)
        )
        measure = dx(degree=2 * self.options.polynomial_degree + 3)
        problem = thickness * inner(trial, test) * measure == inner(transport, test) * measure
        solve(problem, field, solver_parameters=_EXACT)


def _horizontal(vector: Any) -> Any:
    return as_vector([vector[0], vector[1]])
