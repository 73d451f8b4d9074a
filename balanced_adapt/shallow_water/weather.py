"""How the wind and the air pressure accelerate the water."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from firedrake import Constant, Function
from firedrake.mesh import MeshGeometry
from ufl.core.expr import Expr

from balanced_adapt.base.arguments.parameters import lives_elsewhere, positive
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.calculus import ratio, to_degree
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.fields import check_finite, mesh_of
from balanced_adapt.base.fem.spaces import LAGRANGE
from balanced_adapt.base.parallel import everywhere
from balanced_adapt.transfers.water.bed import depth_values

Forcing: TypeAlias = Callable[[MeshGeometry, Constant], Any]
"""From a mesh and the time to an expression on that mesh, or to numbers."""

_THINNEST = 0.1  # of a cell's mean depth, where a steep bed's projection undershoots


class Weather:
    """That of a `ShallowWater`, on its present mesh."""

    def __init__(self, model: Any) -> None:
        self._model, self._mesh = model, mesh_of(model.fields[0])
        self._cells, self._degree = Cells.of(self._mesh), model.fields[0].ufl_element().degree()
        self._density = positive("density", model.density)
        depth = to_degree(depth_values(self._cells, model.depth, self._degree), self._degree)
        self._depth = np.maximum(depth, _THINNEST * to_degree(depth, 0))

    def acceleration(self, time: float) -> np.ndarray:
        """Cell values, in m/s²."""
        u, eta = self._model.fields[:2]
        force = np.zeros((2, *self._depth.shape))
        if self._model.wind_stress is not None:
            force += ratio(self._values("wind_stress", time, like=u), self._depth)
        if self._model.air_pressure is not None:
            force -= self._cells.gradient(self._values("air_pressure", time, like=eta))
        return force / self._density

    def _values(self, name: str, time: float, like: Function) -> np.ndarray:
        value = self._expression(name, time, like.ufl_shape)
        if not (isinstance(value, Function) and value.ufl_element().family() in LAGRANGE):
            value = Function(like.function_space(), name=name).interpolate(value)
        check_finite([value], f"The weather at {time:g} s", "Give finite values everywhere.")
        return to_degree(self._cells.read(value), like.ufl_element().degree())

    def _expression(self, name: str, time: float, shape: tuple[int, ...]) -> Expr:
        given = getattr(self._model, name)
        if isinstance(given, Expr) or not callable(given):
            raise TransferError(f"{name} is {given!r:.60}. Give a function of a mesh and the time.")
        # With a number for the time, each step would compile a kernel of its own.
        value = everywhere(self._mesh.comm, partial(given, self._mesh, Constant(time)))
        if not isinstance(value, Expr) and np.asarray(value).dtype.kind in "iuf":
            value = Constant(value)
        if getattr(value, "ufl_shape", None) != shape or lives_elsewhere(value, self._mesh):
            raise TransferError(
                f"{name} gave {value!r:.60}. Return a {'vector' if shape else 'scalar'} "
                "expression on the mesh that it is given, or plain numbers."
            )
        return value
