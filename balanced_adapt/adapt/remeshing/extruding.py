"""Stands the layers of one extruded mesh on another plan."""

import warnings
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from firedrake import Function, VectorFunctionSpace
from firedrake.mesh import MeshGeometry

from balanced_adapt.base.errors import TransferWarning
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.fields import coefficients, components, store
from balanced_adapt.base.fem.layers import Layers, extruded
from balanced_adapt.base.parallel import differs
from balanced_adapt.transfers.strategies.galerkin import Galerkin


class _Origin(NamedTuple):
    first: Function  # the `_shape` of the mesh that the user made
    given: np.ndarray  # the coefficients of the one that was made from it


_origins: WeakKeyDictionary[MeshGeometry, _Origin] = WeakKeyDictionary()


def extruded_like(layers: Layers, plan: MeshGeometry) -> MeshGeometry:
    """The surface, the depth and each layer's share of it are projected, within their ranges.

    So the sea keeps its volume, and level or σ layers stay so. They come from the first mesh, so
    that no remesh wears the bed down. Only what the model has changed comes from the last.
    """
    present, origin = _shape(layers), _origins.get(layers.cells.mesh())
    if origin is None or components(origin.first) != components(present):
        origin = _Origin(present, coefficients(present))
    moved = _projected(origin.first, plan)
    mesh = _extruded(plan, moved, layers.sign)
    _origins[plan] = _Origin(origin.first, coefficients(_shape(Layers(mesh, plan))).copy())
    if not differs(layers.comm, coefficients(present), origin.given):
        return mesh
    change = Function(present.function_space())
    store(change, coefficients(present) - origin.given)
    return _extruded(plan, moved + _projected(change, plan), layers.sign)


def _shape(layers: Layers) -> Function:
    depth = layers.thicknesses.sum(axis=0)
    surface = layers.heights[-1 if layers.sign > 0 else 0]
    shape = Function(VectorFunctionSpace(layers.cells.mesh(), "CG", 1, dim=layers.count + 2))
    layers.cells.write(shape, np.array([surface, depth, *layers.thicknesses / depth]))
    return shape


def _projected(shape: Function, plan: MeshGeometry) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=TransferWarning):
        moved = Galerkin(max_uncovered=1, bounded=True)(shape, plan)  # coasts are told of later
    return Cells.of(plan).read(moved)


def _extruded(plan: MeshGeometry, shape: np.ndarray, sign: float) -> MeshGeometry:
    surface, depth, *shares = shape
    fractions = np.cumsum([0 * depth, *shares], axis=0)
    fractions /= fractions[-1]
    return extruded(plan, surface + sign * depth * (fractions - fractions[-1 if sign > 0 else 0]))
