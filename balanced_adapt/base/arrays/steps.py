"""Adjoints for free: code built from linear steps can be run backwards.

A strategy is written once, forwards, on arrays. Given `Traced` arrays instead, each step notes
its own transpose, and `transpose` plays those notes in reverse.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

Values = Any
"""A NumPy array, or a `Traced` one."""

_Single = Callable[[np.ndarray], np.ndarray]
_Multiple = Callable[[list[np.ndarray]], list[np.ndarray]]


class Traced:
    """An array that records the linear steps applied to it."""

    __array_ufunc__ = None  # makes NumPy defer to the operators below

    def __init__(self, value: np.ndarray, tape: list[Any]) -> None:
        self.value, self.tape, self.shape = value, tape, value.shape

    def __add__(self, other: Traced) -> Traced:
        return steps(lambda x: [x[0] + x[1]], lambda y: [y[0], y[0]], [self, other])[0]

    def __sub__(self, other: Traced) -> Traced:
        return self + -other

    def __neg__(self) -> Traced:
        return -1.0 * self

    def __mul__(self, factor: float | np.ndarray) -> Traced:
        assert np.broadcast_shapes(self.shape, np.shape(factor)) == self.shape
        return step(lambda x: factor * x, lambda y: factor * y, self)

    __rmul__ = __mul__

    def __rmatmul__(self, matrix: np.ndarray) -> Traced:
        return step(lambda x: matrix @ x, lambda y: matrix.T @ y, self)


def plain(values: Values) -> np.ndarray:
    """The numbers alone, for choices that do not alter the linear map."""
    return values.value if isinstance(values, Traced) else values


def steps(forward: _Multiple, backward: _Multiple, inputs: Sequence[Values]) -> list[Values]:
    """Apply a linear map of several arrays, whose transpose is ``backward``."""
    results = forward([plain(x) for x in inputs])
    if not isinstance(inputs[0], Traced):
        return results
    outputs = [Traced(result, inputs[0].tape) for result in results]
    inputs[0].tape.append((backward, tuple(inputs), tuple(outputs)))
    return outputs


def step(forward: _Single, backward: _Single, values: Values) -> Values:
    """Apply a linear map of one array, whose transpose is ``backward``."""
    return steps(lambda x: [forward(x[0])], lambda y: [backward(y[0])], [values])[0]


def reshaped(values: Values, shape: tuple[int, ...]) -> Values:
    before = values.shape
    return step(lambda x: x.reshape(shape), lambda y: y.reshape(before), values)


def einsum(subscripts: str, table: np.ndarray, values: Values) -> Values:
    """NumPy's, where each index of the values is also one of the table or of the result."""
    own, given, result = subscripts.replace("->", ",").split(",")
    return step(
        lambda x: np.einsum(subscripts, table, x),
        lambda y: np.einsum(f"{own},{result}->{given}", table, y),
        values,
    )


def apart(values: Values, axis: int = 0) -> list[Values]:
    """The slices along one axis."""
    return steps(
        lambda x: list(np.moveaxis(x[0], axis, 0)), lambda y: [np.stack(y, axis)], [values]
    )


def together(slices: Sequence[Values], axis: int = 0) -> Values:
    """Undo `apart`."""
    stacks = steps(lambda x: [np.stack(x, axis)], lambda y: [*np.moveaxis(y[0], axis, 0)], slices)
    return stacks[0]


def transpose(
    function: Callable[[list[Values]], list[Values]],
    shapes: Sequence[tuple[int, ...]],
    seeds: Sequence[np.ndarray],
) -> list[np.ndarray]:
    """Apply to ``seeds`` the transpose of a linear function of arrays of these shapes."""
    tape: list[Any] = []
    arguments = [Traced(np.zeros(shape), tape) for shape in shapes]
    sums: dict[Traced, np.ndarray] = {}

    def add(keys: Sequence[Traced], terms: Sequence[np.ndarray]) -> None:
        for key, term in zip(keys, terms, strict=True):
            sums[key] = sums[key] + term if key in sums else term

    def take(keys: Sequence[Traced]) -> list[np.ndarray]:
        return [sums.pop(key) if key in sums else np.zeros(key.shape) for key in keys]

    add(function(arguments), seeds)
    while tape:
        backward, inputs, outputs = tape.pop()
        add(inputs, backward(take(outputs)))
    return take(arguments)


class Later:
    """Stands for ``function(*arguments)``. It can be added, scaled, or be an argument in turn."""

    __array_ufunc__ = None  # makes NumPy defer to the operators below

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._call: list[Any] = [function, *arguments]

    def result(self) -> Any:
        if self._call:
            function, *arguments = map(now, self._call)
            self._call.clear()  # fields are large, so each goes as soon as it has served
            self._result = function(*arguments)
        return self._result

    def __add__(self, other: Any) -> Later:
        return Later(operator.add, self, other)

    def __sub__(self, other: Any) -> Later:
        return Later(operator.sub, self, other)

    def __mul__(self, factor: Any) -> Later:
        return Later(operator.mul, self, factor)

    __rmul__ = __mul__


def now(value: Any) -> Any:
    return value.result() if isinstance(value, Later) else value
