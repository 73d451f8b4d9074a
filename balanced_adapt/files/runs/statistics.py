"""The file of a run's statistics: UGRID, with a value at each vertex of one mesh."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from balanced_adapt.base.parallel import dealt
from balanced_adapt.base.pieces.exchange import share

from . import netcdf, ugrid
from .netcdf import variable, write_in_pieces
from .series import Header


class Totals(NamedTuple):
    """On several ranks, each has a share of the rows."""

    vertices: np.ndarray
    triangles: np.ndarray
    sums: dict[str, np.ndarray]  # all that the statistics go on from
    span: tuple[float, float]  # the first time and the last


def save(
    comm: MPI.Comm, path: Path, totals: Totals, values: Mapping[str, np.ndarray], header: Header
) -> None:
    """Collective. A variable whose units are "time" gets those of the time axis."""

    @contextmanager
    def creating() -> Iterator[Any]:
        title, (first, last) = "Statistics of an adaptive run", totals.span
        with netcdf.creating(path, title, [last], start=header.start_date) as dataset:
            dataset.Conventions += " UGRID-1.0"
            netcdf.put_projection(dataset, header.crs)
            dataset.createGroup("sums").first_time = first
            yield dataset

    points = ugrid.points_of(comm, totals.vertices, totals.triangles)
    variables = list(ugrid.mesh_variables(totals.triangles, points, header.radius))
    where = ugrid.location("node", header.crs, header.radius) | {"_FillValue": np.nan}
    dated = {"units": netcdf.time_units(header.start_date), "calendar": "standard"}
    for name, labels in header.labels.items():
        attributes = {**labels, **(dated if labels.get("units") == "time" else {})}
        variables.append(variable(name, ["node"], values[name], **attributes, **where))
    variables.append(variable("sums/vertices", ["node", "axis"], totals.vertices))
    variables += [variable(f"sums/{name}", ["node"], x) for name, x in totals.sums.items()]
    shares = {"node": len(totals.vertices), "face": len(totals.triangles)}
    write_in_pieces(comm, creating, variables, shares)


def load(comm: MPI.Comm, path: Path) -> Totals:
    """Collective."""

    @contextmanager
    def shares() -> Iterator[Callable[[int], Totals]]:
        with netcdf.opening(path) as dataset:

            def of_rank(rank: int) -> Totals:
                group = dataset["sums"]
                every = {"triangles": dataset["mesh_face_nodes"], **group.variables}
                rows = {name: x[share(len(x), rank, comm.size)] for name, x in every.items()}
                span = float(group.first_time), float(dataset["time"][0])
                return Totals(rows.pop("vertices"), rows.pop("triangles"), rows, span)

            yield of_rank

    return dealt(comm, shares)
