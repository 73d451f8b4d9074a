"""The numbers of cells that ba.remesh and animate.adapt make, for each parameter of a metric.

Usage, on the source stack: python -m benchmarks beside_animate
"""

from typing import Any

import animate
import firedrake as fd
from firedrake.mesh import MeshGeometry

import balanced_adapt as ba
from demos.report import table
from demos.seas import cell_count


def parameters(mesh: MeshGeometry) -> dict[str, dict[str, Any]]:
    x = fd.SpatialCoordinate(mesh)[0]
    sizes = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(0.02 + 0.1 * x)
    numbers = [("h_min", 0.04), ("h_max", 0.04), ("a_max", 1.5), ("hausdorff_number", 0.1)]
    numbers += [("gradation_factor", each) for each in (1.1, 2.0)]
    return {
        "none": {},
        **{f"{name} {value:g}": {name: value} for name, value in numbers},
        "h_min that varies": {"h_min": sizes},
        "h_max that varies": {"h_max": sizes},
        "h_max on one side": {"h_max": 0.02, "boundary_tag": 1},
        **{name: {name: None} for name in ("no_insert", "no_swap", "no_move", "no_surf")},
    }


def front(mesh: MeshGeometry, given: dict[str, Any], axis: int = 0) -> Any:
    """Cells of 0.15, which narrow to 0.01 across a line."""
    sizes = [0.15, 0.15]
    sizes[axis] = 0.01 + 0.28 * abs(fd.SpatialCoordinate(mesh)[axis] - 0.5)
    metric = animate.RiemannianMetric(mesh)
    metric.interpolate(fd.diag(fd.as_vector([each**-2 for each in sizes])))
    metric.set_parameters({"dm_plex_metric": given})
    return metric


def counts(remesher: Any) -> dict[str, int]:
    mesh = fd.UnitSquareMesh(20, 20)
    # All metrics on a mesh share one set of PETSc's parameters, so each is made as it is used.
    meshes = {name: remesher(mesh, front(mesh, x)) for name, x in parameters(mesh).items()}
    meshes["two metrics"] = remesher(mesh, front(mesh, {}), front(mesh, {}, axis=1))
    return {name: cell_count(each) for name, each in meshes.items()}


if __name__ == "__main__":
    ours, theirs = counts(ba.remesh), counts(animate.adapt)
    rows = [[x, ours[x], theirs[x], f"{ours[x] / theirs[x] - 1:+.0%}"] for x in ours]
    print(table(["parameter", "ba.remesh", "animate.adapt", "difference"], rows))
