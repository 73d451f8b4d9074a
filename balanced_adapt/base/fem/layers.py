"""An extruded mesh as heights over its plan, and a field on it as a stack of 2D fields.

A *stack* is shaped (..., levels, unknowns): at each level, the coefficients of a field on the plan.
"""

from functools import cached_property
from typing import Any, cast

import numpy as np
from firedrake import ExtrudedMesh, Function, FunctionSpace
from firedrake.mesh import MeshGeometry
from mpi4py import MPI
from numpy.polynomial.legendre import legvander

from ..arrays import kernel
from ..arrays.steps import Values
from ..errors import UnsupportedError
from ..geometry import reference
from ..parallel import extremes, refuse_if
from .cells import Cells
from .extrusion import factors, plan_of
from .fields import coefficients, store
from .spaces import LagrangeSpace, one_component


class Layers:
    """Construction is collective. Layers count from the mesh's first, at the bed or the surface."""

    def __init__(self, mesh: MeshGeometry, plan: MeshGeometry | None = None) -> None:
        self._plan = plan_of(mesh) if plan is None else plan
        self.cells, self.count, self.comm = Cells.of(self._plan), int(mesh.layers) - 1, mesh.comm
        places = Levels(self, mesh.coordinates.function_space())
        x, y, z = places.stack(coefficients(mesh.coordinates))
        lean = 1e-12 * abs(np.array([self.cells.box.low, self.cells.box.high])).max()
        refuse_if(
            self.comm,
            not all((abs(each - each[0]) <= lean).all() for each in (x, y)),
            "The columns of an extruded mesh are not vertical. Let only z differ between layers.",
            UnsupportedError,
        )
        self.heights = places.space.read(z)
        """The z of each interface, as cell values: (layers + 1, 3, cells)."""
        thicknesses = np.diff(self.heights, axis=0)
        self.sign = -1.0 if self.comm.allreduce(thicknesses.sum()) < 0 else 1.0
        """Whether z rises from one layer to the next."""
        self.thicknesses = self.sign * thicknesses
        refuse_if(
            self.comm,
            not (self.thicknesses > 0).all(),
            "A layer's thickness is zero, negative or NaN in places. Give the depth a positive "
            "floor, and keep the layers in order.",
        )
        volumes = self.comm.allreduce(self.cells.integrals(self.thicknesses).sum(axis=-1))
        self.shares = volumes / volumes.sum()
        """Each layer's share of the water."""

    def fewest_heights(self) -> tuple[np.ndarray, np.ndarray]:
        """A matrix, and the `heights` from which it makes all: for σ layers, the two ends."""
        fractions, ends = np.append(0, self.shares.cumsum()), self.heights[[0, -1]]
        blend = np.column_stack([1 - fractions, fractions])
        misfit = abs(np.tensordot(blend, ends, 1) - self.heights) > 1e-13 * abs(ends).sum(axis=0)
        if self.comm.allreduce(bool(misfit.any()), MPI.LOR):
            return np.eye(self.count + 1), self.heights
        return blend, ends

    @cached_property
    def flat_heights(self) -> np.ndarray | None:
        """The z of each interface, if all of them are level."""
        low, high = extremes(self.comm, self.heights, (1, 2))
        return low if (high - low).max() <= 1e-14 * np.abs([low, high]).max() else None


class Levels:
    """One space on an extruded mesh. ``space`` is that of each level, on the plan."""

    def __init__(self, layers: Layers, space: Any) -> None:
        horizontal, vertical = factors(space.ufl_element())
        on_plan = FunctionSpace(layers.cells.mesh(), horizontal)
        self.layers, self.degree = layers, vertical.degree()
        self.space = cast(LagrangeSpace, layers.cells.space(space))
        element = one_component(space)
        points = [x.get_point_dict() for x in element.factors[1].fiat_equivalent.dual_basis()]
        if not self.space.nodal or any(len(each) != 1 for each in points):
            raise UnsupportedError(
                f"The coefficients of {space.ufl_element()} are not values at points. On an "
                "extruded mesh, use the default or the equispaced variant."
            )
        places = np.array([next(iter(each))[0] for each in points])
        self.places = np.sort(places)
        """Where the levels lie in a layer, from 0 to 1."""
        self.stride = self.degree + (vertical.family() != "Lagrange")
        self.count = self.stride * (layers.count - 1) + self.degree + 1

        owned, shape = on_plan.node_set.size, (len(places), on_plan.node_count)
        lowest, rise = np.empty(shape, np.int32), np.empty(shape, np.int32)
        nodes, columns = space.cell_node_map(), on_plan.cell_node_map().values_with_halo
        for level, index in enumerate(np.argsort(places)):
            lowest[level, columns] = nodes.values_with_halo[:, index :: len(places)]
            rise[level, columns] = nodes.offset[index :: len(places)]
        self._lowest, self._rise = lowest[:, :owned], rise[:, :owned]

    def _ids(self) -> np.ndarray:
        layers = np.minimum(np.arange(self.count) // self.stride, self.layers.count - 1)
        within = np.arange(self.count) - layers * self.stride
        return self._lowest[within] + layers[:, None].astype(np.int32) * self._rise[within]

    def stack(self, unknowns: Values) -> Values:
        return kernel.gather(unknowns, self._ids())

    def unstack(self, stack: Values) -> Values:
        ids = self._ids()
        return kernel.scatter_add(stack, ids, ids.size)

    def read(self, function: Function) -> np.ndarray:
        """Cell values at each level."""
        return self.space.read(self.stack(coefficients(function)))

    def write(self, function: Function, values: np.ndarray) -> None:
        store(function, self.unstack(self.space.write(values)))

    @cached_property
    def to_modes(self) -> np.ndarray:
        """Takes levels to the coefficients of Legendre's polynomials in each layer in turn."""
        table, width = np.linalg.inv(legvander(2 * self.places - 1, self.degree)), self.degree + 1
        matrix = np.zeros((self.layers.count, width, self.count))
        for layer, rows in enumerate(matrix):
            rows[:, layer * self.stride :][:, :width] = table
        return reference.snap(matrix.reshape(-1, self.count))

    @property
    def means(self) -> np.ndarray:
        """Takes levels to the mean of each layer."""
        return self.to_modes[:: self.degree + 1]

    @property
    def shares(self) -> np.ndarray:
        """Each level's weight in the mean over a column."""
        return self.layers.shares @ self.means

    def from_modes(self, degree: int) -> np.ndarray:
        """Takes modes of this degree to the nearest levels, in a column of average shape."""
        norms = np.outer(self.layers.shares, 1 / (2 * np.arange(self.degree + 1) + 1))
        weighted = self.to_modes.T * norms.ravel()
        cut = np.kron(np.eye(self.layers.count), np.eye(self.degree + 1, degree + 1))
        return np.linalg.solve(weighted @ self.to_modes, weighted @ cut)

    def weights(self) -> np.ndarray:
        """The integral of each basis function, as a stack."""
        return self.means.T @ self.space.load(self.layers.thicknesses)


def extruded(plan: MeshGeometry, heights: np.ndarray) -> MeshGeometry:
    """The mesh whose interfaces have these `Layers.heights`."""
    mesh = ExtrudedMesh(plan, len(heights) - 1)
    places = Levels(Layers(mesh), mesh.coordinates.function_space())
    coordinates = places.stack(coefficients(mesh.coordinates))
    coordinates[2] = places.space.write(heights)
    store(mesh.coordinates, places.unstack(coordinates))
    return mesh
