"""Gusto's own output. Its gauges and diagnostics need no one mesh, and so can go on."""

from functools import partial
from pathlib import Path
from typing import Any

from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.parallel import on_root, on_root_for_all
from balanced_adapt.files.runs.folder import RunFolder
from balanced_adapt.files.runs.series import cut, record_count

from .stepper import GustoStepper

_ASKING_FOR_PICTURES = "dump_vtus", "dumpfreq", "dumplist", "dumplist_latlon"


def require_writable(wishes: Any) -> None:
    """Gusto's defaults would write VTK files too, but a script that keeps them asks for nothing."""
    asked = [name for name in ("dump_nc", "checkpoint") if getattr(wishes, name)]
    if wishes.dump_vtus and any(map(vars(wishes).get, _ASKING_FOR_PICTURES)):
        asked.append("dump_vtus")
    if asked:
        raise TransferError(
            f"Gusto's {' and '.join(asked)} cannot go on from one mesh to the next. Give the loop "
            "output=, which takes their place, or set them to False."
        )


class OwnOutput:
    """All of it is collective."""

    def __init__(self) -> None:
        self.is_resumed = self.may_replace = self._has_begun = False

    def begin(self, stepper: GustoStepper) -> None:
        """Before a step. The first time, it makes the files or takes them up again."""
        gusto = stepper.gusto
        if self._has_begun or not (paths := _paths(gusto)):
            return
        comm, time = gusto.io.mesh.comm, float(gusto.t)
        found = on_root_for_all(comm, lambda: [x for x in paths.values() if x.exists()])
        goes_on = self.is_resumed and len(found) == len(paths)
        if "point_data" in paths and comm.size > 1:
            raise TransferError("Gusto's point_data needs one rank. Give the loop gauges instead.")
        if found and not (self.is_resumed or self.may_replace or gusto.io.output.overwrite_files):
            raise TransferError(
                f"{found[0]} exists. Choose another dirname, or set Gusto's overwrite_files."
            )
        for path in paths.values():
            on_root(comm, partial(cut, path, time) if goes_on else RunFolder(path.parent).create)
        if not goes_on:
            self._dump(stepper, create=True)
        self._has_begun = True

    def stepped(self, stepper: GustoStepper) -> None:
        if self._has_begun:
            self._dump(stepper, create=False)

    def _dump(self, stepper: GustoStepper, create: bool) -> None:
        from gusto.core.io import DiagnosticsOutput, PointDataOutput

        gusto = stepper.gusto
        io, wishes, paths = gusto.io, gusto.io.output, _paths(gusto)
        steps, time, comm = gusto.step - 1, float(gusto.t), io.mesh.comm
        stepper.diagnose()
        if "diagnostics" in paths and (create or steps % wishes.diagfreq == 0):
            given = str(paths["diagnostics"]), io.diagnostics, wishes.dirname, comm
            DiagnosticsOutput(*given, create=create).dump(gusto.fields, time)
        period = wishes.pddumpfreq or wishes.dumpfreq
        if "point_data" in paths and (create or steps % period == 0):
            path = paths["point_data"]
            about = wishes.dirname, gusto.fields, comm, wishes.tolerance
            points = PointDataOutput(str(path), wishes.point_data, *about, create=create)
            points.dump_count = record_count(path)
            points.dump(gusto.fields, time)


def _paths(gusto: Any) -> dict[str, Path]:
    wishes = gusto.io.output
    is_asked = wishes.point_data or {"dump_diagnostics", "diagfreq"} & set(vars(wishes))
    wanted = {"point_data": wishes.point_data, "diagnostics": is_asked and wishes.dump_diagnostics}
    return {name: Path("results", wishes.dirname, f"{name}.nc") for name in wanted if wanted[name]}
