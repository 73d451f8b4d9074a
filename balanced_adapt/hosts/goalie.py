"""Goalie: a mixin that opens ``transfer_method`` to every registered strategy."""

from typing import Any
from weakref import WeakKeyDictionary

import ufl
from firedrake import Cofunction, Function, FunctionSpace
from pyadjoint import no_annotations

from balanced_adapt.adapt.objects.members import temporarily
from balanced_adapt.base.arguments.fields import check_roles, is_state, is_velocity
from balanced_adapt.base.arguments.targets import make_targets
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.fields import listed, mesh_of, parts
from balanced_adapt.base.notices import warn
from balanced_adapt.transfers.balance.leaks import open_sides
from balanced_adapt.transfers.registry import default_strategy, find_strategy

from .animate import by_firedrake, transfer

_FOR_A_WHOLE_STATE = "conserve_energy", "conserve_volume", "total_depth"


class GoalieTransferMixin:
    """List it before ``MeshSeq``, or any subclass, among your sequence's bases.

    The *state* is the mixed field of velocity and elevation, or else the first two fields. If
    several mixed fields could be, name one or more with ``state`` in ``transfer_kwargs``. With a
    balanced method, all other fields go by Galerkin projection. If ``transfer_kwargs`` has ``f``,
    the method is by default "balanced-quiet" with a ``depth``, and "balanced" without.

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
        options = dict(kwargs.get("transfer_kwargs") or {})
        named = options.pop("state", None)
        if "f" in options:
            kwargs.setdefault("transfer_method", default_strategy(options))
        super().__init__(*args, **kwargs | {"transfer_kwargs": options})
        self._open_sides: WeakKeyDictionary[Any, tuple[int, ...]] = WeakKeyDictionary()
        self._states = self._found_states(named)
        self._try_transfers(Function)

    @property
    def _is_balanced(self) -> bool:
        return find_strategy(self._transfer_method).needs_state

    def _found_states(self, named: Any) -> list[str]:
        """The names of the mixed fields that are states, or of a velocity and an elevation."""
        if not (self._is_balanced or any(map(self._transfer_kwargs.get, _FOR_A_WHOLE_STATE))):
            return []
        fields = {name: parts([Function(x[0])]) for name, x in self.function_spaces.items()}
        if named is not None:
            for name in listed(named):
                if name not in fields:
                    raise TransferError(f"state is {name!r}. Give one of {', '.join(fields)}.")
                check_roles(fields[name], "A balanced transfer")
            return listed(named)
        if states := [name for name, each in fields.items() if is_state(each)]:
            if states[1:]:
                warn(
                    mesh_of(fields[states[0]][0]).comm,
                    f"Any of {', '.join(states)} could be velocity and elevation, and {states[0]} "
                    "is taken for them. Say which with state= in transfer_kwargs.",
                )
            return states[:1]
        for each in fields.values():
            if len(each) > 1 and any(map(is_velocity, each)):
                check_roles(each, "A balanced transfer")
        self._check_apart(list(fields.values())[:2])
        return list(fields)[:2]

    def _check_apart(self, fields: list[Any]) -> None:
        shapes = [[part.ufl_shape for part in each] for each in fields]
        is_pair = shapes == [[(2,)], [()]] and fields[1][0].ufl_element().family() == "Lagrange"
        if not is_pair or any(map(self._transfer_kwargs.get, _FOR_A_WHOLE_STATE)):
            raise TransferError(
                "This transfer needs a vector of velocity and an elevation. Make them one Field "
                "with a MixedElement, velocity first, or use 'project'. They may be the first two "
                "fields instead, on a plane, if the elevation is continuous and there is no "
                "conserve_energy, conserve_volume or total_depth."
            )

    @no_annotations
    def _try_transfers(self, kind: type) -> None:
        """So that a bad option does not wait for the end of a sweep."""
        with temporarily(self, _open_sides=WeakKeyDictionary()):
            for first, *_ in self.function_spaces.values():
                self._transfer(kind(first if kind is Function else first.dual()), first)

    def _solve_adjoint(self, *args: Any, **kwargs: Any) -> Any:
        if len(self) > 1:  # type: ignore[arg-type]
            self._try_transfers(Cofunction)
        return super()._solve_adjoint(*args, **kwargs)  # type: ignore[misc]

    def _name_in(self, target: Any) -> str | None:
        """Goalie does not say which field it moves, but gives that field's own space.

        For the adjoint solution it gives a Function instead. That is no water, and has no name.
        """
        if isinstance(target, Function):
            return None
        spaces = self.function_spaces.items()
        own = [name for name, each in spaces if any(space is target for space in each)]
        alike = [name for name, each in spaces if each[0].ufl_element() == target.ufl_element()]
        return next(iter(own + alike), None)

    def _transfer(self, source: Any, target_space: Any, **kwargs: Any) -> Any:
        method, options = self._transfer_method, {**kwargs, **self._transfer_kwargs}
        if (name := self._name_in(target_space)) not in self._states:
            return self._transfer_other(source, target_space, options)
        old, new = [source], make_targets([source], target_space)
        (target,) = new
        if len(parts(old)) == 1:
            # With a continuous elevation, neither field's result depends on the other field.
            role = self._states.index(name)
            element = self.function_spaces[self._states[1 - role]][0].ufl_element()
            old, new = (_with_partner(each, role, element) for each in (source, target))
        if self._is_balanced:
            options = self._with_open_sides(old, new, options)
        transfer(old, new, method, **options)
        return target

    def _transfer_other(self, source: Any, target: Any, options: dict[str, Any]) -> Any:
        options = {key: value for key, value in options.items() if key not in _FOR_A_WHOLE_STATE}
        method = "project" if self._is_balanced else self._transfer_method
        has_adjoint = hasattr(self, "qoi_type")
        if self._transfer_method == "project" and options.get("bounded") and has_adjoint:
            return by_firedrake(source, target, method, **options)  # whose bounds are linear
        return transfer(source, target, method, **options)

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
        enriched._states = self._states
        return enriched

    def indicate_errors(
        self, enrichment_kwargs: Any = None, solver_kwargs: Any = None, indicator_fn: Any = None
    ) -> Any:
        from goalie.error_estimation import get_dwr_indicator

        if indicator_fn in (None, get_dwr_indicator):  # which fails on a mixed field
            indicator_fn = _weighted_residual
        return super().indicate_errors(enrichment_kwargs, solver_kwargs, indicator_fn)  # type: ignore[misc]


def _weighted_residual(form: Any, adjoint_error: Function) -> Function:
    from goalie.error_estimation import form2indicator

    return form2indicator(ufl.replace(form, {form.arguments()[0]: adjoint_error}))


def _with_partner(field: Any, role: int, element: Any) -> list[Any]:
    """A velocity and an elevation, of which one is this field and the other is zero."""
    space = FunctionSpace(mesh_of(field), element)
    partner = Cofunction(space.dual()) if isinstance(field, Cofunction) else Function(space)
    return [partner, field] if role else [field, partner]
