"""What the adaptive loop asks of a model."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, Self

from firedrake import Function


class AdaptiveModel(Protocol):
    """All that `adaptive_loop` needs from a model. Yours need not inherit from it.

    A model may add these:

    - ``forecast(duration)`` yields its fields at moments of a cheaper run, for looking ahead.
      With it, the loop looks ahead by default.
    - ``dt`` is the length of its step, which ``overlap=`` needs. If it has a ``time`` above zero,
      it counts as under way, and its first remesh has an overlap too.
    - ``overlap`` is the number of such steps that it wants by default.
    - ``time`` is what its output is labelled with. With ``dt``, that records each step.
    - ``resumed_from(path)`` returns it as a state file of its output has it, for ``resume=True``.
    - ``file_options`` are further keywords of `write_state`, such as ``labels``.
    - ``needed_size`` is a ``max_size`` of its own, which holds beside the user's.
    - ``gauges`` lists points that a simplified coast must leave in the water.
    - ``started_on(mesh)`` returns it in its first state on that mesh, for ``adapt_first=True``.
    - ``without_banners()`` is a context in which it prints less, for ``progress=True``.
    - ``check_can_remesh()`` raises at the start, if a remesh is sure to be refused.
    - ``extrude(base)`` returns its extruded mesh over a new base. Without that, the bed is
      projected from the first mesh.

    >>> class Frozen:
    ...     transfer_options = {"f": 1e-4}
    ...     def __init__(self, fields): self.fields = fields
    ...     def advance(self, duration): pass
    ...     def with_fields(self, fields): return Frozen(fields)
    >>> (model,) = ba.adaptive_loop(Frozen(eddy(fd.SquareMesh(8, 8, 1e6))), 1, 3600)
    >>> ba.imbalance(*model.fields, f=1e-4) < 1e-12
    True
    """

    @property
    def fields(self) -> Sequence[Function]:
        """The velocity, the elevation, and any passengers."""

    @property
    def transfer_options(self) -> Mapping[str, Any]:
        """Options for a transfer that is given by name: ``f``, ``depth`` and the like."""

    def advance(self, duration: float) -> None:
        """Step the fields forward."""

    def with_fields(self, fields: Sequence[Function]) -> Self:
        """The model that carries on from these fields, which lie on a new mesh."""
