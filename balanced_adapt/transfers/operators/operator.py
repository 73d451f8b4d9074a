"""The base of every transfer operator."""

import inspect
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from firedrake import Cofunction, Function
from pyadjoint import annotate_tape, stop_annotating

from balanced_adapt.base.arguments.fields import (
    Fields,
    check_active,
    check_roles,
    check_types,
    checked_sources,
    is_state,
)
from balanced_adapt.base.arguments.parameters import (
    GRAVITY,
    Parameter,
    boundary_tags,
    number,
    positive,
)
from balanced_adapt.base.arguments.targets import check_match, make_targets
from balanced_adapt.base.arrays.phases import phase
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.basins import is_continuous
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.extrusion import is_layered
from balanced_adapt.base.fem.fields import (
    Field,
    check_finite,
    coefficients,
    is_real,
    listed,
    parts,
    store,
)

from ..balance.leaks import open_sides
from ..supermesh.bounds import can_limit, clipped_if_within, limit_to, value_range
from ..supermesh.supermesh import Supermesh, SupermeshCache
from ..water.bed import depth_values
from ..water.bodies import WaterBodies
from ..water.energy import restore_energy
from .layer_remap import LayerRemap
from .taping import record


class TransferOperator:
    """Moves fields from one mesh to another. Call it with a source and a target.

    A strategy of your own subclasses this and defines `apply`. Every strategy takes the options
    below, and ignores those that it does not need.

    :param f: the Coriolis parameter in 1/s: a number, a ``Constant``, or a callable from a mesh
        to a UFL expression or ``Function``.
    :param g: gravity, in m/s^2.
    :param open_boundaries: the tags of boundaries that are not walls. If it is not given, they are
        those that the source's water plainly crosses.
    :param f_min: the balanced velocity fades into Galerkin's as ``|f|`` falls from twice this
        value to this value. By default that happens only on meshes that near the equator.
    :param max_uncovered: the share of either mesh's area that may lie outside the other.
    :param bounded: keep passengers inside the donor's range. Not linear.
    :param conserve_energy: rescale the motion to the donor's energy. Not linear.
    :param conserve_volume: shift the level of each closed basin, so that it keeps its water, the
        integral of depth plus elevation. Not linear.
    :param depth: the depth at rest in m: in any form that ``f`` takes, or a ``Function`` on any
        mesh of the sea. "balanced-quiet", ``conserve_volume`` and ``conserve_energy`` need it.
    :param total_depth: "balanced-quiet" adds the elevation to the depth, as a nonlinear model
        does. Not linear.
    :param active_fields: how many of the fields, from the first, take part in the balance. Each
        vector among them is a velocity, and each scalar makes pressure. The rest are passengers.
    :param check_water: warn if water crosses a side that ``open_boundaries`` leaves out, or if
        layers change their volume. A model that sees to both by itself can turn this off.

    >>> u, eta = eddy(fd.SquareMesh(8, 8, 1e6))
    >>> operator = ba.get_transfer("balanced", f=1e-4)
    >>> new_u, new_eta = operator((u, eta), fd.SquareMesh(9, 7, 1e6))
    >>> round(ba.volume(new_eta) / ba.volume(eta), 12)
    1.0
    """

    needs_state = False
    """Whether the first two fields must be a velocity and an elevation."""

    _keeps_ranges = False  # of scalar passengers, unless the tape records
    _nonlinear_options: tuple[str, ...] = "bounded", "conserve_energy", "conserve_volume"

    def __init__(
        self,
        *,
        f: Parameter | None = None,
        g: float = GRAVITY,
        open_boundaries: Iterable[int] | None = None,
        f_min: float | None = None,
        max_uncovered: float = 0.1,
        bounded: bool = False,
        conserve_energy: bool = False,
        depth: Parameter | None = None,
        conserve_volume: bool = False,
        total_depth: bool = False,
        active_fields: int = 2,
        check_water: bool = True,
        **unknown: Any,
    ) -> None:
        if unknown:
            raise TransferError(
                f"Unknown option '{next(iter(unknown))}'. The options are {', '.join(_OPTIONS)}."
            )
        positive("g", g)
        if not 0 <= number("max_uncovered", max_uncovered) <= 1:
            raise TransferError(f"max_uncovered is {max_uncovered}. Give a share from 0 to 1.")
        if f_min is not None and number("f_min", f_min) < 0:
            raise TransferError(f"f_min is {f_min}. Give a magnitude, or None for the default.")
        if conserve_volume and depth is None:
            raise TransferError("conserve_volume keeps the integral of H + eta. Pass depth=H.")
        if conserve_energy and depth is None:
            raise TransferError(
                "conserve_energy weighs kinetic against potential energy by the depth. Pass "
                "depth=H."
            )
        if not isinstance(active_fields, int | np.integer) or active_fields < 2:
            raise TransferError(
                f"active_fields is {active_fields!r}. Give a count of 2 or more, for the velocity, "
                "the elevation, and any further fields in the balance."
            )
        self.active_fields = int(active_fields)
        self.f, self.g, self.depth = f, g, depth
        self.conserve_volume, self.total_depth = conserve_volume, total_depth
        self.f_min = None if f_min is None else float(f_min)
        self.open_boundaries = boundary_tags(open_boundaries)
        self._finds_open_sides = open_boundaries is None
        self.check_water = check_water
        self.max_uncovered = float(max_uncovered)
        self.bounded, self.conserve_energy = bounded, conserve_energy
        self._supermeshes = SupermeshCache()

    def apply(self, sources: Sequence[Function], targets: Sequence[Function]) -> None:
        """Fill each target from its source. Both are lists of plain, unmixed Functions."""
        raise TransferError(f"{type(self).__name__} does nothing. Define apply(sources, targets).")

    def apply_adjoint(self, sources: Sequence[Cofunction], targets: Sequence[Cofunction]) -> None:
        """Fill the targets with the transpose of the `apply` that goes from their spaces."""
        raise TransferError(
            f"{type(self).__name__} has no adjoint. Define apply_adjoint(sources, targets), or "
            "use a built-in strategy."
        )

    def __call__(self, source: Any, target: Any) -> Any:
        """Transfer a Function, plain or mixed, or a tuple of them. Cofunctions get the adjoint.

        The target is a mesh, one or more spaces, or fields to fill. Nothing is written to it
        unless the whole transfer succeeds.
        """
        sources = listed(source)
        with stop_annotating():
            check_types(sources)
            targets = make_targets(sources, target)
            if self._finds_open_sides and (self.needs_state or self.conserve_volume):
                self.open_boundaries = open_sides(sources, targets, self.depth)
        if annotate_tape() and isinstance(sources[0], Function):
            self._require_linear("be recorded for an adjoint")
            record(self, _OPTIONS, self._fill, sources, targets)
        else:
            self._fill(sources, targets, self._keeps_ranges)
        several = isinstance(source, tuple | list) and len(targets) == len(sources)
        return tuple(targets) if several or len(targets) > 1 else targets[0]

    @phase("transfer")
    def _fill(
        self, sources: Sequence[Field], targets: Sequence[Field], keeps_ranges: bool = False
    ) -> None:
        with stop_annotating():
            outputs = parts(targets)
            results = [type(each)(each.function_space(), name=each.name()) for each in outputs]
            old, new = checked_sources(sources), Fields(results, "target")
            check_match(parts(sources), results)
            for source, result in zip(parts(sources), results, strict=True):
                if is_real(source):
                    store(result, coefficients(source))
            if user := self._user_of_roles():
                check_roles(old, user)
                check_active(old, self.active_fields)
                self._check_options_for_layers(old)
            if old and isinstance(old[0], Cofunction):
                self._require_linear("transfer a Cofunction")
                self.apply_adjoint(old, new)
            elif old:
                self.apply(old, new)
                self._correct(old, new, keeps_ranges)
            check_finite(new, "The result", "Check f, g and the size of the source's values.")
            for result, output in zip(results, outputs, strict=True):
                store(output, coefficients(result))

    def _user_of_roles(self) -> str | None:
        """What needs the first two fields to be a velocity and an elevation, if anything does."""
        if self.needs_state:
            return "A balanced transfer"
        return next((x for x in ("conserve_energy", "conserve_volume") if getattr(self, x)), None)

    def _check_options_for_layers(self, fields: Sequence[Field]) -> None:
        if self.conserve_energy and (self.active_fields > 2 or is_layered(fields[0])):
            raise TransferError(
                "conserve_energy knows the energy of one layer only. Leave it out for layers."
            )
        if self.conserve_volume and any(map(is_layered, fields)):
            raise TransferError(
                "conserve_volume shifts the surface, and cannot move the target's layers. Use it "
                "on the 2D fields first, and extrude the new mesh under that surface."
            )

    def _supermesh(self, old: Fields, new: Fields) -> Supermesh:
        return self._supermeshes.get(old.cells, new.cells)

    def _correct(self, old: Fields, new: Fields, keeps_ranges: bool) -> None:
        if self.bounded:
            # With no passenger, a strategy that has no roles takes it to mean all of the fields.
            has_roles = self._user_of_roles() or len(old) > self.active_fields
            first = self.active_fields if is_state(old) and has_roles else 0
            self._limit(old, new, range(first, len(old)))
        elif keeps_ranges:
            self._limit(old, new, self._scalars_out_of_range(old, new))
        if self.conserve_energy:
            restore_energy(self._supermesh(old, new), old, new, self.depth, float(self.g))
        if self.conserve_volume:
            self._restore_volume(self._supermesh(old, new), old[1], new[1])

    def _restore_volume(self, supermesh: Supermesh, old: Function, new: Function) -> None:
        def volumes(cells: Cells, eta: Function) -> np.ndarray:
            depth = depth_values(cells, self.depth, 0)
            return cells.integrals(depth) + cells.integrals(cells.read(eta))

        cells = supermesh.target
        WaterBodies.of(supermesh, is_continuous(new)).restore_volume(
            new,
            self.open_boundaries,
            volumes(supermesh.donor, old),
            lambda: (volumes(cells, new), cells.area),
        )

    def _scalars_out_of_range(self, old: Fields, new: Fields) -> Iterator[int]:
        for index in range(self.active_fields if is_state(old) else 0, len(old)):
            source, target = old[index], new[index]
            space = new.cells.space(target.function_space()) if not target.ufl_shape else None
            if space is None or (space.nodal and clipped_if_within(source, target)):
                continue
            if not can_limit(space):
                raise TransferError(
                    f"'{source.name()}' would leave its range, and {target.ufl_element()} cannot "
                    "be limited. Use a degree of 3 or less, or give the model bounded=False."
                )
            yield index

    def _limit(self, old: Fields, new: Fields, indices: Iterable[int]) -> None:
        supermesh = self._supermesh(old, new)
        remap = LayerRemap.of(supermesh, old, new)
        for index in indices:
            source, target = old[index], new[index]
            if remap and is_layered(source):
                remap.content(source, target).limit(source, target)
            else:
                limit_to(new.cells, target, *value_range(old.cells, source))

    def _require_linear(self, purpose: str) -> None:
        for option in self._nonlinear_options:
            if getattr(self, option):
                raise TransferError(
                    f"{option}=True is not linear, so it cannot {purpose}. Pass "
                    f"{option}=False in adjoint runs."
                )


_OPTIONS = list(inspect.signature(TransferOperator).parameters)[:-1]


def keeping_ranges(operator: TransferOperator, wanted: bool = True) -> TransferOperator:
    """For a run's own operator: scalar passengers keep their range, unless the tape records."""
    operator._keeps_ranges = wanted  # noqa: SLF001
    return operator
