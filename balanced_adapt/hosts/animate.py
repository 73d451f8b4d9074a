"""Animate: stand-ins for its ``transfer`` and ``adapt``, and its remesher for our loop."""

from functools import wraps
from typing import Any

import numpy as np
from firedrake import Cofunction, Function, FunctionSpace, TestFunction, assemble, dx, inner
from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc

from balanced_adapt.adapt.metrics.metric import checked_metric, too_many_cells
from balanced_adapt.adapt.remeshing import remesh as remeshing
from balanced_adapt.base.arguments.fields import Fields
from balanced_adapt.base.arguments.parameters import limit_on
from balanced_adapt.base.arguments.targets import make_targets
from balanced_adapt.base.errors import TransferError, UnsupportedError
from balanced_adapt.base.fem.cells import Cells, cell_count
from balanced_adapt.base.fem.fields import Field, coefficients, parts, primal_space, store
from balanced_adapt.base.geometry.triangulation import MAX_CELLS
from balanced_adapt.base.interrupts import handlers_kept, stops_deferred
from balanced_adapt.base.notices import warn
from balanced_adapt.transfers.registry import find_strategy

# Firedrake's settings for the accuracy and speed of a projection that here is exact.
_TUNING = (
    "solver_parameters",
    "form_compiler_parameters",
    "use_slate_for_inverse",
    "constant_jacobian",
    "quadrature_degree",
    "ad_block_tag",
)
# Keywords that change what Firedrake computes, and that only Firedrake can honour.
_FIREDRAKE_ONLY = ("bcs", "subset", "access", "allow_missing_dofs", "default_missing_val")
_PHYSICS = ("f", "g", "open_boundaries", "depth", "total_depth", "f_min")
_OURS_ONLY = ("conserve_energy", "conserve_volume")
_NOT_OUR_TRANSPOSE = (
    "This is the adjoint of Animate's bounded projection, which lumps the mass matrix. On "
    "triangles, ba.transfer bounds a Function in another way, which has no adjoint."
)
_GATHERING = ("serialise", "remove_checkpoints")


def transfer(
    source: Any, target_space: Any, transfer_method: str = "project", **kwargs: Any
) -> Any:
    """Transfer once, with the signature of ``animate.transfer`` and any registered method.

    Keywords are the options of `TransferOperator`, or Firedrake's. To reuse the search and the
    solvers between calls, keep an operator from `get_transfer` instead. For a kind of mesh or
    of element that we do not take, "project" and "interpolate" are Firedrake's own.

    >>> _, eta = eddy(fd.SquareMesh(8, 8, 1e6))
    >>> space = fd.FunctionSpace(fd.SquareMesh(9, 7, 1e6), "CG", 1)
    >>> round(ba.volume(ba.transfer(eta, space)) / ba.volume(eta), 12)
    1.0
    """
    strategy = find_strategy(transfer_method)
    options = {key: value for key, value in kwargs.items() if key not in _TUNING}
    if transfer_method not in ("project", "interpolate"):
        return strategy(**options)(source, target_space)
    if not (isinstance(source, Function) and set(options) & set(_FIREDRAKE_ONLY)):
        is_lumped = isinstance(source, Cofunction) and options.pop("bounded", False)
        try:
            if not is_lumped:
                return strategy(**options)(source, target_space)
            warn(Fields([source], "source").cells.comm, _NOT_OUR_TRANSPOSE)
        except UnsupportedError:
            if not isinstance(source, Function | Cofunction) or set(options) & set(_OURS_ONLY):
                raise
    return by_firedrake(source, target_space, transfer_method, **kwargs)


@wraps(remeshing.remesh)
def remesh(mesh: MeshGeometry, metric: Function, *more_metrics: Function, **options: Any) -> Any:
    if not isinstance(mesh, MeshGeometry) or mesh.ufl_cell().cellname != "tetrahedron":
        # These say how Animate gathers a mesh on one rank, which here is not needed.
        options = {key: x for key, x in options.items() if key not in _GATHERING}
        return remeshing.remesh(mesh, metric, *more_metrics, **options)
    if ours := sorted(set(options) - {"name", *_GATHERING}):
        raise TransferError(f"Tetrahedra go to Animate, which has no {ours[0]}. Leave that out.")
    animate = require_animate("Build the source stack")
    if not all(isinstance(x, animate.RiemannianMetric) for x in (metric, *more_metrics)):
        raise TransferError("Tetrahedra go to Animate. Give each metric as a RiemannianMetric.")
    with stops_deferred(), handlers_kept():
        return animate.adapt(mesh, metric.copy(deepcopy=True), *more_metrics, **options)


