"""The balanced transfer as published, in its two variants."""

from ..balance.helmholtz import neumann
from ..balance.moves import by_collocation, split_with_dirichlet
from ..balance.pair import Method
from .balanced import Balanced


class BalancedDirichlet(Balanced):
    """The method as published. Keeps balance, but not volume, and diverges on slivers."""

    method = Method(neumann, split_with_dirichlet)


class BalancedCollocation(Balanced):
    """The published method with collocation. Keeps balance, but not volume; unsafe on slivers."""

    method = Method(neumann, by_collocation)
