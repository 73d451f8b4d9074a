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


def check_flow(*pairs: tuple[Space, Space]) -> None:
    """For a further active velocity, each with the elevation."""
    for u, eta in pairs:
        if eta.continuous or u.continuous or not u.degree:
            check_pairs((u, eta))


def check_pressure(*pairs: tuple[Space, Space]) -> None:
    """For a further active scalar, each with the elevation."""
    for scalar, eta in pairs:
        if not (scalar.continuous and eta.continuous and scalar.degree == eta.degree):
            raise TransferError(
                f"An active scalar is {_name(scalar)} in the horizontal, and the elevation is "
                f"{_name(eta)}. To be balanced together, both must be CG of one degree. Otherwise "
                "list it after the active fields, where it is projected."
            )


def _name(space: Space) -> str:
    family = "H(div)" if isinstance(space, FluxSpace) else "CG" if space.continuous else "DG"
    return f"{family}({space.degree})"
