"""Data that lies on another mesh than the solver's, among its options and boundary conditions."""

from typing import Any

from firedrake import Function, FunctionSpace
from ufl import replace
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from balanced_adapt.adapt.objects.members import put_member, reach, source_of, variables_in
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.extrusion import is_extruded, plan_of
from balanced_adapt.base.fem.fields import coefficients, mesh_of
from balanced_adapt.base.fem.variables import is_uniform, put
from balanced_adapt.base.parallel import differs
from balanced_adapt.transfers.operators.operator import keeping_ranges
from balanced_adapt.transfers.strategies.galerkin import AlongLayers
from balanced_adapt.transfers.water.bed import Bed

from .solver import ThetisSolver


class ForeignFields:
    """Puts a projection in the place of each, and keeps that up to date with its source."""

    def __init__(self, solver: ThetisSolver) -> None:
        self._solver = solver
        self._projections: dict[int, tuple[str, Function, Any]] = {}

    def replace_all(self) -> None:
        solver = self._solver
        roots = {"options": solver.options, "bnd_functions": solver.thetis.bnd_functions}
        for path, holder, held in list(reach(roots)):
            if not isinstance(holder, Expr):
                for key, member in (held or {}).items():
                    name = ".".join(map(str, (*path, key)))
                    if (local := self.local(name, member)) is not member:
                        put_member(holder, key, local)

    def local(self, name: str, value: Any) -> Any:
        """The value itself, unless it lies on another mesh."""
        if not isinstance(value, Expr) or not self._is_foreign(value):
            return value
        fields = [x for x in variables_in(value) if isinstance(x, Function) and self._is_foreign(x)]
        local = replace(value, {each: self._projection(name, each) for each in fields})
        if self._is_foreign(local):
            raise TransferError(
                f"{name} uses the coordinates of another mesh. Write it with those of the mesh "
                "that make_solver is given, or interpolate it into a Function first."
            )
        return local

    def _is_foreign(self, value: Expr) -> bool:
        meshes = (mesh for domain in extract_domains(value) for mesh in domain.meshes)
        return any(plan_of(each) is not self._solver.mesh2d for each in meshes)

    def _projection(self, name: str, field: Function) -> Function:
        source = source_of(field)  # options may be shared with an earlier solver
        if id(source) not in self._projections:
            result = self._project(name, source)
            result.source = source
            self._projections[id(source)] = name, result, coefficients(source).copy()
        return self._projections[id(source)][1]

    def _project(self, name: str, source: Function) -> Function:
        mesh = self._solver.mesh if is_extruded(mesh_of(source)) else self._solver.mesh2d
        result = Function(FunctionSpace(mesh, source.ufl_element()), name=source.name())
        try:
            if is_uniform(source):
                put(result, source)
            elif source.ufl_shape or is_extruded(mesh):
                keeping_ranges(AlongLayers())(source, result)
            else:
                result.interpolate(Bed.of(source, f"values of {name}")(mesh))
        except TransferError as error:
            raise TransferError(
                f"{name} lies on another mesh, and cannot be moved. {error}"
            ) from None
        return result

    def refresh(self) -> None:
        for key, (name, result, seen) in self._projections.items():
            if differs(self._solver.comm, seen, now := coefficients(result.source)):
                put(result, self._project(name, result.source))
                self._projections[key] = name, result, now.copy()
