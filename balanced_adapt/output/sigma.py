"""The vertical coordinates of a layered state file."""

from __future__ import annotations

from typing import Any

import numpy as np

from .netcdf import put


def put_layers(dataset: Any, heights: np.ndarray, on_faces: dict[str, str]) -> None:
    """``heights`` are shaped (faces, corners, interfaces)."""
    z = heights.mean(axis=1).T
    bed, surface = z.min(axis=0), z.max(axis=0)
    sigmas = (z - surface) / (surface - bed)
    sigma = sigmas.mean(axis=1)
    bounds = np.column_stack([sigma[:-1], sigma[1:]])
    layer = put(dataset, "layer", ["layer"], bounds.mean(axis=1), positive="up", axis="Z")
    edges = put(dataset, "layer_bounds", ["layer", "bound"], bounds)
    layer.setncatts({"long_name": "mean sigma of each layer", "units": "1", "bounds": edges.name})
    if np.ptp(sigmas, axis=1).max() < 1e-6:  # otherwise CF's formula would give wrong heights
        layer.standard_name, layer.computed_standard_name = "ocean_sigma_coordinate", "altitude"
        for each in (layer, edges):
            each.formula_terms = f"sigma: {each.name} eta: layers_top depth: layers_bottom"
    for name, dimensions, values, standard_name, long_name in (
        (
            "layers_top",
            ["time"],
            surface[None],
            "sea_surface_height_above_geoid",
            "top of the mesh",
        ),
        ("layers_bottom", [], -bed, "sea_floor_depth_below_geoid", "depth of the mesh"),
        ("layer_z", ["time", "layer"], (z[None, 1:] + z[None, :-1]) / 2, "altitude", "height"),
    ):
        labels = {"standard_name": standard_name, "long_name": long_name, "units": "m"}
        put(dataset, name, [*dimensions, "face"], values, **labels, **on_faces)
    dataset["layer_z"].positive = "up"
