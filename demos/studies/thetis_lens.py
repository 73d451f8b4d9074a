"""In Thetis 3D: a freshwater lens, and a stratified sea at rest over a seamount.

Usage: python -m demos.studies.thetis_lens
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import thetis
from firedrake.mesh import MeshGeometry

import balanced_adapt as ba

from ..report import table

F, WIDTH, DEPTH, LAYERS, STEP = 1e-4, 4e4, 20.0, 4, 100.0
SALT, FRESHER, PER_SALT, RADIUS, THICKNESS = 35.0, 1.0, 0.78, 8e3, 8.0


def solver_on(mesh: MeshGeometry, bed: fd.Function, layers: int = LAYERS, **options: Any) -> Any:
    """Salt alone sets the density, and nothing mixes it."""
    solver = thetis.solver.FlowSolver(mesh, bed, layers)
    off = (
        "solve_temperature",
        "use_implicit_vertical_diffusion",
        "use_bottom_friction",
        "log_output",
    )
    solver.options.update(dict.fromkeys(off, False) | {"equation_of_state_type": "linear"})
    solver.options.update({"use_baroclinic_formulation": True, "no_exports": True})
    solver.options.update({"coriolis_frequency": fd.Constant(F), "timestep": STEP})
    solver.options.update({"simulation_export_time": 10 * STEP} | options)
    solver.options.timestepper_options.use_automatic_timestep = False
    state = {"rho_ref": 1000.0, "s_ref": SALT, "alpha": 0.0, "beta": PER_SALT}
    solver.options.equation_of_state_options.update(state)
    return solver


def lens(mesh: MeshGeometry, bed: fd.Function, **options: Any) -> Any:
    """Fresh water in thermal wind, over a bed where the water is still."""
    solver = solver_on(mesh, bed, **options)
    solver.initialize()

    def bell(where: MeshGeometry) -> Any:
        x, y = (fd.SpatialCoordinate(where)[i] - WIDTH / 2 for i in (0, 1))
        return fd.exp(-(x * x + y * y) / RADIUS**2)

    def flow(where: MeshGeometry, profile: Any) -> list[Any]:
        return [9.81 / F * rise * profile * x for x in (-bell(where).dx(1), bell(where).dx(0))]

    z, floor = fd.SpatialCoordinate(solver.mesh)[2], np.exp(-DEPTH / THICKNESS)
    rise, mean = PER_SALT * FRESHER / 1000 * THICKNESS, THICKNESS / DEPTH * (1 - floor)
    solver.assign_initial_conditions(
        elev=rise * (1 - floor) * bell(mesh),
        salt=SALT - FRESHER * bell(solver.mesh) * fd.exp(z / THICKNESS),
        uv_2d=fd.as_vector(flow(mesh, mean - floor)),
        uv_3d=fd.as_vector([*flow(solver.mesh, fd.exp(z / THICKNESS) - mean), 0]),
    )
    return solver


def at_rest(mesh: MeshGeometry, bed: fd.Function, decay: float = 10.0, **options: Any) -> Any:
    solver = solver_on(mesh, bed, **options)
    z = fd.SpatialCoordinate(solver.mesh)[2]
    solver.assign_initial_conditions(salt=SALT - fd.exp(z / fd.Constant(decay)))
    return solver


def seamount() -> fd.Function:
    mesh = fd.SquareMesh(80, 80, WIDTH)
    distance = fd.SpatialCoordinate(mesh) - fd.as_vector([WIDTH / 2] * 2)
    depth = DEPTH * (1 - 0.6 * fd.exp(-(distance**2) / RADIUS**2))
    return fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(depth)


def squares(size: int) -> Callable[[int], MeshGeometry]:
    """Two meshes of one quality in turn."""
    sizes = size, size * 8 // 7
    return lambda index: fd.SquareMesh(*sizes[:: (-1) ** index], WIDTH)


def salt_content(model: ba.ThetisModel) -> float:
    return fd.assemble(model.solver.fields.salt_3d * fd.dx)


def waves(model: ba.ThetisModel, steps: int) -> np.ndarray:
    """Run on, and give the mean squares of the surface's rate of change and of w."""
    found = []
    for _ in range(steps):
        before = model.solver.fields.elev_2d.copy(deepcopy=True)
        model.advance(STEP)
        rate, w = (model.solver.fields.elev_2d - before) / STEP, model.solver.fields.w_3d[2]
        found.append([fd.assemble(rate**2 * fd.dx), fd.assemble(w**2 * fd.dx) / DEPTH])
    return np.mean(found, axis=0) / WIDTH**2


def remeshed_lens(
    transfer: str, meshes: Sequence[MeshGeometry], settling: int = 100, steps: int = 10
) -> tuple[float, np.ndarray]:
    """The change of salt, and the mean of `waves` after each remesh."""
    model = ba.ThetisModel(lens, meshes[0], DEPTH)
    model.advance(settling * STEP)
    salt, remaining = salt_content(model), iter(meshes[1:])
    options: dict[str, Any] = {"transfer": transfer, "remesher": lambda *_: next(remaining)}
    found = [waves(x, steps) for x in ba.adaptive_loop(model, len(meshes) - 1, STEP, **options)]
    return salt_content(model) / salt - 1, np.mean(found, axis=0)


def speeds_at_rest(size: int, transfer: str, steps: int = 30, **options: Any) -> list[float]:
    """The root mean square after some steps: on one mesh, and on it after a transfer."""
    make, bed, mesh = partial(at_rest, **options), seamount(), squares(size)
    fixed, moved = (ba.ThetisModel(make, mesh(index), bed) for index in (1, 0))
    fixed.advance(steps * STEP)
    (moved,) = ba.adaptive_loop(
        moved, 1, steps * STEP, transfer=transfer, remesher=lambda *_: mesh(1)
    )
    flows = (x.solver.fields.uv_3d + x.solver.fields.uv_dav_3d for x in (fixed, moved))
    return [fd.norm(each) / np.sqrt(fd.assemble(bed * fd.dx)) for each in flows]


def main() -> None:
    thetis.output_logger.disabled = True
    mesh, rows = squares(21), []
    for label, name, turn in (
        ("an equal mesh", "galerkin", 0),
        *((name, name, 1) for name in ("galerkin", "balanced", "balanced-quiet")),
    ):
        salt, found = remeshed_lens(name, [mesh(index * turn) for index in range(6)])
        rows.append([label, f"{abs(salt):.0e}", *(f"{x:.2e}" for x in found)])
    print(table(["five remeshes", "change of salt", "(∂η/∂t)², m²/s²", "w², m²/s²"], rows))
    rows = []
    for size, layers in ((14, 4), (28, 4), (28, 12)):
        fixed, moved = speeds_at_rest(size, "balanced", layers=layers)
        rows.append([f"{2 * size * (size * 8 // 7)}", layers, f"{fixed:.2e}", f"{moved:.2e}"])
    print(table(["cells", "layers", "speed on a fixed mesh, m/s", "after a transfer"], rows))


if __name__ == "__main__":
    main()
