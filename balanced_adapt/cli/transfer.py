"""``balanced-adapt transfer``"""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from firedrake import COMM_WORLD

from ..errors import TransferError
from ..fem.cells import Cells
from ..fem.meshes import retagged
from ..input.domain import read_domain
from ..input.frame import Choices
from ..output.state import read_state, write_state
from ..parallel import everywhere, on_root_for_all
from ..registry import find_strategy, get_transfer
from .console import say
from .settings import Settings
from .simulation import measure


def execute(arguments: Namespace) -> None:
    given = {key: getattr(arguments, key) for key in ("transfer", "max_cells", "max_uncovered")}
    given["transfer"] = given["transfer"] or "balanced"  # a state need not hold a depth
    settings = Settings(**{key: value for key, value in given.items() if value is not None})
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
    operator = get_transfer(settings.transfer, max_uncovered=settings.max_uncovered, **physics)
    fields = operator(state.fields, retagged(domain.mesh, tags, state.open_boundaries))
    before, after = (
        measure(each, state.f, state.g, state.depth) for each in (state.fields, fields)
    )
    labels = {"time": state.time, "strategy": settings.transfer, "crs": domain.crs}
    write_state(arguments.output, fields, **physics, **labels)
    for remark in domain.remarks:
        say(remark)
    say(f"{'':10}{'before':>22}{'after':>22}")
    for name in ("cells", "imbalance", "volume", "energy"):
        say(f"{name:10}{before[name]:22.14g}{after[name]:22.14g}")
    say(f"Wrote {arguments.output}")
