"""How an extruded mesh, and the spaces on it, stand on a 2D mesh: its *plan*."""

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from finat.ufl import FiniteElement, TensorElement, TensorProductElement, VectorElement
from firedrake import FunctionSpace
from firedrake.function import CoordinatelessFunction
from firedrake.mesh import MeshGeometry, make_mesh_from_coordinates

from ..errors import UnsupportedError
from ..parallel import differs, refuse_if
from .fields import is_real, mesh_of
from .spaces import LAGRANGE

_made: WeakKeyDictionary[MeshGeometry, MeshGeometry] = WeakKeyDictionary()
OTHER_CELLS = "On other cells, ba.transfer takes the methods 'project' and 'interpolate' alone."


def is_extruded(mesh: Any) -> bool:
    return isinstance(mesh, MeshGeometry) and mesh.extruded


def is_layered(field: Any) -> bool:
    """Whether a plain field varies with height. One that is "R" in the vertical does not."""
    if not is_extruded(mesh_of(field)) or is_real(field):
        return False
    return factors(field.ufl_element())[1].family() != "Real"


def factors(element: Any) -> tuple[Any, Any]:
    """The horizontal element, with the components, and the vertical one."""
    scalar = _without_components(element)
    parts: Any = scalar.factor_elements if isinstance(scalar, TensorProductElement) else [None]
    if not all(isinstance(each, FiniteElement) for each in parts) or not (
        parts[0].family() in LAGRANGE and parts[1].family() in (*LAGRANGE, "Real")
    ):
        raise UnsupportedError(
            f"Fields in {element} cannot be transferred. On an extruded mesh, project them into "
            "a product of Lagrange (CG or DG) elements first."
        )
    return _with_components(parts[0], element), parts[1]


def product(horizontal: Any, vertical: Any) -> Any:
    """Undo `factors`."""
    scalar = TensorProductElement(_without_components(horizontal), vertical)
    return _with_components(scalar, horizontal)


def _without_components(element: Any) -> Any:
    has_components = isinstance(element, VectorElement | TensorElement)
    return element.sub_elements[0] if has_components else element


def _with_components(scalar: Any, like: Any) -> Any:
    if isinstance(like, TensorElement):
        return TensorElement(scalar, shape=like._shape, symmetry=like.symmetry() or None)
    if isinstance(like, VectorElement):
        return VectorElement(scalar, dim=like.num_sub_elements)
    return scalar


def plan_of(mesh: MeshGeometry) -> MeshGeometry:
    """The 2D mesh under an extruded one: its base, unless x or y has changed since. Collective."""
    if not is_extruded(mesh):
        return mesh
    _check_kind(mesh)
    for known in (mesh._base_mesh, _made.get(mesh)):
        if known is not None and _stands_on(mesh, known):
            return known
    horizontal = factors(mesh.coordinates.ufl_element())[0].sub_elements[0]
    space = FunctionSpace(mesh.topology._base_mesh, VectorElement(horizontal, dim=2))
    coordinates = CoordinatelessFunction(space, name="coordinates")
    coordinates.dat.data_with_halos[space.cell_node_map().values_with_halo] = _footprint(mesh)
    plan = _made[mesh] = make_mesh_from_coordinates(coordinates, f"{mesh.name}_plan")
    return plan


def common_plan(fields: Sequence[Any]) -> MeshGeometry | None:
    """The one 2D mesh that these fields lie on or over, if there is one. Collective."""
    meshes = list({id(mesh): mesh for mesh in map(mesh_of, fields)}.values())
    extruded, flat = ([x for x in meshes if is_extruded(x) == kind] for kind in (True, False))
    if len(extruded) > 1 or len(flat) > 1:
        return None
    if not (extruded and flat):
        return plan_of(meshes[0])
    _check_kind(extruded[0])
    return flat[0] if _stands_on(extruded[0], flat[0]) else None


def extruded_mesh(fields: Sequence[Any]) -> MeshGeometry | None:
    return next(filter(is_extruded, map(mesh_of, fields)), None)


def _footprint(mesh: MeshGeometry) -> np.ndarray:
    """The x and y of the lowest corners of each column."""
    lowest = mesh.coordinates.cell_node_map().values_with_halo[:, ::2]
    return mesh.coordinates.dat.data_ro_with_halos[lowest, :2]


def _stands_on(mesh: MeshGeometry, plan: MeshGeometry) -> bool:
    if mesh.topology._base_mesh is not plan.topology:
        return False
    corners = plan.coordinates.cell_node_map().values_with_halo
    return not differs(
        mesh.comm, plan.coordinates.dat.data_ro_with_halos[corners], _footprint(mesh)
    )


def _check_kind(mesh: MeshGeometry) -> None:
    base = mesh.topology._base_mesh.ufl_cell().cellname
    if base != "triangle":
        raise UnsupportedError(
            f"A mesh is extruded from {base}s. Extrude a 2D mesh of triangles. {OTHER_CELLS}"
        )
    if mesh.variable_layers:
        raise UnsupportedError(
            "The number of layers varies over an extruded mesh. Give every column the same "
            "number, and let the layers follow the bed."
        )
    if mesh.extruded_periodic:
        raise UnsupportedError("An extruded mesh is periodic in z. Extrude it with periodic=False.")
    if mesh.coordinates.ufl_element().degree() != (1, 1):
        raise UnsupportedError(
            "A mesh has curved cells. Use one whose coordinates are of degree 1."
        )
    refuse_if(
        mesh.comm,
        mesh.geometric_dimension != 3
        or getattr(mesh._base_mesh, "geometric_dimension", 2) != 2
        or factors(mesh.coordinates.ufl_element())[1].family() != "Lagrange",
        "An extruded mesh does not stand on a plane, and layers on a sphere are not supported. "
        "Project its base onto a plane, and extrude in z.",
        UnsupportedError,
    )
