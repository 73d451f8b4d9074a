"""Lets ``load_state`` work on any mesh, so that ``make_solver`` sees the same start on each."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from firedrake import Function, FunctionSpace
from firedrake.mesh import MeshGeometry
from pyadjoint import no_annotations

from balanced_adapt.adapt.loop.carrying import transfer_of_run
from balanced_adapt.base.errors import TransferError
from balanced_adapt.base.fem.checkpoint import saved_mesh
from balanced_adapt.base.fem.extrusion import is_extruded
from balanced_adapt.base.fem.fields import mesh_of
from balanced_adapt.base.fem.variables import put
from balanced_adapt.transfers.operators.operator import keeping_ranges
from balanced_adapt.transfers.strategies.collocation import sample
from balanced_adapt.transfers.strategies.galerkin import AlongLayers, Galerkin

from .handover import physics
from .patches import exports_loaded_by
from .run import Run
from .solver import ThetisSolver


class HotStart:
    def __init__(self) -> None:
        self._loaded: dict[str, tuple[Function, dict[str, Any]]] = {}

    @contextmanager
    def on_any_mesh(self, runs: Sequence[Run], is_first: bool) -> Iterator[None]:
        """``runs`` are those that are being built."""
        galerkin = keeping_ranges(AlongLayers(max_uncovered=1))
        moved: dict[int, Function] = {}  # the source of each field, by that field's id

        @no_annotations
        def load(thetis_own: Any, exporter: Any, index: int, field: Function) -> dict[str, Any]:
            path, mesh = exporter.gen_filename(index), mesh_of(field)
            if path not in self._loaded:
                exporter = copy.copy(exporter)
                if not (exporter.dumb_checkpoint or (is_first and hasattr(mesh, "sfXC"))):
                    mesh = _mesh_of_export(path, mesh)
                exporter.function_space = FunctionSpace(mesh, field.ufl_element())
                source = Function(exporter.function_space, name=field.name())
                self._loaded[path] = source, thetis_own(exporter, index, source)
            source, metadata = self._loaded[path]
            if mesh_of(source) is mesh_of(field):
                put(field, source)
            # The run's own state follows, so a layered H(div) velocity may as well stay out.
            elif is_first or not is_extruded(mesh) or field.ufl_element().mapping() == "identity":
                galerkin(source, field)
                moved[id(field)] = source
                for run in runs if is_first else ():
                    _move_flow(run.solver, moved)
            return metadata

        with exports_loaded_by(load):
            yield


def _move_flow(solver: ThetisSolver, moved: dict[int, Function]) -> None:
    """Once both the velocity and the elevation have come, move them again, in balance."""
    flow = [solver.fields.get(label) for label in ("uv_2d", "elev_2d")]
    if not all(id(each) in moved for each in flow):
        return
    u, eta = (moved.pop(id(each)) for each in flow)
    state = Galerkin()(u, mesh_of(eta)), eta  # each file has its own copy of the mesh
    options = physics(solver, lambda _: solver)
    options.update(active_fields=2, max_uncovered=1)
    space = FunctionSpace(solver.mesh2d, "DG", 2, variant="equispaced")
    for name in ("f", "depth"):
        options[name] = partial(sample, Function(space).interpolate(options[name](solver.mesh2d)))
    transfer_of_run(None, state, options)(state, flow)


def _mesh_of_export(path: str, like: MeshGeometry) -> MeshGeometry:
    if not Path(path).is_file():
        raise TransferError(
            f"load_state looks for {path}, which does not exist. Check its index and outputdir, "
            "and that the field was among fields_to_export_hdf5."
        )
    mesh = saved_mesh(path, is_extruded(like), like.comm)
    if not hasattr(mesh, "sfXC"):
        mesh.sfXC = None  # by which Thetis knows a mesh from a file. An extruded one lacks it.
    return mesh
