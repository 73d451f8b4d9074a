"""The vertical half of a transfer between extruded meshes: from one set of layers to another."""

import numpy as np

from balanced_adapt.base.arrays.steps import Values, reshaped, step
from balanced_adapt.base.fem.calculus import ratio
from balanced_adapt.base.fem.layers import Levels
from balanced_adapt.base.geometry import reference

from .tree import LIBRARIES

_THINNEST = 0.01  # an old layer over the new one


def at_new_heights(
    stack: Values, old: Levels, new: Levels, heights: np.ndarray, projected: bool
) -> Values:
    """`relayered`, for a stack whose values belong at these rising ``heights``, also a stack.

    The columns stand at quadrature points if the stack was ``projected``, and otherwise at its
    nodes. To mix the two would let noise grow.
    """
    space, own = new.space, new.space.write(new.layers.sign * new.layers.heights)
    if not projected:
        return relayered(stack, old, new, (heights, own))
    points = reference.mass_quadrature(space.degree)
    to_points = reference.basis(space.degree, points[0]).T
    from_points = reference.inverse_mass(space.degree) @ to_points.T * points[1]
    count = new.layers.cells.count

    def columns(each: Values) -> Values:
        return reshaped(to_points @ space.read(each), (*each.shape[:-1], len(to_points) * count))

    stack = relayered(columns(stack), old, new, (columns(heights), columns(own)))
    return space.project(from_points @ reshaped(stack, (*stack.shape[:-1], len(to_points), count)))


def relayered(
    stack: Values, old: Levels, new: Levels, heights: tuple[np.ndarray, np.ndarray] | None
) -> Values:
    """A stack at the old levels, over the new plan, as one at the new levels.

    ``heights`` are the interfaces that go with each, rising, shaped (layers + 1, unknowns). None
    says that they are the same.
    """
    if heights is None:
        alike = old.stride == new.stride and np.array_equal(old.places, new.places)
        return stack if alike else new.from_modes(old.degree) @ old.to_modes @ stack
    before, after = _within_reach(*heights), np.ascontiguousarray(heights[1])
    modes = old.to_modes @ stack if old.degree else _with_slopes(stack, before)
    degrees = max(old.degree, 1), new.degree
    rule = np.concatenate(reference.side_quadrature(sum(degrees) // 2 + 1))
    layers, columns = len(before) - 1, before.shape[1]

    def remap(given: np.ndarray, transposed: bool) -> np.ndarray:
        result = np.empty((*given.shape[:-2], layers * (degrees[not transposed] + 1), columns))
        for row in np.ndindex(given.shape[:-2]):
            sizes = transposed, columns, layers, *degrees, len(rule) // 2
            arrays = rule, before, after, np.ascontiguousarray(given[row]), result[row]
            LIBRARIES[2].call("remap", *sizes, *arrays)
        return result

    modes = step(lambda x: remap(x, False), lambda y: remap(y, True), modes)
    return new.from_modes(new.degree) @ modes


def _within_reach(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Where two columns are very unlike, stretch the old one towards the new.

    There a field follows its layer, since it cannot be continued so far.
    """
    shift = old - new
    # The old column and its images must cover the new one.
    ends = np.maximum(2 * shift[0] - shift[-1], shift[0] - 2 * shift[-1]) / (new[-1] - new[0])
    thinning = (-np.diff(shift, axis=0) / np.diff(new, axis=0)).max(axis=0) / (1 - _THINNEST)
    return new + shift / np.maximum(np.maximum(ends, thinning), 1)


def _with_slopes(means: Values, heights: np.ndarray) -> Values:
    """Modes of degree one for layers of one value each, with slopes from their neighbours."""
    identity = np.eye(len(heights) - 1)
    layers = np.arange(len(identity))
    across = identity[np.minimum(layers + 1, layers[-1])] - identity[np.maximum(layers - 1, 0)]
    spans = across @ (heights[1:] + heights[:-1])
    scale = ratio(np.diff(heights, axis=0), spans)
    first, second = (np.kron(identity, each[:, None]) for each in np.eye(2))
    return first @ means + second @ ((across @ means) * scale)
