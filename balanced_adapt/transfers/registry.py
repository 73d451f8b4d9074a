"""From a name to a strategy."""

from collections.abc import Callable, Mapping
from importlib.metadata import entry_points
from typing import Any, TypeVar

from balanced_adapt.base.errors import TransferError

from .operators.operator import TransferOperator
from .strategies.balanced import Balanced
from .strategies.balanced_quiet import BalancedQuiet
from .strategies.collocation import Collocation
from .strategies.galerkin import Galerkin
from .strategies.grandy import Grandy
from .strategies.published import BalancedCollocation, BalancedDirichlet

ENTRY_POINTS = "balanced_adapt.transfers"
Strategy = TypeVar("Strategy", bound=type[TransferOperator])

_strategies: dict[str, type[TransferOperator]] = {
    "balanced": Balanced,
    "balanced-collocation": BalancedCollocation,
    "balanced-dirichlet": BalancedDirichlet,
    "balanced-quiet": BalancedQuiet,
    "collocation": Collocation,
    "galerkin": Galerkin,
    "grandy": Grandy,
    "interpolate": Collocation,
    "project": Galerkin,
}


def available_transfers() -> list[str]:
    """The registered names, with those of installed plugins.

    >>> {"balanced", "galerkin", "grandy"} < set(ba.available_transfers())
    True
    """
    return sorted({*_strategies, *entry_points(group=ENTRY_POINTS).names})


def register_transfer(name: str) -> Callable[[Strategy], Strategy]:
    """A class decorator that gives a subclass of `TransferOperator` a name.

    >>> @ba.register_transfer("erase")
    ... class Erase(ba.TransferOperator):
    ...     def apply(self, sources, targets):
    ...         for target in targets:
    ...             target.assign(0)
    >>> "erase" in ba.available_transfers()
    True
    """
    if not isinstance(name, str) or not name:
        raise TransferError('A strategy needs a name. Write @register_transfer("mine").')

    def register(strategy: Strategy) -> Strategy:
        if not (isinstance(strategy, type) and issubclass(strategy, TransferOperator)):
            raise TransferError(f"'{name}' is {strategy!r}. Make it a TransferOperator subclass.")
        taken = _strategies.get(name, strategy)
        # A notebook cell that runs again makes a new class in the old one's place.
        if (taken.__module__, taken.__qualname__) != (strategy.__module__, strategy.__qualname__):
            raise TransferError(f"The name '{name}' belongs to {taken.__name__}. Choose another.")
        _strategies[name] = strategy
        return strategy

    return register


def find_strategy(name: str) -> type[TransferOperator]:
    if isinstance(name, str) and name not in _strategies:
        for entry in entry_points(group=ENTRY_POINTS, name=name):
            try:
                strategy = entry.load()
            except Exception as error:
                raise TransferError(
                    f"The plugin '{name}' ({entry.value}) did not load: {error}. Repair or "
                    "uninstall its package."
                ) from error
            register_transfer(name)(strategy)
    if not isinstance(name, str) or name not in _strategies:
        raise TransferError(
            f"Unknown transfer {name!r}. Choose from {', '.join(available_transfers())}."
        )
    return _strategies[name]


def default_strategy(options: Mapping[str, Any]) -> str:
    return "balanced" if options.get("depth") is None else "balanced-quiet"


def get_transfer(name: str, **options: Any) -> TransferOperator:
    """The operator of this name. `TransferOperator` lists the options, with their units.

    "galerkin" gives each field's best fit in L2. "balanced" keeps f ẑ × u + g ∇η = 0 as well as
    the volume:

    >>> state, mesh = eddy(fd.SquareMesh(8, 8, 1e6)), fd.SquareMesh(9, 7, 1e6)
    >>> for name in ("galerkin", "balanced"):
    ...     u, eta = ba.get_transfer(name, f=1e-4)(state, mesh)
    ...     print(ba.imbalance(u, eta, f=1e-4) < 1e-12)
    False
    True
    """
    return find_strategy(name)(**options)
