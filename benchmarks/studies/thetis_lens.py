"""In Thetis 3D: a freshwater lens, and a stratified sea at rest over a seamount.

Usage: python -m benchmarks thetis_lens
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import thetis
from firedrake.mesh import MeshGeometry

import balanced_adapt as ba
from demos.report import table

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


def rates(model: ba.ThetisModel, steps: int) -> list[fd.Function]:
    """Run on, and give the surface's rate of change in each step."""
    found = []
    for _ in range(steps):
        rate = model.solver.fields.elev_2d.copy(deepcopy=True)
        model.advance(STEP)
        found.append(rate.assign((model.solver.fields.elev_2d - rate) / STEP))
    return found


def remeshed_lens(
    transfers: Sequence[str], size: int, settling: int = 40, steps: int = 8
) -> list[tuple[float, float]]:
    """After five remeshes by each: the change of salt, and the waves that they launched.

    Those are the root mean square of ∂η/∂t, less that of an unbroken run, in m/s.
    """
    mesh, results = squares(size), []
    unbroken = rates(ba.ThetisModel(lens, mesh(0), DEPTH), settling + 5 * steps)[settling:]
    for transfer in transfers:
        model, found = ba.ThetisModel(lens, mesh(0), DEPTH), []
        model.advance(settling * STEP)
        salt = salt_content(model)
        for index in range(1, 6):
            operator = ba.get_transfer(transfer, **model.transfer_options)
            model.with_fields(operator(model.fields, model.extrude(mesh(index))))
            found += rates(model, steps)
        gaps = [ba.l2_distance(*pair) / WIDTH for pair in zip(found, unbroken, strict=True)]
        results.append((salt_content(model) / salt - 1, np.sqrt(np.mean(np.square(gaps)))))
    return results


def speeds_at_rest(size: int, transfer: str, steps: int = 30, **options: Any) -> list[float]:
    """The root mean square after some steps: on one mesh, and on it after a transfer."""
    make, bed, mesh = partial(at_rest, **options), seamount(), squares(size)
    fixed, moved = (ba.ThetisModel(make, mesh(index), bed) for index in (1, 0))
    fixed.advance(steps * STEP)
    (moved,) = ba.adaptive_loop(
        moved, 1, steps * STEP, transfer=transfer, metric="present", remesher=lambda *_: mesh(1)
    )
    flows = (x.solver.fields.uv_3d + x.solver.fields.uv_dav_3d for x in (fixed, moved))
    return [fd.norm(each) / np.sqrt(fd.assemble(bed * fd.dx)) for each in flows]


def main() -> None:
    thetis.output_logger.disabled = True
    names = "galerkin", "balanced", "balanced-quiet"
    found = zip(names, remeshed_lens(names, 21), strict=True)
    rows = [[name, f"{abs(salt):.0e}", f"{waves:.1e}"] for name, (salt, waves) in found]
    print(table(["five remeshes", "change of salt", "waves, m/s"], rows))
    rows = []
    for size, layers in ((14, 4), (28, 4), (28, 12)):
        fixed, moved = speeds_at_rest(size, "balanced", layers=layers)
        rows.append([f"{2 * size * (size * 8 // 7)}", layers, f"{fixed:.2e}", f"{moved:.2e}"])
    print(table(["cells", "layers", "speed on a fixed mesh, m/s", "after a transfer"], rows))


if __name__ == "__main__":
    main()
