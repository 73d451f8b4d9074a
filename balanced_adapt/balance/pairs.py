"""The pairs of elements that a balanced transfer supports, and their potentials."""

from __future__ import annotations

from ..errors import TransferError
from ..supermesh.cells import Cells
from ..supermesh.geometry import to_degree
from ..supermesh.linear import Values
from ..supermesh.reference import degree_of
from ..supermesh.spaces import FluxSpace, Space
from .helmholtz import Condition, Potential

# With these pairs nothing but the solver's accuracy keeps the balance.
_TOLERANCE = 1e-13


def elevation_is_continuous(*pairs: tuple[Space, Space]) -> bool:
    """Refuse unless the pairs (velocity, elevation) are supported, and all of one kind."""
    for u, eta in pairs:
        if isinstance(u, FluxSpace):
            supported = not eta.continuous and u.degree == eta.degree + 1
        else:
            supported = not u.continuous and eta.degree == u.degree + eta.continuous > 0
        if not supported:
            raise TransferError(
                f"A balanced transfer does not support {_name(u)} velocity with {_name(eta)} "
                "elevation. Use DG(n-1) with CG(n), DG(n) with DG(n), or RT(n+1) or BDM(n+1) "
                "with DG(n); or use 'galerkin'."
            )
    if len({(eta.continuous, eta.continuous or eta.degree) for _, eta in pairs}) > 1:
        raise TransferError(
            "A balanced transfer cannot change between these element pairs. Keep the elevation "
            "continuous, or keep its degree; or use 'galerkin'."
        )
    return pairs[0][1].continuous


def _name(space: Space) -> str:
    family = "H(div)" if isinstance(space, FluxSpace) else "CG" if space.continuous else "DG"
    return f"{family}({space.degree})"


def potentials(
    cells: Cells, rotation: Values, degree: int, open_tags: tuple[int, ...], condition: Condition
) -> list[tuple[int, Values]]:
    """Continuous potentials of the Coriolis acceleration, for an elevation in DG(degree).

    A model that penalises jumps is steady for a potential of that degree, and a compatible one
    for a potential one degree higher. Each is moved within its own space, so both kinds of
    steady state survive.
    """
    found = []
    top = degree_of(rotation.shape[-2])
    if degree > 0:
        load = cells.gradient_load(rotation, degree)
        if degree == 1:
            # A steady flow is constant in each cell, so all its vorticity lies on the edges.
            # Counting that alone leaves a smooth flow to the accurate potential below.
            load = load + cells.load(cells.divergence(rotation), degree)
        low = Potential.of(cells, open_tags, degree, condition, _TOLERANCE).solve(-load)
        rotation = rotation + to_degree(cells.gradient(low), top)
        found.append((degree, low))
    high = Potential.of(cells, open_tags, degree + 1, condition, _TOLERANCE)(rotation)
    return [*found, (degree + 1, high)]
