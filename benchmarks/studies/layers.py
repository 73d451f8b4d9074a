"""Layered oceans: two steady eddies, and a stratified sea over a seamount.

Usage: python -m benchmarks layers
"""

from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.mesh import MeshGeometry

import balanced_adapt as ba
from demos.report import table

F, G, REDUCED_G, DENSITY = 1e-4, 9.81, 0.02, 1025.0
WIDTH, DEPTH = 2e5, 500.0


def sigma_mesh(
    base: MeshGeometry, layers: int, depth: Any = DEPTH, surface: Any = 0
) -> MeshGeometry:
    """Equal layers from the bed to the surface. Both are numbers or P1 fields on the base."""
    mesh = fd.ExtrudedMesh(base, layers)
    columns = base.coordinates.function_space().sub(0).collapse()
    depth, surface = (fd.Function(columns).interpolate(fd.as_ufl(x)) for x in (depth, surface))
    element = fd.TensorProductElement(columns.ufl_element(), fd.FiniteElement("R", fd.interval, 0))
    depth, surface = (
        fd.Function(fd.FunctionSpace(mesh, element), val=each.dat.data_ro_with_halos.copy())
        for each in (depth, surface)
    )
    x, y, z = fd.SpatialCoordinate(mesh)
    moved = mesh.coordinates.copy(deepcopy=True)
    mesh.coordinates.assign(moved.interpolate(fd.as_vector([x, y, z * (depth + surface) - depth])))
    return mesh


def field(mesh: MeshGeometry, space: str, name: str, components: int = 0) -> fd.Function:
    """``space`` is such as "CG2xDG0": the horizontal element, then the vertical one."""
    (family, degree), (vfamily, vdegree) = ((x[:-1], int(x[-1])) for x in space.split("x"))
    maker, size = (
        (fd.VectorFunctionSpace, {"dim": components}) if components else (fd.FunctionSpace, {})
    )
    return fd.Function(
        maker(mesh, family, degree, vfamily=vfamily, vdegree=vdegree, **size), name=name
    )


def hump(mesh: MeshGeometry, radius: float, centre: float = 0.5) -> Any:
    """One at its centre, and zero beyond a radius. Both are shares of the width."""
    x, y = (fd.SpatialCoordinate(mesh)[i] / WIDTH for i in (0, 1))
    return fd.max_value(0, 1 - ((x - centre) ** 2 + (y - 0.5) ** 2) / radius**2) ** 4


def two_layer_eddy(mesh: MeshGeometry) -> tuple[fd.Function, ...]:
    """The upper velocity and the surface, then the lower velocity and the interface."""
    flows, heights = fd.VectorFunctionSpace(mesh, "DG", 1), fd.FunctionSpace(mesh, "CG", 2)
    eta = fd.Function(heights, name="surface").interpolate(0.1 * hump(mesh, 0.4))
    zeta = fd.Function(heights, name="interface").interpolate(-60 * hump(mesh, 0.3, 0.45))
    upper, lower = (
        fd.Function(flows, name=name).interpolate(fd.perp(fd.grad(p)) / F)
        for name, p in (("upper", G * eta), ("lower", G * eta + REDUCED_G * zeta))
    )
    return upper, eta, lower, zeta


def two_layer_imbalance(fields: Sequence[fd.Function]) -> list[float]:
    upper, eta, lower, zeta = fields
    return [
        fd.norm(F * fd.perp(u) + fd.grad(p)) / fd.norm(fd.grad(p))
        for u, p in ((upper, G * eta), (lower, G * eta + REDUCED_G * zeta))
    ]


def lens(base: MeshGeometry, layers: int) -> tuple[fd.Function, ...]:
    """The velocity, elevation and density anomaly of light water in thermal wind."""
    mesh = sigma_mesh(base, layers)
    z = fd.SpatialCoordinate(mesh)[2] / DEPTH
    eta = fd.Function(fd.FunctionSpace(base, "CG", 2), name="elevation")
    eta.interpolate(0.1 * hump(base, 0.4))
    rho = field(mesh, "CG2xDG0", "density").interpolate(-z - hump(mesh, 0.3) * fd.exp(4 * z))
    p = pressure(eta, rho)
    u = field(mesh, "DG1xCG1", "velocity", 2).interpolate(fd.as_vector([-p.dx(1), p.dx(0)]) / F)
    return u, eta, rho


