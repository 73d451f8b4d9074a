"""Thetis as a model that `adaptive_loop` can drive."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Sequence
from os import PathLike
from typing import Any

from firedrake import Function
from firedrake.mesh import MeshGeometry

from ...balance.parameters import Parameter, positive
from ...errors import TransferError
from ...fem.fields import mesh_of
from ...output.state import read_state, write_state
from . import solvers
from .forecast import steps_ahead
from .handover import physics, remainder, take_up
from .output import Sequel, log_kept
from .succession import Succession


class ThetisModel:
    """A Thetis run, as `adaptive_loop` takes it. There is one solver at a time, in ``solver``.

    :param make_solver: takes a mesh and its bathymetry, and returns a ``FlowSolver2d`` or a 3D
        ``FlowSolver``, with its options, boundary conditions, callbacks and initial conditions.
        If its forcing lies on the mesh, it returns ``(solver, update_forcings)``, to which the
        further arguments of the solver's ``iterate`` may be added.
    :param mesh: the first one, in 2D.
    :param bathymetry: in m, as ``depth=`` takes it. A ``Function`` is projected onto each mesh.
    :param update_forcings: a function of the time that serves on every mesh.
    :param conserve_volume: shift the level of each closed basin, so that it keeps its water.

    >>> import thetis
    >>> def make_solver(mesh, bathymetry):
    ...     solver = thetis.solver2d.FlowSolver2d(mesh, bathymetry)
    ...     solver.options.update({"no_exports": True, "timestep": 10.0})
    ...     solver.assign_initial_conditions(elev=fd.SpatialCoordinate(mesh)[0] / 1e4)
    ...     return solver
    >>> start = ba.ThetisModel(make_solver, fd.SquareMesh(4, 4, 1e3), 50)
    >>> [model.time for model in ba.adaptive_loop(start, 2, 30, transfer="balanced-quiet")]
    [30.0, 60.0]
    """

    def __init__(
        self,
        make_solver: Callable[[MeshGeometry, Function], Any],
        mesh: MeshGeometry,
        bathymetry: Parameter,
        *,
        update_forcings: Callable[[float], Any] | None = None,
        conserve_volume: bool = False,
    ) -> None:
        # All of the state is in here, so that a copy of the model is the same run.
        self._run = Succession(make_solver, mesh, bathymetry, update_forcings, conserve_volume)

    @property
    def solver(self) -> Any:
        return self._run.now.solver

    @property
    def time(self) -> float:
        return float(self.solver.simulation_time)

    @property
    def fields(self) -> tuple[Function, ...]:
        """The solver's own velocity, elevation and tracers. In 3D, ``uv_3d`` comes third."""
        return solvers.flow_and_tracers(self.solver)

    @property
    def transfer_options(self) -> dict[str, Any]:
        return physics(self.solver, self._run.solver_on)

    def advance(self, duration: float) -> None:
        """Take the solver's own steps, with its exports and callbacks.

        The last may overshoot, and the next call is then that much shorter.
        """
        run = self._run
        run.until += positive("duration", duration)
        with solvers.changed(
            self.solver.options, simulation_end_time=run.until, simulation_end_date=None
        ):
            self.solver.iterate(run.now.update_forcings, *run.now.further)

    def with_fields(self, fields: Sequence[Function]) -> ThetisModel:
        """Go on from these fields. On a new mesh the rest of the state follows them."""
        self._run.go_on(fields)
        return self

    def extrude(self, base: MeshGeometry) -> MeshGeometry:
        """The mesh of the 3D solver that comes next, under the present surface."""
        return self._run.solver_on(base).mesh

    def forecast(self, duration: float) -> Iterator[Sequence[Function]]:
        """Yield the fields at a few moments to come, and then put everything back."""
        forcings = self._run.now.forcings
        self.solver.callbacks.sequel.catch_up(*forcings)
        for _ in steps_ahead(self.solver, duration, forcings):
            yield self.fields

    def save(self, path: str | PathLike[str], *, crs: str | None = None) -> None:
        """Write a UGRID state file, with all that `resume` needs. Collective."""
        record, others = remainder(self.solver)
        if solvers.moves_its_bed(self.solver):
            others["bathymetry_2d"] = self.solver.fields.bathymetry_2d
        record |= {"until": self._run.until, "tracers": list(solvers.tracers(self.solver))}
        record["for_export"] = sorted(solvers.made_for_export(self.solver))
        copies = [
            Function(field, name=name if name.isidentifier() else f"memory_{index}")
            for index, (name, field) in enumerate(others.items())
        ]
        options = {key: self.transfer_options[key] for key in ("f", "g", "open_boundaries")}
        write_state(
            path,
            [*self.fields, *copies],
            time=self.time,
            depth=self.solver.fields.bathymetry_2d,
            crs=crs,
            attributes={"thetis": json.dumps(record | {"others": list(others)})},
            **options,
        )

    @classmethod
    def resume(
        cls,
        make_solver: Callable[[MeshGeometry, Function], Any],
        path: str | PathLike[str],
        bathymetry: Parameter,
        **options: Any,
    ) -> ThetisModel:
        """The model that `save` wrote, from the first arguments with its file for the mesh."""
        state = read_state(path)
        if "thetis" not in state.attributes:
            raise TransferError(f"{path} holds no Thetis run. Give a file from ThetisModel.save.")
        record = json.loads(state.attributes["thetis"])
        with log_kept():
            model = cls(make_solver, mesh_of(state.fields[0]), bathymetry, **options)
        solver, count = model.solver, len(state.fields) - len(record["others"])
        others = dict(zip(record["others"], state.fields[count:], strict=True))
        Sequel(solver, record, {})  # lists the exports again, even if what follows is refused
        places = {"bathymetry_2d", *solvers.other_fields(solver), *record["for_export"]}
        lacking = [x for x in others if "/" not in x and x not in places]
        if lacking or record["tracers"] != list(solvers.tracers(solver)):
            raise TransferError(
                f"{path} holds {', '.join(record['tracers'] + lacking) or 'no tracers'}, which is "
                "not what make_solver sets up. Resume with the function that began the run."
            )
        solvers.set_flow_and_tracers(solver, state.fields[:count])
        if "bathymetry_2d" in others:
            solver.fields.bathymetry_2d.assign(others["bathymetry_2d"])
        take_up(solver, record, others)
        model._run.until = record["until"]
        return model
