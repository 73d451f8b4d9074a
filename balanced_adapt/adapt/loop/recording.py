"""What the loop asks of a model, so that an `Output` can record it and resume it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np

from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.fields import listed, parts
from balanced_adapt.files.runs.state import write_state

from ..output.output import Output, Points, Scene, writer_of
from .carrying import default_for
from .hooks import plan_under
from .stopwatch import timed

_PHYSICS = "f", "g", "depth", "open_boundaries"


class Unrecorded:
    """A run without output."""

    @contextmanager
    def started(self, model: Any, adapts: int, is_afresh: bool) -> Iterator[tuple[Any, int]]:
        """Gives the model to go on with, and the number of cycles that it has done."""
        yield model, 0

    def begin(self, model: Any) -> None: ...

    def stepped(self, model: Any, dt: float) -> None: ...

    def advance(self, model: Any, duration: float) -> None:
        model.advance(duration)


class Recording(Unrecorded):
    def __init__(self, output: Output, gauges: Points, transfer: Any) -> None:
        self._output, self._writer = output, writer_of(output)
        self._gauges, self._transfer = gauges, transfer

    @contextmanager
    def started(self, model: Any, adapts: int, is_afresh: bool) -> Iterator[tuple[Any, int]]:
        writer, self._time = self._writer, self._writer.time or 0.0
        with self._output:
            try:
                resumes = writer.hold(plan_under(model), self._gauges)
            except TransferError:
                getattr(model, "put_files_back", lambda: None)()
                raise
            if writer.folder.may_replace:
                getattr(model, "allow_replacing_files", lambda: None)()
            if resumes and is_afresh and not writer.cycles_done:
                writer.forget_first_state()
            elif resumes and not hasattr(model, "resumed_from"):
                raise TransferError(
                    f"A {type(model).__name__} cannot go on from {writer.last_state}. Give it a "
                    "method resumed_from(path), or pass overwrite=True."
                )
            elif resumes:
                with timed("files"):
                    model = model.resumed_from(writer.last_state)
                self._time = writer.time or 0.0
                self.begin(model)
            yield model, writer.skip(adapts)

    def _scene(self, model: Any) -> Scene:
        time = getattr(model, "time", None)
        time = float(time) if isinstance(time, Real) else self._time
        fields, options = parts(listed(model.fields)), model.transfer_options
        physics = {key: options[key] for key in _PHYSICS if options.get(key) is not None}
        keywords: Mapping[str, Any] = physics | getattr(model, "file_options", {})
        save = getattr(
            model, "write_state", partial(write_state, fields=fields, time=time, **keywords)
        )
        return Scene(fields, time, keywords, save, getattr(model, "bed_that_dries", None))

    @timed("files")
    def begin(self, model: Any) -> None:
        scene, name = self._scene(model), self._transfer
        if name is None:
            name = default_for(scene.fields, model.transfer_options)
        self._writer.strategy = self._writer.strategy or (name if isinstance(name, str) else None)
        self._writer.begin(scene)

    @timed("files")
    def stepped(self, model: Any, dt: float) -> None:
        self._time += dt
        scene = self._scene(model)
        self._writer.watcher(scene)(scene.time)

    def advance(self, model: Any, duration: float) -> None:
        if hasattr(model, "watched"):
            with model.watched(self._writer.watcher(self._scene(model))):
                model.advance(duration)
        else:
            dt = getattr(model, "dt", None)
            count = max(int(np.ceil(duration / float(dt) - 1e-9)), 1) if dt else 1
            for _ in range(count):
                model.advance(duration / count)
                self.stepped(model, duration / count)
        with timed("files"):
            self._writer.commit(self._scene(model))


def recording_of(
    model: Any, output: Output | str | PathLike[str] | None, gauges: Points, transfer: Any
) -> Unrecorded:
    if output is not None:
        return Recording(output if isinstance(output, Output) else Output(output), gauges, transfer)
    getattr(model, "check_own_output", lambda: None)()
    return Unrecorded()
