"""What the built-in strategies share: the supermesh, its checks, and the adjoint."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import NamedTuple

from firedrake import Cofunction, Function

from ..balance.roles import is_state
from ..errors import TransferError, TransferWarning
from ..fem.fields import coefficients, store
from ..fem.linear import Values, transpose
from ..fem.spaces import Space
from ..supermesh.supermesh import SAME_OUTLINE, Supermesh
from .arguments import Field, primal_space
from .operator import TransferOperator


class Cargo(NamedTuple):
    """One field: its space on the donor, its space on the target, and its coefficients."""

    old: Space
    new: Space
    unknowns: Values

    def read(self) -> Values:
        return self.old.read(self.unknowns)


class LinearTransfer(TransferOperator):
    """A strategy written as linear steps on arrays, from which its adjoint follows."""

    conservative = True
    """Whether donor cells that lie outside the target count as a loss."""

    def move(self, supermesh: Supermesh, fields: list[Cargo]) -> list[Values]:
        """The coefficients of each field on the target."""
        raise NotImplementedError

    def apply(self, sources: Sequence[Function], targets: Sequence[Function]) -> None:
        supermesh, spaces = self._prepare(sources, targets)
        results = self._move(supermesh, spaces, [coefficients(source) for source in sources])
        for target, result in zip(targets, results, strict=True):
            store(target, result)
        if self._mismatch(supermesh) > SAME_OUTLINE:
            self._warn_of_mismatch(supermesh, sources, targets)

    def apply_adjoint(self, sources: Sequence[Cofunction], targets: Sequence[Cofunction]) -> None:
        supermesh, spaces = self._prepare(targets, sources)
        results = transpose(
            lambda unknowns: self._move(supermesh, spaces, unknowns),
            [coefficients(target).shape for target in targets],
            [coefficients(source) for source in sources],
        )
        for target, result in zip(targets, results, strict=True):
            store(target, result)

    def _move(
        self, supermesh: Supermesh, spaces: list[tuple[Space, Space]], unknowns: list[Values]
    ) -> list[Values]:
        fields = [Cargo(*pair, each) for pair, each in zip(spaces, unknowns, strict=True)]
        results = self.move(supermesh, fields)  # its pass also measures what is covered
        if self._mismatch(supermesh) > max(self.max_uncovered, SAME_OUTLINE):
            raise TransferError(
                f"{_describe(supermesh)}, above the limit of {self.max_uncovered:.1%}. Check that "
                "both meshes are of one domain, or raise max_uncovered."
            )
        return results

    def _prepare(
        self, old: Sequence[Field], new: Sequence[Field]
    ) -> tuple[Supermesh, list[tuple[Space, Space]]]:
        supermesh = self._supermesh(old, new)
        spaces = [
            (supermesh.donor.space(primal_space(a)), supermesh.target.space(primal_space(b)))
            for a, b in zip(old, new, strict=True)
        ]
        supermesh.require_overlap()
        return supermesh, spaces

    def _mismatch(self, supermesh: Supermesh) -> float:
        uncovered, lost = supermesh.mismatch
        return max(uncovered, lost) if self.conservative else uncovered

    def _warn_of_mismatch(
        self, supermesh: Supermesh, old: Sequence[Function], new: Sequence[Function]
    ) -> None:
        index, name = (1, "The volume") if is_state(old) else (0, "The first field's integral")
        before, after = (
            cells.total(cells.integrals(cells.read(fields[index])))
            for cells, fields in ((supermesh.donor, old), (supermesh.target, new))
        )
        effect = f"{name} changed by {after - before:+.3g}, from {before:.6g}."
        if self.conserve_volume:
            effect = "Closed basins change their level to keep their water."
        warnings.warn(
            f"{_describe(supermesh)}. The donor's nearest values fill the gaps. {effect}",
            TransferWarning,
            stacklevel=2,
        )


def _describe(supermesh: Supermesh) -> str:
    uncovered, lost = (100 * share for share in supermesh.mismatch)
    return (
        f"The coastlines differ: {uncovered:.3g}% of the target's area is uncovered, and "
        f"{lost:.3g}% of the donor's is left out"
    )