def pressure(eta: fd.Function, rho: fd.Function) -> fd.Function:
    """Hydrostatic, over the reference density, in equal and level layers."""
    p = field(mesh := rho.function_space().mesh(), "CG2xCG1", "pressure")
    layers = mesh.layers - 1
    weights = G / DENSITY * DEPTH / layers * rho.dat.data_ro.reshape(-1, layers)
    above = np.pad(weights[:, ::-1].cumsum(axis=1)[:, ::-1], ((0, 0), (0, 1)))
    p.dat.data[:] = (G * eta.dat.data_ro[:, None] + above).ravel()
    return p


def thermal_wind_residual(fields: Sequence[fd.Function]) -> tuple[Any, Any]:
    """The force that is left over, and the pressure gradient."""
    u, eta, rho = fields[:3]
    p = pressure(eta, rho)
    gradient = fd.as_vector([p.dx(0), p.dx(1)])
    return F * fd.as_vector([-u[1], u[0]]) + gradient, gradient


def lens_imbalance(fields: Sequence[fd.Function]) -> np.ndarray:
    """In each layer."""
    mesh = fields[0].function_space().mesh()
    prisms = fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0))
    residual, scale = (
        mesh.comm.allreduce(
            fd.assemble(x**2 * prisms * fd.dx).dat.data_ro.reshape(-1, mesh.layers - 1).sum(axis=0)
        )
        for x in thermal_wind_residual(fields)
    )
    return np.sqrt(residual / scale)


def remeshed(fields: Sequence[fd.Function], name: str, count: int, cells: int) -> Sequence[Any]:
    """The fields after that many remeshes, with no steps in between."""
    transfer = ba.get_transfer(name, f=F, g=G, depth=DEPTH, active_fields=len(fields))
    for index in range(count):
        metric = ba.hessian_metric(fields, cells * (1 + index % 2 / 4))
        fields = transfer(fields, ba.remesh(fields[0].function_space().mesh(), metric))
    return fields


def seamount(base: MeshGeometry) -> Any:
    return DEPTH * (1 - 0.8 * hump(base, 0.45))


def over_seamount(
    sizes: Sequence[int], layers: int, space: str, formula: Callable[[MeshGeometry], Any]
) -> list[fd.Function]:
    """A formula on a square of these columns and rows, and on its transpose, of equal volume."""
    bases = [fd.SquareMesh(*each, WIDTH) for each in (sizes, sizes[::-1])]
    bed = fd.Function(fd.FunctionSpace(bases[0], "CG", 1)).interpolate(seamount(bases[0]))
    beds = bed, ba.get_transfer("galerkin", bounded=True)(bed, bases[1])
    meshes = [sigma_mesh(base, layers, depth) for base, depth in zip(bases, beds, strict=True)]
    return [field(mesh, space, "salt").interpolate(formula(mesh)) for mesh in meshes]


def salinity(mesh: MeshGeometry) -> Any:
    x, y, z = fd.SpatialCoordinate(mesh)
    return 35 - fd.exp(3 * z / DEPTH) * (1 + fd.sin(5 * x / WIDTH) * fd.cos(4 * y / WIDTH))


def salt_errors(size: int, space: str, name: str = "galerkin") -> tuple[float, float, float]:
    """The change of content, the error after a transfer, and that of the formula set afresh."""
    old, fresh = over_seamount((size, size * 5 // 4), size // 2, space, salinity)
    new = ba.get_transfer(name)(old, fresh.function_space())
    exact = salinity(new.function_space().mesh())
    errors = (fd.assemble((x - exact) ** 2 * fd.dx(degree=8)) ** 0.5 for x in (new, fresh))
    return fd.assemble(new * fd.dx) / fd.assemble(old * fd.dx) - 1, *errors


def main() -> None:
    base, rows = fd.SquareMesh(24, 24, WIDTH), []
    for name in ("galerkin", "balanced", "balanced-quiet"):
        stack = two_layer_imbalance(remeshed(two_layer_eddy(base), name, 10, 1500))
        wind = lens_imbalance(remeshed(lens(base, 10), name, 10, 1500))
        rows.append([name, f"{max(stack):.0e}", f"{max(wind):.0e}"])
    print(table(["worst level after ten remeshes", "two layers", "thermal wind"], rows))
    rows = []
    for space in ("DG1xDG1", "CG1xCG1", "CG2xCG2"):
        coarse, fine = (salt_errors(size, space) for size in (16, 32))
        order = np.log2(coarse[1] / fine[1])
        rows.append([space, f"{abs(fine[0]):.0e}", f"{order:.2f}", f"{fine[1] / fine[2]:.2f}"])
    print(table(["over a seamount", "change of content", "order", "over interpolation"], rows))


if __name__ == "__main__":
    main()
