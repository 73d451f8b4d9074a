"""Goalie: a mixin that opens ``transfer_method`` to every registered strategy."""

from typing import Any
from weakref import WeakKeyDictionary

from firedrake import Cofunction, Function, FunctionSpace

from balanced_adapt.base.arguments.fields import check_roles, is_state, is_velocity
from balanced_adapt.base.arguments.targets import make_targets
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.fields import mesh_of, parts
from balanced_adapt.transfers.balance.leaks import open_sides
from balanced_adapt.transfers.registry import default_strategy, find_strategy

from .animate import transfer

_FOR_A_WHOLE_STATE = "conserve_energy", "conserve_volume", "total_depth"


class GoalieTransferMixin:
    """List it before ``MeshSeq``, or any subclass, among your sequence's bases.

    Velocity and elevation are one mixed field, or the first two fields. With a balanced method,
    all others go by Galerkin projection. If ``transfer_kwargs`` has ``f``, the method is by
    default "balanced-quiet" with a ``depth``, and "balanced" without.

    >>> import goalie
    >>> class Sequence(ba.GoalieTransferMixin, goalie.MeshSeq): ...
    >>> pair = [fd.VectorElement("DG", fd.triangle, 1), fd.FiniteElement("CG", fd.triangle, 2)]
    >>> fields = [goalie.Field("w", finite_element=fd.MixedElement(pair))]
    >>> sequence = Sequence(
    ...     goalie.TimePartition(1200.0, 2, 600.0, fields),
    ...     [fd.SquareMesh(n, n, 1e6) for n in (4, 5)],
    ...     transfer_method="balanced",
    ...     transfer_kwargs={"f": 1e-4},
    ... )
    """

    _transfer_method: str
    _transfer_kwargs: dict[str, Any]
    function_spaces: Any

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        options = kwargs.get("transfer_kwargs") or {}
        if "f" in options:
            kwargs.setdefault("transfer_method", default_strategy(options))
        super().__init__(*args, **kwargs)
        self._open_sides: WeakKeyDictionary[Any, tuple[int, ...]] = WeakKeyDictionary()
        strategy = find_strategy(self._transfer_method)
        # Bad settings should not wait for the first solve.
        if strategy.needs_state or self._transfer_kwargs.get("conserve_volume"):
            strategy(**self._transfer_kwargs)
            self._separate_elements()

    def _separate_elements(self) -> list[Any]:
        """The elements of velocity and elevation, if they are two fields."""
        spaces = [each[0] for each in self.function_spaces.values()]
        mixed = [parts([Function(space)]) for space in spaces if len(space) > 1]
        if any(map(is_state, mixed)):
            return []
        for fields in mixed:
            if any(map(is_velocity, fields)):
                check_roles(fields, "A balanced transfer")
        shapes = [space.value_shape for space in spaces if len(space) == 1]
        if not any(is_velocity(Function(space)) for space in spaces) or () not in shapes:
            return []
        elements = [space.ufl_element() for space in spaces[:2]]
        # The hook is not told which field it has, so the elements must tell.
        lookalike = any(space.ufl_element() in elements for space in spaces[2:])
        together = lookalike or any(map(self._transfer_kwargs.get, _FOR_A_WHOLE_STATE))
        if shapes[:2] != [(2,), ()] or elements[1].family() != "Lagrange" or together:
            raise TransferError(
                "Goalie passes fields one at a time. That needs velocity first, then a continuous "
                "elevation, on a plane, no other field in their elements, and no conserve_energy, "
                "conserve_volume or total_depth. Make them one Field with a MixedElement, "
                "velocity first."
            )
        return elements

    def _transfer(self, source: Any, target_space: Any, **kwargs: Any) -> Any:
        name, options = self._transfer_method, {**kwargs, **self._transfer_kwargs}
        if is_state(parts([source])):
            if find_strategy(name).needs_state:
                targets = make_targets([source], target_space)
                options = self._with_open_sides([source], targets, options)
            return transfer(source, target_space, name, **options)
        options = {key: value for key, value in options.items() if key not in _FOR_A_WHOLE_STATE}
        if not find_strategy(name).needs_state:
            return transfer(source, target_space, name, **options)
        elements = self._separate_elements()
        if source.ufl_element() not in elements:
            return transfer(source, target_space, "galerkin", **options)
        # With a continuous elevation, neither field's result depends on the other field.
        (target,) = make_targets([source], target_space)
        role = elements.index(source.ufl_element())
        old, new = (_with_partner(each, role, elements) for each in (source, target))
        transfer(old, new, name, **self._with_open_sides(old, new, options))
        return target

    def _with_open_sides(self, old: Any, new: Any, options: dict[str, Any]) -> dict[str, Any]:
        """The first flow on each mesh decides, so that every sweep has the same linear map."""
        if options.get("open_boundaries") is not None:
            return options
        if isinstance(old[0], Cofunction):
            return options | {"open_boundaries": self._open_sides.get(mesh_of(new[0]), ())}
        if (donor := mesh_of(old[0])) not in self._open_sides:
            self._open_sides[donor] = open_sides(old, new, options.get("depth"))
        return options | {"open_boundaries": self._open_sides[donor]}

    def get_enriched_mesh_seq(self, *args: Any, **kwargs: Any) -> Any:
        # Goalie rebuilds the sequence without its transfer settings.
        enriched = super().get_enriched_mesh_seq(*args, **kwargs)  # type: ignore[misc]
        enriched._transfer_method = self._transfer_method
        enriched._transfer_kwargs = self._transfer_kwargs
        return enriched


def _with_partner(field: Any, role: int, elements: list[Any]) -> list[Any]:
    """A velocity and an elevation, of which one is this field and the other is zero."""
    space = FunctionSpace(mesh_of(field), elements[1 - role])
    partner = Cofunction(space.dual()) if isinstance(field, Cofunction) else Function(space)
    return [partner, field] if role else [field, partner]