def require_animate(remedy: str = "Use the default remesher, or build the source stack") -> Any:
    try:
        import animate

        animate.RiemannianMetric  # noqa: B018
    except (ImportError, AttributeError) as error:
        raise TransferError(
            "This needs Animate, which is not on PyPI. Install it with the commands in "
            "docs/hosts.md, which begin: git clone https://github.com/mesh-adaptation/animate"
        ) from error
    if not PETSc.Sys.hasExternalPackage("mmg"):
        raise TransferError(
            f"Animate needs a PETSc with Mmg. {remedy}, whose PETSc has --download-mmg."
        )
    return animate


def remesh_with_animate(
    mesh: MeshGeometry, metric: Function, *, max_cells: int = MAX_CELLS
) -> MeshGeometry:
    """Adapt through ``animate.adapt``. Its coast may move by a thousandth of the domain's size."""
    animate, cells = require_animate(), Cells.of(mesh)
    cells.require_plane("Animate's remesher", "Use the default remesher.")
    checked_metric(cells, metric, max_cells := limit_on("max_cells", max_cells))
    if not isinstance(metric, animate.RiemannianMetric):
        size = float(np.sqrt(cells.total(cells.area)))
        limits = {"h_min": 1e-7 * size, "h_max": size, "a_max": 1e5, "gradation_factor": 1.5}
        values, metric = coefficients(metric), animate.RiemannianMetric(metric.function_space())
        store(metric, values)
        # Mmg's own distance is 0.01 in any units, which in metres asks for a vast mesh.
        metric.set_parameters({"dm_plex_metric": {**limits, "hausdorff_number": 1e-3 * size}})
    for _ in range(3):
        try:
            with stops_deferred(), handlers_kept():
                result = animate.adapt(mesh, metric)
        except PETSc.Error as error:
            if mesh.comm.size > 1:  # the other ranks wait inside Animate, so the job must abort
                raise
            raise TransferError(
                f"Animate could not remesh (PETSc error {error.ierr}). Try a smoother metric, or "
                "the default remesher."
            ) from error
        excess = cell_count(result) / max_cells
        if not 1 < excess < 2:
            break
        metric = metric.copy(deepcopy=True)
        store(metric, coefficients(metric) * 0.95 / excess)
    if excess > 1:
        raise too_many_cells("The new mesh would have", excess * max_cells, max_cells)
    return result


def by_firedrake(
    source: Field, target: Any, method: str, bounded: bool = False, **keywords: Any
) -> Field:
    """The target is a mesh, a space, or a field to fill. A Cofunction gets the transpose."""
    keywords = {key: value for key, value in keywords.items() if key not in _PHYSICS}
    if isinstance(target, MeshGeometry):
        target = FunctionSpace(target, source.ufl_element().reconstruct(cell=target.ufl_cell()))
    (target,) = make_targets([source], target)
    for old, new in zip(parts([source]), parts([target]), strict=True):
        if primal_space(old) == primal_space(new) and not keywords:
            new.assign(old)
        elif method == "interpolate":
            new.interpolate(old, **keywords)
        elif isinstance(old, Function):
            _project(old, new, bounded, keywords)
        else:
            _project_back(old, new, bounded, keywords)
    return target


def _project(old: Function, new: Function, lumped: bool, keywords: dict[str, Any]) -> None:
    masses = _lumped_masses(new.function_space()) if lumped else None
    new.project(old, **keywords)
    if masses is not None:
        store(new, coefficients(_load(new)) / masses)


def _project_back(old: Cofunction, new: Cofunction, lumped: bool, keywords: dict[str, Any]) -> None:
    if lumped:
        density = Function(primal_space(old))
        store(density, coefficients(old) / _lumped_masses(primal_space(old)))
    else:
        density = old.riesz_representation()
    new.assign(_load(Function(primal_space(new)).project(density, **keywords)))


def _lumped_masses(space: Any) -> Any:
    element = space.ufl_element()
    if (element.family(), element.degree()) != ("Lagrange", 1):
        raise TransferError(
            f"Here bounded=True lumps the mass matrix, which does not suit {element}. Use CG1."
        )
    return coefficients(_load(Function(space).assign(1)))


def _load(field: Function) -> Cofunction:
    return assemble(inner(field, TestFunction(field.function_space())) * dx)
