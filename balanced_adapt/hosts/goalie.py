"""Goalie: a mixin that opens ``transfer_method`` to every registered strategy."""

from __future__ import annotations

from typing import Any

from firedrake import Function

from ..balance.roles import is_state, is_velocity
from ..errors import TransferError
from ..registry import find_strategy
from ..strategies.arguments import parts
from .animate import transfer


class GoalieTransferMixin:
    """List it before ``MeshSeq``, or any subclass, among your sequence's bases.

    >>> class Sequence(GoalieTransferMixin, goalie.AdjointMeshSeq): ...
    >>> Sequence(..., transfer_method="balanced", transfer_kwargs={"f": 1e-4})

    Goalie hands over one field at a time, so velocity and elevation must be one mixed field.
    With a balanced method, all other fields go by Galerkin projection.
    """

    _transfer_method: str
    _transfer_kwargs: dict[str, Any]
    function_spaces: Any

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        strategy = find_strategy(self._transfer_method)
        if strategy.needs_state:
            strategy(**self._transfer_kwargs)  # a missing f should not wait for the first solve
            self._require_mixed_state()

    def _require_mixed_state(self) -> None:
        fields = [parts([Function(spaces[0])]) for spaces in self.function_spaces.values()]
        if not any(map(is_state, fields)):
            apart = any(is_velocity(each[0]) for each in fields)
            raise TransferError(
                f"'{self._transfer_method}' needs velocity and elevation together, but "
                f"{'Goalie would pass them apart' if apart else 'no field holds them'}. Make them "
                "one Field with a MixedElement, velocity first."
            )

    def _transfer(self, source: Any, target_space: Any, **kwargs: Any) -> Any:
        name, options = self._transfer_method, {**kwargs, **self._transfer_kwargs}
        if not is_state(parts([source])):
            options.pop("conserve_energy", None)
            name = "galerkin" if find_strategy(name).needs_state else name
        return transfer(source, target_space, name, **options)

    def get_enriched_mesh_seq(self, *args: Any, **kwargs: Any) -> Any:
        # Goalie rebuilds the sequence without its transfer settings.
        enriched = super().get_enriched_mesh_seq(*args, **kwargs)  # type: ignore[misc]
        enriched._transfer_method = self._transfer_method
        enriched._transfer_kwargs = self._transfer_kwargs
        return enriched
