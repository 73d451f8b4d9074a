"""Which pair of elements a state is in, and which further fields can be balanced with it."""

from balanced_adapt.base.arguments.moving_field import MovingField
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.spaces import FluxSpace, Space

from .continuous import ContinuousPair
from .discontinuous import DiscontinuousPair
from .pair import Pair

PAIRS: list[type[Pair]] = [ContinuousPair, DiscontinuousPair]


def pair_of(u: MovingField, eta: MovingField) -> type[Pair]:
    old, new = _pair_of(u.old, eta.old), _pair_of(u.new, eta.new)
    if old is not new or not (eta.old.continuous or eta.old.degree == eta.new.degree):
        raise TransferError(
            "A balanced transfer cannot change between these element pairs. Keep the elevation "
            "continuous, or keep its degree; or use 'galerkin'."
        )
    return old


def _pair_of(u: Space, eta: Space) -> type[Pair]:
    for pair in PAIRS:
        if pair.supports(u, eta):
            return pair
    raise TransferError(
        f"A balanced transfer does not support {_name(u)} velocity with {_name(eta)} elevation. "
        "Use DG(n-1) with CG(n), DG(n) with DG(n), or RT(n+1) or BDM(n+1) with DG(n); or use "
        "'galerkin'."
    )


def check_further(field: MovingField, eta: MovingField) -> None:
    """For an active field after the first two."""
    for own, elevation in ((field.old, eta.old), (field.new, eta.new)):
        if field.is_flow:
            if elevation.continuous or own.continuous or not own.degree:
                _pair_of(own, elevation)
        elif not (own.continuous and elevation.continuous and own.degree == elevation.degree):
            raise TransferError(
                f"An active scalar is {_name(own)} in the horizontal, and the elevation is "
                f"{_name(elevation)}. To be balanced together, both must be CG of one degree. "
                "Otherwise list it after the active fields, where it is projected."
            )


def _name(space: Space) -> str:
    family = "H(div)" if isinstance(space, FluxSpace) else "CG" if space.continuous else "DG"
    return f"{family}({space.degree})"
