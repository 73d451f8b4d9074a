"""Checks of the fields that a host's model is given."""

from collections.abc import Sequence

from firedrake import Function

from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.fields import coefficients, mesh_of
from balanced_adapt.base.parallel import differs

ONLY_PROJECTED = (
    "While firedrake.adjoint records, tracers are only projected, so their mass and range may "
    "change a little. Pause it to have them kept."
)


def check_elements(own: Sequence[Function], given: Sequence[Function], owner: str) -> None:
    if [x.ufl_element() for x in own] != [x.ufl_element() for x in given]:
        raise TransferError(
            f"The fields do not match the {owner}'s: {', '.join(x.name() for x in own)}. Give "
            "one for each, with the same elements on every mesh."
        )


def any_differ(own: Sequence[Function], given: Sequence[Function]) -> bool:
    """For fields on one mesh. Collective."""
    pairs = zip(map(coefficients, own), map(coefficients, given), strict=False)
    return any(differs(mesh_of(own[0]).comm, *pair) for pair in pairs)
