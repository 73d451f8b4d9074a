"""The vertical coordinates of a layered state file."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from ..parallel import extremes
from .in_pieces import Variable, variable


def layer_variables(
    comm: MPI.Comm, heights: np.ndarray, on_faces: dict[str, str]
) -> Iterator[Variable]:
    """Collective. ``heights`` are shaped (faces, corners, interfaces)."""
    z = heights.mean(axis=1).T
    bed, surface = z.min(axis=0), z.max(axis=0)
    sigmas = (z - surface) / (surface - bed)
    sigma = comm.allreduce(sigmas.sum(axis=1)) / comm.allreduce(len(bed))
    bounds = np.column_stack([sigma[:-1], sigma[1:]])
    layer = variable("layer", ["layer"], bounds.mean(axis=1), positive="up", axis="Z")
    edges = variable("layer_bounds", ["layer", "bound"], bounds)
    layer.attributes.update(long_name="mean sigma of each layer", units="1", bounds=edges.path)
    # Otherwise CF's formula would give wrong heights.
    if np.ptp(extremes(comm, sigmas, 1), axis=0).max() < 1e-6:
        layer.attributes["standard_name"] = "ocean_sigma_coordinate"
        layer.attributes["computed_standard_name"] = "altitude"
        for each in (layer, edges):
            terms = f"sigma: {each.path} eta: layers_top depth: layers_bottom"
            each.attributes["formula_terms"] = terms
    yield from (layer, edges)

    def height(name: str, dimensions: list[str], values: np.ndarray, **labels: str) -> Variable:
        return variable(name, [*dimensions, "face"], values, **labels, units="m", **on_faces)

    yield height(
        *("layers_top", ["time"], surface[None]),
        standard_name="sea_surface_height_above_geoid",
        long_name="top of the mesh",
    )
    yield height(
        *("layers_bottom", [], -bed),
        standard_name="sea_floor_depth_below_geoid",
        long_name="depth of the mesh",
    )
    yield height(
        *("layer_z", ["time", "layer"], (z[None, 1:] + z[None, :-1]) / 2),
        standard_name="altitude",
        long_name="height",
        positive="up",
    )
