"""From a Function to the rows that a state file holds, and back."""

from typing import Any

import numpy as np
from firedrake import FiniteElement, Function, FunctionSpace, TensorElement, VectorElement
from firedrake.mesh import MeshGeometry
from ufl import interval

from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.extrusion import factors, is_extruded, is_layered, product
from balanced_adapt.base.fem.fields import coefficients, components, mesh_of, store
from balanced_adapt.base.fem.layers import Layers, Levels
from balanced_adapt.base.fem.meshes import agreed
from balanced_adapt.base.fem.spaces import FluxSpace
from balanced_adapt.base.geometry import reference
from balanced_adapt.base.pieces.listing import Listing, Sources

from .ugrid import SavedField


def saved_field(
    cells: Cells, listing: Listing, function: Function, layers: Layers | None = None
) -> SavedField:
    """Collective. On an extruded mesh, each level adds a set of components."""
    space, element = cells.space(function.function_space()), function.ufl_element()
    shape = () if isinstance(space, FluxSpace) else function.ufl_shape
    if int(np.prod(shape)) != components(function):
        raise TransferError(f"'{function.name()}' is a symmetric tensor. Save it as a full one.")
    element, vertical = factors(element) if is_extruded(mesh_of(function)) else (element, None)
    unknowns = for_viewers = coefficients(function)
    if layers and is_layered(function):
        levels = Levels(layers, function.function_space())
        unknowns = levels.stack(unknowns)
        for_viewers = levels.means @ unknowns
    exact, values = _flat(space.to_exact(unknowns)), _flat(space.read(for_viewers))
    corners = reference.basis(space.degree, reference.lattice(1)).T @ values
    means = (reference.mass(0, space.degree) @ values).T
    return SavedField(
        function.name(),
        _description(element) | {"shape": shape},
        space.nodes,
        listing.in_cells(exact.T, space.nodes),
        listing.at_vertices(agreed(cells, corners)),
        listing.in_cells(means, reference.lattice(0))[:, 0],
        vertical and _description(vertical),
    )


def restored_field(
    cells: Cells, sources: Sources, field: SavedField, extruded: MeshGeometry | None
) -> Function:
    """Collective."""
    mesh: Any = cells.mesh()
    element, shape = _element(field.element, mesh.ufl_cell()), field.element["shape"]
    if len(shape) == 1:
        element = VectorElement(element, dim=shape[0])
    elif shape:
        element = TensorElement(element, shape=shape)
    if field.vertical:
        element, mesh = product(element, _element(field.vertical, interval)), extruded
    function = Function(FunctionSpace(mesh, element), name=field.name)
    space, shape = cells.space(function.function_space()), function.ufl_shape
    values = sources.cell_values(field.values, field.nodes, space.nodes)
    levels = Levels(Layers(mesh), function.function_space()) if is_layered(function) else None
    shape = (levels.count, *shape) if levels else shape
    if field.values.shape[2] != np.prod(shape):
        raise TransferError(
            f"The saved field '{field.name}' has {field.values.shape[2]} components, which do not "
            "fit its element. Give an intact file."
        )
    unknowns = space.from_exact(_rows_first(values.reshape(*shape, *values.shape[1:])))
    unknowns = levels.unstack(unknowns) if levels else unknowns
    store(function, unknowns.reshape(coefficients(function).shape))
    return function


def _description(element: Any) -> dict[str, Any]:
    degree = np.int32(element.degree())
    return {"family": element.family(), "degree": degree, "variant": element.variant() or ""}


def _element(description: dict[str, Any], cell: Any) -> Any:
    family, degree, variant = (description[key] for key in ("family", "degree", "variant"))
    return FiniteElement(family, cell, degree, variant=variant or None)


def _flat(values: np.ndarray) -> np.ndarray:
    return _rows_first(values).reshape(int(np.prod(values.shape[:-2])), *values.shape[-2:])


def _rows_first(values: np.ndarray) -> np.ndarray:
    """Between a tensor's cell values, whose indices are reversed, and the order of the file."""
    rank = values.ndim - 2
    return values.transpose(*reversed(range(rank)), rank, rank + 1)
