"""Records a transfer, or a model's steps, on the tape of ``firedrake.adjoint``."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from firedrake import Cofunction, Function
from firedrake.mesh import MeshGeometry
from pyadjoint import (
    Block,
    continue_annotation,
    get_working_tape,
    pause_annotation,
    stop_annotating,
)

from balanced_adapt.base.arguments.parameters import depends_on_mesh
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.fields import mesh_of
from balanced_adapt.base.fem.variables import Changeable, contents, put_contents, variables
from balanced_adapt.base.parallel import differs

Fill = Callable[[Sequence[Any], Sequence[Any]], None]
"""Fills targets from sources. Given Cofunctions, it applies the transpose of its linear part."""


def record(
    owner: Any,
    settings: Iterable[str],
    fill: Fill,
    sources: Sequence[Function],
    targets: Sequence[Function],
    linear_part: Fill | None = None,
) -> None:
    """Fill the targets, by an affine map that depends on these attributes of ``owner``."""
    saved = SavedSettings(owner, settings, [mesh_of(each) for each in (*sources, *targets)])
    block = AffineBlock(saved, fill, linear_part or fill, sources, targets)
    with stop_annotating(), saved.in_force({}):
        fill(sources, targets)
    block.record(targets)


class AffineBlock(Block):
    """Its tangent is its linear part, and its adjoint and Hessian are the transpose of that.

    The Functions in its settings follow the sources as dependencies. So a replay sees new values
    of them, and a derivative that needs them is refused.
    """

    def __init__(
        self,
        saved: SavedSettings,
        fill: Fill,
        linear_part: Fill,
        sources: Sequence[Function],
        targets: Sequence[Function],
    ) -> None:
        super().__init__()
        self._settings, self._fill, self._linear_part = saved, fill, linear_part
        self._old = [each.function_space() for each in sources]
        self._new = [each.function_space() for each in targets]
        for source in sources:
            self.add_dependency(source)

    def record(self, targets: Sequence[Function]) -> None:
        for function in self._settings.functions:
            self.add_dependency(function)
        parameters = self.get_dependencies()[len(self._old) :]
        self._parameters = [(each, contents(each.saved_output)) for each in parameters]
        get_working_tape().add_block(self)
        for target in targets:
            self.add_output(target.create_block_variable())

    def _map(self, fill: Fill, inputs: Any, blanks: list[Any], results: list[Any]) -> list[Any]:
        given = [blank if x is None else x for x, blank in zip(inputs, blanks, strict=False)]
        newer = {
            id(each.output): each.saved_output
            for each, first in self._parameters
            if differs(self._old[0].mesh().comm, contents(each.saved_output), first)
        }
        with stop_annotating(), self._settings.in_force(newer):
            fill(given, results)
        return results

    def _forward(self, fill: Fill, inputs: Sequence[Function | None]) -> list[Function]:
        sides = ([Function(V) for V in side] for side in (self._old, self._new))
        return self._map(fill, inputs, *sides)

    def _backward(self, seeds: Sequence[Cofunction | None]) -> list[Cofunction | None]:
        self._refuse_parameters(lambda each: each.is_control_dependent)
        sides = ([Cofunction(V.dual()) for V in side] for side in (self._new, self._old))
        return self._map(self._linear_part, seeds, *sides) + [None] * len(self._parameters)

    def _refuse_parameters(self, varies: Callable[[Any], bool]) -> None:
        for each, _ in self._parameters:
            if varies(each):
                raise TransferError(
                    f"'{each.output.name()}' depends on a control, but transfers and ShallowWater "
                    "have no derivative with respect to f, g, the depth or the drag. Take the "
                    "controls from the fields alone, or use finite differences for this one."
                )

    def prepare_recompute_component(self, inputs: Any, relevant_outputs: Any) -> Any:
        return self._forward(self._fill, inputs)

    def prepare_evaluate_tlm(self, inputs: Any, tlm_inputs: Any, relevant_outputs: Any) -> Any:
        self._refuse_parameters(lambda each: each.tlm_value is not None)
        return self._forward(self._linear_part, tlm_inputs)

    def prepare_evaluate_adj(self, inputs: Any, adj_inputs: Any, relevant_dependencies: Any) -> Any:
        return self._backward(adj_inputs)

    def prepare_evaluate_hessian(self, inputs: Any, hessian_inputs: Any, *_: Any) -> Any:
        return self._backward(hessian_inputs)

    def recompute_component(self, *arguments: Any) -> Any:
        *_, index, prepared = arguments
        return prepared[index]

    evaluate_tlm_component = evaluate_adj_component = recompute_component

    def evaluate_hessian_component(self, *arguments: Any) -> Any:
        *_, index, _relevant, prepared = arguments
        return prepared[index]


class SavedSettings:
    """These attributes of ``owner``, the values in them, and where the meshes' vertices lie."""

    def __init__(self, owner: Any, names: Iterable[str], meshes: list[MeshGeometry]) -> None:
        self._owner, self._comm = owner, meshes[0].comm
        self._saved: dict[int, tuple[Changeable, np.ndarray]] = {}
        self.functions: list[Function] = []
        """Those in the settings. One that a callable gives is known once that has been called."""
        for mesh in meshes:
            self._save(mesh.coordinates)
        self._settings = {name: self._remembered(getattr(owner, name)) for name in names}

    def _remembered(self, setting: Any) -> Any:
        if not depends_on_mesh(setting):
            return self._noted(setting)

        @cache
        def once(mesh: MeshGeometry) -> Any:
            continue_annotation()  # so that the tape sees whether it comes from a control
            try:
                return self._noted(setting(mesh))
            finally:
                pause_annotation()

        return once

    def _noted(self, value: Any) -> Any:
        for variable in variables(value):
            if self._save(variable) and isinstance(variable, Function):
                self.functions.append(variable)
                self._save(mesh_of(variable).coordinates)
        return value

    def _save(self, variable: Changeable) -> bool:
        if new := id(variable) not in self._saved:
            self._saved[id(variable)] = variable, contents(variable)
        return new

    @contextmanager
    def in_force(self, newer: Mapping[int, Function]) -> Iterator[None]:
        """``newer`` has values that replace the saved ones of some `functions`, by their id."""
        settings = {name: getattr(self._owner, name) for name in self._settings}
        displaced = []
        try:
            for key, (variable, saved) in self._saved.items():
                now, then = contents(variable), contents(newer[key]) if key in newer else saved
                if differs(self._comm, now, then):
                    displaced.append((variable, now))
                    put_contents(variable, then)
            vars(self._owner).update(self._settings)
            yield
        finally:
            vars(self._owner).update(settings)
            for variable, now in reversed(displaced):
                put_contents(variable, now)
