"""Thetis as the solver of one of Goalie's sequences of meshes."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

from firedrake import Function, MeshHierarchy
from firedrake.mesh import MeshGeometry
from pyadjoint import no_annotations

from balanced_adapt.adapt.loop.carrying import default_for
from balanced_adapt.adapt.objects.files import OwnFiles
from balanced_adapt.base.arguments.parameters import Parameter, number, positive
from balanced_adapt.base.errors import TransferError

from ..goalie import GoalieTransferMixin
from .beds import Beds
from .building import Builder, require_tags
from .constants import constants_taped
from .handover import physics
from .run import Run

_FIELD = "solution_2d"
_STEPPERS = "CrankNicolson", "SteadyState"  # Goalie needs one solve in each step


def thetis_sequence(
    make_solver: Callable[[MeshGeometry, Function], Any],
    meshes: Sequence[MeshGeometry],
    bathymetry: Parameter,
    end_time: float | None = None,
    *,
    update_forcings: Callable[[float], Any] | None = None,
    num_timesteps_per_export: int = 1,
    **keywords: Any,
) -> Any:
    """A ``GoalOrientedMeshSeq`` of Goalie's that runs Thetis, with one subinterval for each mesh.

    ``make_solver``, ``bathymetry`` and ``update_forcings`` are as `ThetisModel` takes them. The
    time step, the elements, ``f``, the depth and the open boundaries come from the solver. The one
    field is "solution_2d", and ``sequence.thetis(index)`` is the solver of a subinterval. Other
    keywords are Goalie's, such as ``get_qoi``, ``qoi_type`` and ``transfer_method``.

    :param end_time: in s. A solver whose time stepper is "SteadyState" takes none, and one mesh.

    >>> import goalie, thetis
    >>> def make_solver(mesh, bathymetry):
    ...     solver = thetis.solver2d.FlowSolver2d(mesh, bathymetry)
    ...     solver.options.update({"no_exports": True, "timestep": 10.0})
    ...     solver.assign_initial_conditions(elev=fd.Constant(0.5))
    ...     return solver
    >>> meshes = [fd.SquareMesh(n, n, 1e3) for n in (4, 5)]
    >>> solutions = ba.thetis_sequence(make_solver, meshes, 50, 40.0).solve_forward()
    >>> round(ba.volume(solutions["solution_2d"]["forward"][-1][-1].subfunctions[1]))
    500000
    """
    if not isinstance(meshes, list | tuple) or {type(each) for each in meshes} != {MeshGeometry}:
        raise TransferError(f"meshes is {meshes!r:.60}. Give a list, with one for each interval.")
    for each in meshes:
        require_tags(each)
    beds = Beds(bathymetry, keeps_water=True)
    script = _Script(make_solver, beds, update_forcings, end_time, num_timesteps_per_export)
    return _sequence_class()(script, list(meshes), keywords)


class _Script(NamedTuple):
    make_solver: Any
    beds: Beds
    update_forcings: Any
    end: float | None
    steps_per_export: int
    extra_degree: int = 0

    def partition(self, run: Run, count: int) -> Any:
        import goalie

        is_steady = _is_steady(run)
        element = run.solver.fields.solution_2d.ufl_element()
        field = goalie.Field(_FIELD, finite_element=element, unsteady=not is_steady)
        if is_steady != (self.end is None) or (is_steady and count > 1):
            raise TransferError(
                "A SteadyState solver takes one mesh and no end_time. Give any other an end_time."
            )
        if is_steady:
            return goalie.TimeInstant(field)
        start, dt = run.thetis.simulation_time, float(run.thetis.dt)
        positive("end_time, less the start,", number("end_time", self.end) - start)
        return goalie.TimePartition(self.end, count, dt, field, self.steps_per_export, start)


@cache
def _sequence_class() -> type:
    import goalie

    return type("ThetisSequence", (_Sequence, goalie.GoalOrientedMeshSeq), {})


class _Sequence(GoalieTransferMixin):
    """Each mesh keeps its solver for as long as it is in the sequence."""

    meshes: list[MeshGeometry]
    field_functions: dict[str, Any]
    time_partition: Any
    qoi_type: str
    get_qoi: Any
    J: Any

    def __init__(
        self, script: _Script, meshes: list[MeshGeometry], keywords: dict[str, Any]
    ) -> None:
        self._script, self._keywords, self.meshes = script, keywords, meshes
        files = OwnFiles(meshes[0].comm)
        self._build = Builder(script.make_solver, script.beds, files, script.update_forcings)
        self._build.extra_degree = script.extra_degree
        self._built: dict[MeshGeometry, tuple[Run, Function]] = {}
        first = self._run_on(meshes[0])
        # The depth at rest weighs the transfer, so that it is linear for any equations.
        options = physics(first.solver, lambda mesh: self._run_on(mesh).solver)
        options["depth"] = lambda mesh: self._run_on(mesh).solver.fields.bathymetry_2d
        options |= {"total_depth": False, **(keywords.get("transfer_kwargs") or {})}
        defaults = {
            "get_initial_condition": _Sequence._first_state,
            "get_solver": lambda sequence: sequence._steps,
            "qoi_type": "steady" if _is_steady(first) else "end_time",
            "transfer_method": default_for(first.solver.flow_and_tracers(), options),
        }
        partition = script.partition(first, len(meshes))
        super().__init__(partition, meshes, **defaults | keywords | {"transfer_kwargs": options})

    def thetis(self, index: int) -> Any:
        """The solver of this subinterval."""
        return self._run_on(self.meshes[index]).thetis

    @no_annotations
    def _run_on(self, mesh: MeshGeometry) -> Run:
        if mesh not in self._built:
            self._built = {old: x for old, x in self._built.items() if old in self.meshes}
            run = self._build(mesh, is_first=True)
            _fit_for_goalie(run)
            self._built[mesh] = run, run.solver.fields.solution_2d.copy(deepcopy=True)
        return self._built[mesh][0]

    def _first_state(self) -> dict[str, Function]:
        self._run_on(self.meshes[0])
        _, state = self._built[self.meshes[0]]
        return {_FIELD: state.copy(deepcopy=True)}

    def _steps(self, index: int) -> Iterator[None]:
        run, partition = self._run_on(self.meshes[index]), self.time_partition
        stepper, (start, _) = run.thetis.timestepper, partition.subintervals[index]
        given, dt = self.field_functions[_FIELD], partition.timesteps[index]
        if _is_steady(run):
            self.field_functions[_FIELD] = stepper.solution.assign(given)
        elif run.thetis.dt == dt:
            self.field_functions[_FIELD] = stepper.solution.assign(given[1]), stepper.solution_old
            with constants_taped():  # the first step takes this as its earlier forcing
                run.forced(run.forcings[0])(start)
        else:
            raise TransferError("The meshes have different time steps. Give all of them the same.")
        stepper.initialize(stepper.solution)
        self.read_forms({_FIELD: stepper.F})  # type: ignore[attr-defined]
        qoi = self.get_qoi(index) if self.qoi_type == "time_integrated" else None
        for step in range(partition.num_timesteps_per_subinterval[index]):
            run.solver.take_step(run.forcings, start + step * dt)
            if qoi:
                with constants_taped():
                    self.J += qoi(start + (step + 1) * dt)
            yield

    def get_function_spaces(self, mesh: MeshGeometry) -> dict[str, Any]:
        return {_FIELD: self._run_on(mesh).solver.fields.solution_2d.function_space()}

    def get_enriched_mesh_seq(self, enrichment_method: str = "p", num_enrichments: int = 1) -> Any:
        if enrichment_method not in ("h", "p") or num_enrichments < 1:
            raise TransferError("Enrichment takes the method 'h' or 'p', and a count of 1 or more.")
        script, meshes = self._script, list(self.meshes)
        if enrichment_method == "p":
            script = script._replace(extra_degree=num_enrichments)
        else:
            meshes = [MeshHierarchy(each, num_enrichments)[-1] for each in meshes]
        return type(self)(script, meshes, self._keywords)


def _is_steady(run: Run) -> bool:
    return type(run.thetis.timestepper).__name__ == "SteadyState"


def _fit_for_goalie(run: Run) -> None:
    """Goalie finds the solves on the tape by their tag, and their fields by name."""
    stepper = run.thetis.timestepper
    if type(stepper).__name__ not in _STEPPERS:
        raise TransferError(
            f"In Goalie, Thetis's time stepper cannot be a {type(stepper).__name__}. Use a 2D "
            "solver with CrankNicolson or SteadyState, and no tracers or sediment."
        )
    stepper.solver.ad_block_tag = _FIELD
    stepper.solution.rename(_FIELD)
    if not _is_steady(run):
        stepper.solution_old.rename(f"{_FIELD}_old")
