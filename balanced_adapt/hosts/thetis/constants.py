"""Firedrake's tape does not see a Constant change, so each step on it would find the last tide."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from firedrake import Constant
from pyadjoint import Block, Tape
from ufl import BaseForm
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from balanced_adapt.adapt.objects.members import temporarily
from balanced_adapt.base.fem.variables import contents, put_contents

_SWEEPS = "recompute", "evaluate_adj", "evaluate_tlm", "evaluate_hessian"


@contextmanager
def constants_taped() -> Iterator[None]:
    """Whatever is taped within this is always evaluated with its Constants as they then were."""
    tapes_own = Tape.add_block

    def add_block(tape: Tape, block: Block) -> int:
        held = getattr(block, "__dict__", {}).values()
        forms = [each for each in held if isinstance(each, BaseForm | Expr)]
        constants = [each for form in forms for each in extract_type(form, Constant)]
        if constants:
            as_taped = _holding(constants, list(map(contents, constants)))
            for name in _SWEEPS:
                setattr(block, name, as_taped(getattr(block, name)))
        return tapes_own(tape, block)

    with temporarily(Tape, add_block=add_block):
        yield


@contextmanager
def _holding(constants: Sequence[Constant], values: Sequence[np.ndarray]) -> Iterator[None]:
    present = list(map(contents, constants))
    try:
        for constant, value in zip(constants, values, strict=True):
            put_contents(constant, value)
        yield
    finally:
        for constant, value in zip(constants, present, strict=True):
            put_contents(constant, value)
