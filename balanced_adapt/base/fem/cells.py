"""One Firedrake mesh, as the arrays that transfers work on."""

from __future__ import annotations

import weakref
from functools import cached_property
from typing import Any, cast

import numpy as np
from firedrake import Function, FunctionSpace, TestFunction, assemble, dx
from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyadjoint import stop_annotating
from ufl import MeshSequence
from ufl.core.expr import Expr

from ..arrays import kernel
from ..errors import TransferError, UnsupportedError
from ..geometry import reference
from ..parallel import refuse_if
from .calculus import Geometry, dot
from .extrusion import OTHER_CELLS, factors
from .fields import coefficients, is_on_sphere, store
from .leaving import prepare_to_leave
from .spaces import LagrangeSpace, Space, make_space, tabulate

_in_use: weakref.WeakValueDictionary[int, Cells] = weakref.WeakValueDictionary()


def cell_count(mesh: MeshGeometry) -> int:
    return mesh.comm.allreduce(int(mesh.cell_set.size))


class Cells(Geometry):
    """The owned cells of a mesh, and what is derived from them. It lets the mesh die."""

    def __init__(self, mesh: MeshGeometry) -> None:
        check_kind(mesh)
        kernel.compile_on(mesh.comm)
        prepare_to_leave(mesh.comm)
        self.mesh = weakref.ref(mesh)
        self._coordinates = mesh.coordinates.dat.data_ro.copy()
        refuse_if(
            mesh.comm,
            not np.isfinite(self._coordinates).all(),
            "A mesh has coordinates that are NaN or infinite. Repair the mesh.",
        )
        super().__init__(mesh.comm, _at_lattice(mesh, 1))
        refuse_if(
            self.comm,
            (self.area <= 1e-14 * self.longest_side**2).any(),
            "A mesh has cells of zero area. Remove them, or remesh.",
        )
        self.degree = mesh.coordinates.ufl_element().degree()
        """Above one the cells are curved. Then integrals and H(div) fields heed that."""
        if self.degree > 1:
            self.area = self.weights(0)[0]

    @classmethod
    def of(cls, mesh: MeshGeometry) -> Cells:
        """The ones that are already in use, unless the mesh has moved. Collective."""
        check_kind(mesh)
        cells, places = _in_use.get(id(mesh)), mesh.coordinates.dat.data_ro
        current = cells and cells.mesh() is mesh and np.array_equal(places, cells._coordinates)
        # Ranks collect garbage at different moments, so they must agree on what is still here.
        if not mesh.comm.allreduce(bool(current), MPI.LAND) or cells is None:
            PETSc.garbage_cleanup(mesh.comm)
            cells = _in_use[id(mesh)] = cls(mesh)
        return cells

    def space(self, space: Any) -> Space:
        """For a space on a mesh that is extruded from this one, that of each level."""
        if getattr(space, "boundary_set", None):
            raise UnsupportedError(
                "Restricted function spaces cannot be transferred. Interpolate into the "
                "unrestricted space first."
            )
        if space.extruded:
            space = FunctionSpace(self.mesh(), factors(space.ufl_element())[0])
        return self.derived(space.ufl_element(), lambda: make_space(space, self.borrowed()))

    def require_plane(self, user: str, remedy: str) -> None:
        if self.radius:
            raise TransferError(f"{user} works in the plane, and a mesh is on a sphere. {remedy}")

    @property
    def facing(self) -> int:
        """1 or -1 if the cells were oriented outwards or inwards, or else 0. Collective."""
        given = self._given_senses()
        return 0 if given is None else int(np.sign(self.total(given * self.determinant)))

    def _given_senses(self) -> np.ndarray | None:
        """The `senses` that ``init_cell_orientations`` has set, if it has been called."""
        mesh: Any = self.mesh()
        if (flipped := vars(mesh).get("_cell_orientations")) is None:
            return None
        return 1.0 - 2 * flipped.dat.data_ro[flipped.cell_node_map().values[:, 0]]

    @property
    def senses(self) -> np.ndarray:
        return super().senses if (given := self._given_senses()) is None else given

    def stretch(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.degree == 1:
            return super().stretch(places)
        nodes = np.ascontiguousarray(_at_lattice(self.mesh(), self.degree).T)
        table = reference.basis(self.degree - 1, places).T @ reference.derivative(self.degree)
        jacobian = table @ (nodes - nodes[:, :1])[:, None]
        normals = np.cross(jacobian[:, 0], jacobian[:, 1], axis=0)
        return jacobian, np.sqrt(dot(normals, normals))

    def weights(self, degree: int) -> np.ndarray:
        if self.degree == 1:
            return super().weights(degree)
        return self.derived(("weights", degree), lambda: loads(self, 1, degree))

    def integrals(self, values: np.ndarray) -> np.ndarray:
        if self.degree == 1:
            return super().integrals(values)
        return (self.weights(reference.degree_of(values.shape[-2])) * values).sum(axis=-2)

    def borrowed(self) -> Cells:
        """A handle for what is stored here: a cycle would keep large arrays past their use."""
        return weakref.proxy(self)

    def continuous(self, degree: int) -> LagrangeSpace:
        """The continuous scalar space whose unknowns are values on the lattice."""
        variant = {"variant": "equispaced"} if degree > 2 else {}
        return self.derived(
            ("continuous", degree),
            lambda: cast(
                LagrangeSpace, self.space(FunctionSpace(self.mesh(), "CG", degree, **variant))
            ),
        )

    def read(self, function: Function, space: Any = None) -> np.ndarray:
        """The cell values of a function on this mesh."""
        space = function.function_space() if space is None else space
        return self.space(space).read(coefficients(function))

    def write(self, function: Function, values: np.ndarray) -> None:
        """Set a function to cell values that lie in its space."""
        store(function, self.space(function.function_space()).write(values))

    @cached_property
    def periods(self) -> np.ndarray:
        mesh: Any = self.mesh()
        if self.radius or mesh.coordinates.ufl_element().family() == "Lagrange":
            return np.zeros(self.dimension)
        vertices, positions = self.continuous(1).numbering, self.corners.T
        jumps = abs(vertices.gather(vertices.pick(positions)) - positions)
        periods = jumps.max(axis=(1, 2), initial=0.0)
        self.comm.Allreduce(MPI.IN_PLACE, periods, MPI.MAX)
        rounding = 1e-9 * (self.box.high - self.box.low)
        periods = np.where(periods > rounding, periods, 0.0)
        # One seam that runs aslant also jumps by all or nothing, but never along one axis alone.
        whole = np.minimum(jumps.T, abs(jumps.T - periods)) <= 2 * rounding
        alone = (jumps > rounding[:, None, None]).sum(axis=0) == 1
        aslant = periods.all() and not self.comm.allreduce(int(alone.any()))
        refuse_if(
            self.comm,
            aslant or not whole.all(),
            "The periods of a mesh do not run along x and y. Turn the mesh so that they do.",
            UnsupportedError,
        )
        return periods


def _at_lattice(mesh: MeshGeometry, degree: int) -> np.ndarray:
    """The coordinates, shaped (cells, nodes, dimension)."""
    space = mesh.coordinates.function_space()
    nodes = mesh.coordinates.dat.data_ro_with_halos.take(space.cell_node_map().values, axis=0)
    table = tabulate(space, reference.lattice(degree))
    return nodes if np.array_equal(table, np.eye(3)) else table @ nodes


def check_kind(mesh: MeshGeometry) -> None:
    if isinstance(mesh, MeshSequence):
        raise TransferError(
            "The mesh() of a mixed space is a sequence of meshes, one for each part. Pass "
            "W.mesh().unique(), or as the target of a transfer the space W itself."
        )
    if mesh.extruded:
        raise TransferError(
            "A mesh is extruded, and this needs a 2D one. Pass its base mesh, or fields on that."
        )
    if mesh.topological_dimension != 2:
        raise UnsupportedError(
            f"A mesh is {mesh.topological_dimension}D, with {mesh.ufl_cell().cellname} cells. Use "
            f"a 2D mesh of triangles, or for a 3D ocean an ExtrudedMesh of one. {OTHER_CELLS}"
        )
    if mesh.ufl_cell().cellname != "triangle":
        raise UnsupportedError(
            f"A mesh has quadrilateral cells. Split them into triangles. {OTHER_CELLS}"
        )
    if mesh.coordinates.ufl_element().degree() > (3 if is_on_sphere(mesh) else 1):
        raise UnsupportedError(
            "A mesh has curved cells. Use one whose coordinates are of degree 1, or on a sphere of "
            "degree 3 at most."
        )
    if np.iscomplexobj(mesh.coordinates.dat.data_ro):
        raise UnsupportedError("Firedrake runs in complex mode. Use a build with real scalars.")


def loads(cells: Cells, f: Any, degree: int) -> np.ndarray:
    """The integrals of f times each basis function, by the quadrature that a model's form gets."""
    space = FunctionSpace(cells.mesh(), "DG", degree, variant="equispaced")
    with stop_annotating():
        return cells.read(assemble(f * TestFunction(space) * dx), space)


def weighted_means(cells: Cells, f: Expr, degree: int) -> np.ndarray:
    """The mean of f times each basis function, over the reference triangle."""
    if cells.degree == 1:
        return loads(cells, f, degree) / cells.area
    inverse = reference.inverse_mass(degree)
    values = (inverse @ loads(cells, f, degree)) / (inverse @ cells.weights(degree))
    return reference.mass(degree, degree) @ values
