"""Records a transfer on the tape of ``firedrake.adjoint``."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from firedrake import Cofunction, Function
from pyadjoint import Block, get_working_tape

Fill = Callable[[Sequence[Any], Sequence[Any]], None]


class TransferBlock(Block):
    """A linear map: its tangent is itself, and its adjoint and Hessian are its transpose."""

    def __init__(self, fill: Fill, sources: Sequence[Function], targets: Sequence[Function]):
        super().__init__()
        self._fill = fill
        self._old = [each.function_space() for each in sources]
        self._new = [each.function_space() for each in targets]
        for source in sources:
            self.add_dependency(source)

    def record(self, targets: Sequence[Function]) -> None:
        get_working_tape().add_block(self)
        for target in targets:
            self.add_output(target.create_block_variable())

    def _map(self, inputs: Sequence[Any], blanks: list[Any], results: list[Any]) -> list[Any]:
        given = [blank if x is None else x for x, blank in zip(inputs, blanks, strict=True)]
        self._fill(given, results)
        return results

    def _forward(self, inputs: Sequence[Function | None]) -> list[Function]:
        return self._map(inputs, *([Function(V) for V in side] for side in (self._old, self._new)))

    def _backward(self, seeds: Sequence[Cofunction | None]) -> list[Cofunction]:
        sides = ([Cofunction(V.dual()) for V in side] for side in (self._new, self._old))
        return self._map(seeds, *sides)

    def prepare_recompute_component(self, inputs: Any, relevant_outputs: Any) -> Any:
        return self._forward(inputs)

    def prepare_evaluate_tlm(self, inputs: Any, tlm_inputs: Any, relevant_outputs: Any) -> Any:
        return self._forward(tlm_inputs)

    def prepare_evaluate_adj(self, inputs: Any, adj_inputs: Any, relevant_dependencies: Any) -> Any:
        return self._backward(adj_inputs)

    def prepare_evaluate_hessian(self, inputs: Any, hessian_inputs: Any, *_: Any) -> Any:
        return self._backward(hessian_inputs)

    def recompute_component(self, inputs: Any, variable: Any, idx: int, prepared: Any) -> Any:
        return prepared[idx]

    def evaluate_tlm_component(
        self, inputs: Any, tangents: Any, variable: Any, idx: int, prepared: Any = None
    ) -> Any:
        return prepared[idx]

    evaluate_adj_component = evaluate_tlm_component

    def evaluate_hessian_component(
        self,
        inputs: Any,
        hessian_inputs: Any,
        adj_inputs: Any,
        variable: Any,
        idx: int,
        relevant_dependencies: Any,
        prepared: Any = None,
    ) -> Any:
        return prepared[idx]
