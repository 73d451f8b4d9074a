"""Lets a move that was written for one 2D field serve each level of a stack."""

from collections.abc import Callable

import numpy as np

from balanced_adapt.base.arguments.moving_field import MovingField
from balanced_adapt.base.arrays.steps import Later, Values, apart, step, together

from ..supermesh.supermesh import Projector
from .linear import projected


def scalar_by_level(field: MovingField, move: Callable[[Values], Later]) -> Later:
    """Each level goes without its mean, whose rounding would pass for a pressure gradient."""
    old, new = field.old.numbering, field.new.numbering
    count = int(old.starts[-1])

    def totals(unknowns: np.ndarray, size: int) -> np.ndarray:
        return np.repeat(old.comm.allreduce(unknowns.sum(axis=-1, keepdims=True)), size, -1) / count

    def mean(size: int) -> Values:
        return step(lambda x: totals(x, size), lambda y: totals(y, old.size), field.unknowns)

    rest = field._replace(unknowns=field.unknowns - mean(old.size))
    return _by_level(rest, lambda p: Later(field.new.write, move(p))) + mean(new.size)


def flow_by_level(project: Projector, field: MovingField, move: Callable[[Values], Later]) -> Later:
    """``move`` is for the horizontal part of a velocity. A vertical component is projected."""
    if not field.levels or field.unknowns.shape[0] == 2:
        return _by_level(field, lambda flow: Later(field.new.project, move(flow)))
    u, v, w = apart(field.unknowns)
    horizontal = flow_by_level(project, field._replace(unknowns=together([u, v])), move)
    vertical = projected(project, field._replace(unknowns=w))
    return Later(lambda uv, w: together([*apart(uv), w]), horizontal, vertical)


def _by_level(field: MovingField, move: Callable[[Values], Later]) -> Later:
    """``move`` takes cell values, and gives coefficients."""
    if not field.levels:
        return move(field.read())
    levels = [move(field.old.read(each)) for each in apart(field.unknowns, -2)]
    return Later(lambda *moved: together(moved, -2), *levels)


def mean_apart(
    u: MovingField,
) -> tuple[MovingField, MovingField, Callable[[Values, Values], Values]]:
    """A velocity's horizontal mean over depth, the rest, and the way to add them up again."""
    assert u.levels
    shares, embedding = u.levels[0].shares, np.eye(u.unknowns.shape[0], 2)
    mean = embedding.T @ apart(shares[None] @ u.unknowns, -2)[0]

    def at_every_level(mean: Values) -> Values:
        return together([embedding @ mean] * len(shares), -2)

    shear = u._replace(unknowns=u.unknowns - at_every_level(mean))
    return u._replace(unknowns=mean, levels=None), shear, lambda a, b: at_every_level(a) + b
