"""Remeshing with Mmg, through mmgpy."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from firedrake import Function
from firedrake.mesh import MeshGeometry
from scipy.spatial import KDTree

from ..balance.parameters import number
from ..errors import TransferError
from ..fem.meshes import GatheredMesh, build_mesh
from ..fem.triangulation import MAX_CELLS, Triangulation
from ..interrupts import interrupts_deferred
from ..parallel import on_root
from .inner_lines import refine_inner_lines
from .metric import checked_metric
from .outline import Outline

_COAST_CAP = 1.5
_GRADATION = 1.5


def remesh(
    mesh: MeshGeometry,
    metric: Function,
    *,
    max_cells: int = MAX_CELLS,
    coast_tolerance: float = 0.0,
    cap_coast_cells: bool = True,
) -> MeshGeometry:
    """A new mesh that fits the metric, with the same coastline, boundary tags and interior tags.

    Collective. Mmg is serial, so rank 0 does the work.

    :param max_cells: a metric that asks for more is refused.
    :param coast_tolerance: how far the coast may move, which lets Mmg simplify it.
    :param cap_coast_cells: keep cells at a fixed coast no larger than its detail. Without this,
        a coarse metric leaves slivers there.

    The metric M is in 1/m², and asks that eᵀ M e be 1 for each edge e. For cells of 100 m:

    >>> mesh = fd.SquareMesh(4, 4, 1e3)
    >>> metric = fd.Function(fd.TensorFunctionSpace(mesh, "CG", 1))
    >>> new = ba.remesh(mesh, metric.interpolate(fd.Identity(2) / 100**2))
    >>> 180 < new.num_cells() < 300
    True
    """
    if number("coast_tolerance", coast_tolerance) < 0:
        raise TransferError(f"coast_tolerance is {coast_tolerance}. Give a distance, or zero.")
    gathered = GatheredMesh(mesh)
    tensors = gathered.at_vertices(checked_metric(gathered.cells, metric, max_cells))
    arguments = gathered.whole, tensors, coast_tolerance, cap_coast_cells
    return build_mesh(on_root(mesh.comm, lambda: _remesh_whole(*arguments)), mesh.comm)


def _remesh_whole(
    whole: Triangulation, tensors: np.ndarray, tolerance: float, cap: bool
) -> Triangulation:
    whole, tensors, outline = refine_inner_lines(whole, _rounded(tensors))
    fixed = outline.junctions if tolerance else outline.corners
    sizes, axes = np.linalg.eigh(tensors[:, [[0, 1], [1, 2]]])
    width = np.ptp(whole.vertices, axis=0).max()
    sizes = np.maximum(sizes, width**-2)
    if cap and not tolerance:
        floor = (_COAST_CAP * outline.corner_spacing()[:, None]) ** -2
        sizes[fixed] = np.maximum(sizes[fixed], floor)
    tensors = _rounded(np.einsum("vik,vk,vjk->vij", axes, sizes, axes)[:, [0, 0, 1], [0, 1, 1]])

    # Mmg's defaults assume a domain of size one. A power of two scales without rounding.
    origin, scale = whole.vertices.min(axis=0), 2.0 ** np.ceil(np.log2(width))
    unit = replace(whole, vertices=(whole.vertices - origin) / scale)
    result = _run_mmg(unit, outline, fixed, tensors * scale**2, tolerance / scale)
    vertices = result.vertices * scale + origin
    gaps, nearest = KDTree(vertices).query(whole.vertices[fixed], k=[1, 2, 3, 4])
    same = gaps <= 1e-14 * abs(whole.vertices).max()
    vertices[nearest[same]] = whole.vertices[fixed][np.nonzero(same)[0]]
    result = replace(result, vertices=vertices)

    areas = result.signed_areas()
    change = abs(areas.sum() / abs(whole.signed_areas()).sum() - 1)
    if areas.min() <= 0 or not (tolerance or (same[:, 0].all() and change < 1e-9)):
        raise _failure("it folded a cell or moved the coast")
    return result


def _rounded(tensors: np.ndarray) -> np.ndarray:
    """Drop the last digits. Mmg is chaotic, and they differ with the number of ranks."""
    xx, xy, yy = tensors.T
    step = 2.0 ** np.floor(np.log2((xx * yy - xy**2) / (xx + yy)) - 7.1)[:, None]
    return np.round(tensors / step) * step


def _run_mmg(
    whole: Triangulation, outline: Outline, fixed: np.ndarray, tensors: np.ndarray, tolerance: float
) -> Triangulation:
    from mmgpy import MmgMesh2D

    regions, region_of = np.unique(whole.cell_tags, return_inverse=True)
    mmg = MmgMesh2D()
    mmg.set_mesh_size(len(whole.vertices), len(whole.triangles), 0, len(outline.edges))
    mmg.set_vertices(whole.vertices)
    mmg.set_triangles(whole.triangles.astype(np.int32), region_of + 1)
    # Mmg gives small references of its own to edges that it finds; ours start above them.
    first_kind = len(regions) + 100
    mmg.set_edges(outline.edges.astype(np.int32), outline.kinds + first_kind)
    if len(fixed):
        mmg.set_corners(fixed.astype(np.int32))
        mmg.set_required_vertices(fixed.astype(np.int32))
    if len(outline.loose):
        mmg.set_required_edges(outline.loose.astype(np.int32))
    mmg.set_field("tensor", np.ascontiguousarray(tensors))
    try:
        # The last two options keep fixed vertices from imposing sizes of their own.
        with interrupts_deferred():
            distance = tolerance or 1.0
            mmg.remesh(verbose=-1, hausd=distance, hgrad=_GRADATION, nosizreq=1, hgradreq=-1)
    except (RuntimeError, ValueError) as error:
        raise _failure(str(error).strip().splitlines()[0]) from error

    triangles, region_refs = mmg.get_triangles_with_refs()
    edges, kinds = mmg.get_edges_with_refs()
    rows = [
        (*edge, tag)
        for edge, kind in zip(edges.tolist(), (kinds - first_kind).tolist(), strict=True)
        for tag in (outline.tag_sets[kind] if kind >= 0 else ())
    ]
    tagged = np.array(rows, np.int32).reshape(-1, 3)
    cell_tags = regions[region_refs - 1]
    return Triangulation(mmg.get_vertices(), triangles, cell_tags, tagged[:, :2], tagged[:, 2])


def _failure(cause: str) -> TransferError:
    return TransferError(
        f"Mmg could not remesh: {cause}. Try a smoother metric, or a mesh without slivers."
    )
