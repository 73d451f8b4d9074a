"""``balanced-adapt transfer``"""

from argparse import Namespace
from pathlib import Path

from firedrake import COMM_WORLD

from balanced_adapt.adapt.loop.carrying import default_for, transfer_of_run
from balanced_adapt.adapt.output.diagnostics import measure
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.fem.meshes import retagged
from balanced_adapt.base.parallel import everywhere, on_root_for_all
from balanced_adapt.files.domain import read_domain
from balanced_adapt.files.frame import Choices
from balanced_adapt.files.runs.state import read_state, write_state
from balanced_adapt.transfers.registry import find_strategy

from .console import say, with_flags
from .settings import RunSettings, given_settings


def execute(arguments: Namespace) -> None:
    settings = RunSettings(**given_settings(arguments))
    strategy = everywhere(COMM_WORLD, lambda: find_strategy(settings.transfer))
    if on_root_for_all(COMM_WORLD, Path(arguments.output).exists) and not arguments.overwrite:
        raise TransferError(f"{arguments.output} exists. Add --overwrite, or choose another name.")
    state = read_state(arguments.state, max_cells=settings.max_cells)
    if state.mesh.extruded:
        raise TransferError(
            f"{arguments.state} is layered, and a mesh file has no layers. In Python, extrude the "
            "new mesh, and pass it with read_state(...).fields to get_transfer(...)."
        )
    Cells.of(state.mesh).require_plane(
        "This command",
        "In Python, pass read_state(...).fields and read_mesh(..., radius=...) to a transfer.",
    )
    if state.f is None and strategy.needs_state:
        raise TransferError(
            f"{arguments.state} holds no f. Write it with f=..., or use --transfer galerkin."
        )
    choices = Choices(arguments.crs, arguments.mesh_units, into=state.crs)
    domain = read_domain(arguments.mesh, choices, settings.max_cells, arguments.open_box or ())
    tags = domain.open_tags(arguments.open_boundaries)
    if arguments.open_boundaries is None:
        tags = tags or state.open_boundaries
    physics = {key: getattr(state, key) for key in ("f", "g", "depth", "open_boundaries")}
    options = physics | {"max_uncovered": settings.max_uncovered}
    options |= {"bounded": False} if arguments.unbounded else {}
    if arguments.open_boundaries is None and not state.open_boundaries:
        del options["open_boundaries"]
    name = arguments.transfer or default_for(state.fields, options)
    operator = transfer_of_run(name, state.fields, options)
    fields = operator(state.fields, retagged(domain.mesh, tags, state.open_boundaries))
    before, after = (
        measure(each, state.f, state.g, state.depth) for each in (state.fields, fields)
    )
    remeasured = after if "settings" in state.attributes else {}  # as `run` keeps them
    write_state(
        arguments.output,
        fields,
        time=state.time,
        start_date=state.start_date,
        strategy=name,
        crs=domain.crs,
        attributes=state.attributes | remeasured,
        **physics,
    )
    for remark in domain.remarks:
        say(with_flags(remark))
    say(f"{'':10}{'before':>22}{'after':>22}")
    for row in ("cells", "imbalance", "volume", "energy"):
        say(f"{row:10}{before[row]:22.14g}{after[row]:22.14g}")
    say(f"Wrote {arguments.output}")
