"""The metric that resolves the curvature of fields with a given number of cells."""

from collections.abc import Sequence

from firedrake import Function

from .curvature import principal
from .shaper import Shaper, Wishes
from .sizes import Size
from .tally import Tally, checked_fields, horizontal_values


def hessian_metric(
    field: Function | Sequence[Function],
    cells: float,
    *,
    max_aspect: float = 4.0,
    cap_wall_cells: bool = True,
    min_size: Size = None,
    max_size: Size = None,
) -> Function:
    """The metric that asks for about this many cells, placed to resolve the curvature of fields.

    With |H| the Hessian with its eigenvalues made positive, it is a multiple of
    |H| / det(|H|)^(1/6), in 1/m². That minimises the error of linear interpolation in L2, and gives
    the same mesh in any units.

    :param field: a scalar, a vector, a mixed function, or several of those. With more than a
        scalar, H² is the sum of each field's squared Hessians over that field's variance. On an
        extruded mesh both are means over all levels, and the metric lies on the base mesh.
    :param cells: `remesh` gives this many within 15%, and warns if the coast alone needs more.
    :param max_aspect: the most that a cell may be stretched. With 1, remeshing is quicker.
    :param cap_wall_cells: make cells at the boundary no longer than they are wide. Stretched
        cells there are the balanced transfer's weak spot.
    :param min_size: the shortest edge to ask for, in m: a number, a dict from cell tags to numbers,
        a callable from a mesh to an expression, or a ``Function`` on any mesh of the sea. By
        default it is a thousandth of the edge of a uniform mesh with these many cells.
    :param max_size: the longest edge to ask for, in any of those forms. If the sizes do not fit the
        number of cells, the sizes hold and a warning gives the number that they need.

    >>> _, eta = eddy(fd.SquareMesh(8, 8, 1e6))
    >>> metric = ba.hessian_metric(eta, cells=500)
    >>> print(round(fd.assemble(fd.sqrt(fd.det(metric)) * fd.dx) / (3**0.5 / 4), -2))
    500.0
    """
    return metric_for(field, Wishes(cells, max_aspect, cap_wall_cells, min_size, max_size))


def metric_for(field: Function | Sequence[Function], wishes: Wishes) -> Function:
    fields = checked_fields(field)
    if len(fields) > 1 or (values := horizontal_values(fields)[0]).ndim > 2:
        return Shaper(fields.cells, wishes).of_squares(Tally(fields).relative())
    shaper = Shaper(fields.cells, wishes)
    sizes, axes = principal(shaper.curvature.hessian(values))
    return shaper.metric(abs(sizes), axes, shaper.curvature.rounding(values))
