"""The mean curvature of fields over any number of states, in the memory of one."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from firedrake import Function

from balanced_adapt.base.arguments.fields import Fields, is_velocity
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.calculus import ratio, to_degree
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.extrusion import is_layered
from balanced_adapt.base.fem.fields import check_finite, is_real, listed, parts
from balanced_adapt.base.fem.layers import Levels
from balanced_adapt.base.geometry.reference import degree_of, mass
from balanced_adapt.base.geometry.tensors import trace

from .curvature import Curvature

_OUT_OF_REACH = 1e-4  # the weight of flow that cannot matter, over the mean


class Tally:
    """Sums over the states that are added to the first. ``counted`` names or numbers its fields."""

    def __init__(self, first: Function | Sequence[Function], counted: Any = None) -> None:
        self._fields = fields = checked_fields(first)
        self.curvature, self.counted = Curvature(fields.cells), counted_among(fields, counted)
        self._count, self._speeds = 0, np.zeros(fields.cells.count)
        self._squares = {i: np.zeros((3, self.curvature.vertices.size)) for i in self.counted}
        # Sums about the first means lose no digits to a large offset, such as salinity's.
        values = horizontal_values(fields)
        total = fields.cells.comm.allreduce
        self._origins = [np.asarray(total(self._own_mean(each))) for each in values]
        self._means: list[Any] = [0.0] * len(fields)
        self._powers = np.zeros(len(fields))
        self._add(values)

    def _own_mean(self, values: np.ndarray) -> np.ndarray:
        """This rank's part of the mean."""
        total = values @ self.curvature.cells.area @ mass(0, degree_of(values.shape[-2]))[0]
        return np.asarray(total / self.curvature.area)

    def add(self, state: Sequence[Function]) -> None:
        self._add(horizontal_values(checked_fields(state), self.curvature.cells))

    def _add(self, values: Sequence[np.ndarray]) -> None:
        cells = self.curvature.cells
        for index, (each, origin) in enumerate(zip(values, self._origins, strict=True)):
            departure = each - origin[..., None, None]
            self._means[index] += self._own_mean(departure)
            self._powers[index] += cells.squares(departure).sum() / self.curvature.area
            if index in self.counted:
                self._squares[index] += self.curvature.squared(each)
        self._speeds += cells.squares(values[0]) / cells.area
        self._count += 1

    def _variances(self) -> np.ndarray:
        """Mean squares about the mean, which no unit's zero affects."""
        total = self.curvature.cells.comm.allreduce
        drifts = [total(each) / self._count for each in self._means]
        variances = (total(self._powers) / self._count - [np.vdot(x, x) for x in drifts]).clip(0)
        levels = np.array([np.vdot(x, x) for x in map(np.add, self._origins, drifts)])
        # The floor keeps a level field's rounding from passing for a shape.
        variances += 1e-12 * levels
        if [each.shape[:1] for each in self._origins[:2]] in ([(2,), ()], [(3,), ()]):
            # In a sea at rest, the velocity is the rounding of the elevation, or the reverse.
            variances[:2] += 1e-22 * (variances + levels)[1::-1]
        if is_velocity(first := self._fields[0]) and not is_layered(first):
            # Layered vectors then are its departures from the mean over depth, and may be slight.
            shears = [is_layered(each) and len(each.ufl_shape) == 1 for each in self._fields]
            variances[shears] += variances[0]
        return np.where(variances > 0, variances, 1.0)

    def relative(
        self, depth: np.ndarray | None = None, reach: np.ndarray | None = None
    ) -> np.ndarray:
        """The sum over the fields of their mean squared Hessians, each over its variance.

        With a depth, |u| Hess(H) / H counts too: a smooth H u makes u as rough as 1 / H. A
        ``reach`` at the vertices weighs the flow, but not the further fields.
        """
        curvature, variances = self.curvature, self._variances()
        flow, rest = np.zeros((2, 3, curvature.vertices.size))
        for index, each in self._squares.items():
            sums = flow if index < 2 else rest
            sums += each / variances[index]
        if depth is not None and min(self.counted) < 2:
            slowing = curvature.smoothed(ratio(self._speeds, to_degree(depth, 0) ** 2))
            flow += slowing * curvature.squared(depth) / variances[0]
        if reach is not None:
            weights, total = curvature.patches * trace(flow), curvature.cells.total
            mean = total(weights * reach) / (total(weights) or 1.0)
            flow *= reach / (mean or 1.0) + _OUT_OF_REACH
        return (flow + rest) / self._count


def checked_fields(given: Function | Sequence[Function]) -> Fields:
    fields = listed(given)
    if not all(isinstance(each, Function) for each in fields) or all(map(is_real, parts(fields))):
        raise TransferError("A Hessian metric needs one or more Functions. Pass [u, eta].")
    fields = Fields([each for each in parts(fields) if not is_real(each)], "metric's")
    check_finite(fields, "The metric's field", "Find where the model blew up.")
    return fields


def horizontal_values(fields: Fields, cells: Cells | None = None) -> list[np.ndarray]:
    """Cell values. Levels count as components, whose squares add up to the mean over depth."""
    cells = cells or fields.cells

    def weighed(field: Function) -> np.ndarray:
        assert fields.layers is not None
        levels = Levels(fields.layers, field.function_space())
        return levels.read(field) * np.sqrt(abs(levels.shares))[:, None, None]

    return [weighed(each) if is_layered(each) else cells.read(each) for each in fields]


def counted_among(fields: Sequence[Function], chosen: Any) -> list[int]:
    """The places of the fields that are chosen by name or by place. None chooses all."""
    if chosen is None:
        return list(range(len(fields)))
    names = [each.name() for each in fields]
    found = [names.index(each) if each in names else each for each in listed(chosen)]
    if not (found and all(isinstance(x, Integral) and 0 <= int(x) < len(names) for x in found)):
        raise TransferError(
            f"fields is {chosen!r}. Give some of the names {names}, or their places from 0."
        )
    return sorted(set(found))
