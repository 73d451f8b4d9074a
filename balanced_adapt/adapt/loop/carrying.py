"""The transfer that a run gets when it names one, or says nothing."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from firedrake import Function, FunctionSpace
from firedrake.mesh import MeshGeometry
from pyadjoint import annotate_tape, stop_annotating

from balanced_adapt.base.arguments.fields import Fields
from balanced_adapt.base.arguments.parameters import Parameter, evaluated
from balanced_adapt.base.fem.calculus import to_degree
from balanced_adapt.base.fem.cells import Cells
from balanced_adapt.base.geometry.reference import degree_of
from balanced_adapt.transfers.operators.operator import TransferOperator, keeping_ranges
from balanced_adapt.transfers.registry import default_strategy, find_strategy, get_transfer
from balanced_adapt.transfers.strategies.balanced_quiet import BalancedQuiet
from balanced_adapt.transfers.strategies.collocation import sample
from balanced_adapt.transfers.water.bed import depth_values, is_dry


def transfer_of_run(
    name: str | None, fields: Sequence[Function], options: Mapping[str, Any]
) -> TransferOperator:
    """For these fields as they now are. Tracers keep their range unless ``bounded`` is given."""
    name, options = name or default_for(fields, options), dict(options)
    if annotate_tape() and issubclass(find_strategy(name), BalancedQuiet):
        options |= _with_fixed_depth(Fields(fields, "model's"), options)
    return keeping_ranges(get_transfer(name, **options), "bounded" not in options)


@stop_annotating()
def default_for(fields: Sequence[Function], options: Mapping[str, Any]) -> str:
    """Where there is no water, there is no rate of change to keep."""
    depth, cells = options.get("depth"), Fields(fields, "model's").cells
    if depth is not None and not (options.get("total_depth") or cells.radius):
        has_land = is_dry(depth_values(cells, depth, 2), 1)
        depth = None if cells.comm.allreduce(int(has_land)) else depth
    return default_strategy({"depth": depth})


def _with_fixed_depth(fields: Fields, options: Mapping[str, Any]) -> dict[str, Any]:
    """Like the meshes, the depth that weighs the transfer is no part of a derivative."""
    if options.get("depth") is None:
        return {}
    degree = 2 * fields.cells.space(fields[0].function_space()).degree
    elevation = fields[1] if options.get("total_depth") else None
    return {"depth": _off_the_tape(options["depth"], elevation, degree), "total_depth": False}


def _off_the_tape(
    depth: Parameter, elevation: Function | None, degree: int
) -> Callable[[MeshGeometry], Function]:
    def on_mesh(mesh: MeshGeometry) -> Function:
        given = evaluated(depth, mesh)  # a host builds its solver here, which the tape must see
        with stop_annotating():
            cells = Cells.of(mesh)
            terms = [depth_values(cells, given, degree)]
            if elevation is not None:
                terms.append(cells.read(sample(elevation, mesh)))
            highest = max(degree_of(len(each)) for each in terms)
            result = Function(FunctionSpace(mesh, "DG", highest), name="depth")
            cells.write(result, np.sum([to_degree(each, highest) for each in terms], axis=0))
        return result

    return on_mesh
