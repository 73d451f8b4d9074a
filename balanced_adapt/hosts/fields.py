"""Checks of the fields and the files that a host's model is given."""

import json
from collections.abc import Sequence
from os import PathLike
from typing import Any

from firedrake import Function

from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.fields import coefficients, mesh_of
from balanced_adapt.base.parallel import differs
from balanced_adapt.files.runs.state import State, read_state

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


def read_run(path: str | PathLike[str], host: str) -> tuple[State, dict[str, Any]]:
    """A state, and what this host's model has saved beside the fields."""
    state = read_state(path)
    if host.lower() not in state.attributes:
        raise TransferError(f"{path} holds no {host} run. Give a file from {host}Model.save.")
    return state, json.loads(state.attributes[host.lower()])
