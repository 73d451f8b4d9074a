"""The pairs of elements that a balanced transfer supports."""

from __future__ import annotations

from ..errors import TransferError
from ..fem.spaces import FluxSpace, Space


def check_pairs(*pairs: tuple[Space, Space]) -> None:
    """Refuse unless the pairs (velocity, elevation) are supported, and all of one kind."""
    for u, eta in pairs:
        if isinstance(u, FluxSpace):
            supported = not eta.continuous and u.degree == eta.degree + 1
        elif eta.continuous:
            supported = not u.continuous and u.degree >= eta.degree - 1
        else:
            supported = not u.continuous and u.degree == eta.degree > 0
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


def _name(space: Space) -> str:
    family = "H(div)" if isinstance(space, FluxSpace) else "CG" if space.continuous else "DG"
    return f"{family}({space.degree})"
