"""Measures of a state. All are collective, and none is recorded on an adjoint tape."""

from collections.abc import Iterable

import numpy as np
from firedrake import Function, FunctionSpace, VectorFunctionSpace, assemble, dx
from pyadjoint import no_annotations

from balanced_adapt.base.arguments.fields import check_one_layer, is_velocity
from balanced_adapt.base.arguments.parameters import GRAVITY, Parameter, boundary_tags, positive
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.basins import Basins
from balanced_adapt.base.fem.boundary import require_open_tags
from balanced_adapt.base.fem.calculus import to_degree
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.extrusion import is_extruded, is_layered, plan_of
from balanced_adapt.base.fem.fields import components, mesh_of
from balanced_adapt.base.geometry.reference import degree_of
from balanced_adapt.base.parallel import refuse_if

from ..supermesh.supermesh import Supermesh
from .coriolis import Coriolis
from .helmholtz import Potential, level_on_walls, neumann
from .leaks import crossed_sides


@no_annotations
def volume(eta: Function) -> float:
    """The volume of water above the level of rest, ∫ η dA, in m³ for an elevation in m.

    >>> _, eta = eddy(fd.SquareMesh(4, 4, 1e3))
    >>> round(ba.volume(eta.assign(0.5)))
    500000
    """
    if isinstance(eta, Function) and is_extruded(mesh_of(eta)) and not is_layered(eta):
        cells = Cells.of(plan_of(mesh_of(eta)))
        return cells.integral(cells.read(eta))
    return float(assemble(eta * dx))


def _terms(
    u: Function, eta: Function, f: Parameter, g: float
) -> tuple[Cells, Coriolis, np.ndarray, np.ndarray]:
    check_one_layer(u, eta, "This diagnostic")
    if eta.ufl_element().degree() == 0:
        raise TransferError("eta has no gradient within a cell. Project it into CG1 to measure it.")
    cells = Cells.of(mesh_of(u))
    velocity, pressure = cells.read(u), positive("g", g) * cells.gradient(cells.read(eta))
    degree = degree_of(velocity.shape[-2])
    coriolis = Coriolis(cells, f, degree)
    return cells, coriolis, coriolis(velocity), to_degree(pressure, degree)


def imbalance(u: Function, eta: Function, *, f: Parameter, g: float = GRAVITY) -> float:
    """‖L (ẑ × u) + g ∇η‖ / ‖g ∇η‖ in L2, where L u is f u projected in each cell. It has no unit.

    It is zero in geostrophic balance. Under a level surface it is zero for water at rest, and
    infinite for water that moves. ``f`` is in 1/s, and ``g`` in m/s².

    >>> u, eta = eddy(fd.SquareMesh(8, 8, 1e6))
    >>> [round(ba.imbalance(u, eta, f=f), 9) for f in (1e-4, 1.5e-4)]
    [0.0, 0.5]
    """
    cells, _, rotation, pressure = _terms(u, eta, f, g)
    residual, scale = cells.norm(rotation + pressure), cells.norm(pressure)
    return residual / scale if scale else (np.inf if residual else 0.0)


def imbalanced_kinetic_energy(
    u: Function, eta: Function, *, f: Parameter, g: float = GRAVITY
) -> float:
    """½ ∫ |u − u_g|² dA, in m⁴/s², where u_g is in geostrophic balance with ``eta``.

    That is, L (ẑ × u_g) = −g ∇η, with L as in `imbalance`.

    >>> u, eta = eddy(fd.SquareMesh(8, 8, 1e3))
    >>> round(ba.imbalanced_kinetic_energy(u.assign(u + fd.Constant([1, 1])), eta, f=1e-4))
    1000000
    """
    cells, coriolis, rotation, pressure = _terms(u, eta, f, g)
    refuse_if(
        cells.comm,
        (coriolis.smallest == 0).any(),
        "f is zero on part of the mesh, where no velocity is geostrophic. Use imbalance instead.",
    )
    return cells.norm(coriolis.solve(rotation + pressure)) ** 2 / 2


def helmholtz_decomposition(
    u: Function,
    *,
    f: Parameter,
    open_boundaries: Iterable[int] | None = None,
    level_walls: bool = True,
) -> tuple[Function, Function]:
    """Split the Coriolis acceleration: L (z x u) = F - grad Phi. Returns ``(Phi, F)``.

    ``Phi`` is continuous, one degree above ``u``, and has zero mean in each basin; for a
    balanced state it is g eta up to a constant. With ``level_walls`` it is constant along each
    wall, as in the ``balanced`` transfer. Without, it solves the paper's Neumann problem.
    Without ``open_boundaries``, the sides that water plainly crosses are open.
    ``Phi`` is in m²/s², and ``F`` in m/s².

    >>> u, eta = eddy(fd.SquareMesh(8, 8, 1e6))
    >>> potential, residual = ba.helmholtz_decomposition(u, f=1e-4)
    >>> print(fd.norm(fd.grad(potential - 9.81 * eta)) < 1e-9, fd.norm(residual) < 1e-9)
    True True
    """
    if not is_velocity(u):
        raise TransferError("u is not a 2D vector Function. Pass the velocity.")
    mesh = mesh_of(u)
    cells = Cells.of(mesh)
    velocity = cells.read(u)
    degree = degree_of(velocity.shape[-2])
    rotation = Coriolis(cells, f, degree)(velocity)
    condition = level_on_walls if level_walls else neumann
    tags = boundary_tags(open_boundaries)
    if open_boundaries is None:
        tags = crossed_sides(cells, velocity, (), None)
    require_open_tags([cells], tags)
    potential = Potential.of(cells, tags, degree + 1, condition, 1e-13)(rotation)
    parts = (
        Function(FunctionSpace(mesh, "CG", degree + 1), name="potential"),
        Function(VectorFunctionSpace(mesh, "DG", degree), name="residual"),
    )
    cells.write(parts[0], potential - Basins.of(cells).mean(potential))
    cells.write(parts[1], rotation + cells.gradient(potential))
    return parts


def l2_distance(first: Function, second: Function) -> float:
    """√∫ |first − second|² dA, for fields that may be on different meshes.

    It is exact, and is taken over the area that both meshes cover. Its unit is the fields' times m.

    >>> a, b = (eddy(fd.SquareMesh(n, n, 10))[1] for n in (3, 4))
    >>> round(ba.l2_distance(a.assign(1), b.assign(3)), 9)
    20.0
    """
    if not isinstance(first, Function) or not isinstance(second, Function):
        raise TransferError("l2_distance compares two Functions. Interpolate expressions first.")
    shapes = [[part.ufl_shape for part in each.subfunctions] for each in (first, second)]
    if shapes[0] != shapes[1]:
        raise TransferError(f"The fields have shapes {shapes[0]} and {shapes[1]}. Pass like ones.")
    for part in (*first.subfunctions, *second.subfunctions):
        if len(part.ufl_shape) > 1 and components(part) != np.prod(part.ufl_shape):
            raise TransferError("A field is a symmetric tensor. Interpolate it into a full one.")
    supermesh = Supermesh(Cells.of(mesh_of(first)), Cells.of(mesh_of(second)))
    supermesh.require_overlap()
    distances = [
        supermesh.distance(supermesh.donor.read(one), supermesh.target.read(other))
        for one, other in zip(first.subfunctions, second.subfunctions, strict=True)
    ]
    return float(np.linalg.norm(distances))
