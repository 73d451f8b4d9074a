"""Transfers of BDM2 x DG1 on the sphere: ringing and noise. On one rank.

Usage: python -m benchmarks compatible
"""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from firedrake.mesh import MeshGeometry
from scipy.sparse import block_array, csr_array
from scipy.sparse.linalg import splu

import balanced_adapt as ba
from demos.globes import at_rest, bell, continent, coriolis, globe
from demos.report import table

from .ringing import STEPS, Fields, ringing

G, QUIET = 9.81, "balanced-quiet"


def turned(vector: Any, mesh: MeshGeometry) -> Any:
    on_sphere = mesh.geometric_dimension == 3
    return fd.cross(fd.CellNormal(mesh), vector) if on_sphere else fd.perp(vector)


class Model:
    """Linear shallow water with the flux F = P(H u), in a sea without walls, by the θ-method."""

    def __init__(self, mesh: MeshGeometry, f: Any, depth: Any, dt: float, theta: float) -> None:
        spaces = [each.function_space() for each in at_rest(mesh)]
        (u, eta), (w, v) = map(fd.TrialFunction, spaces), map(fd.TestFunction, spaces)

        def matrix(integrand: Any) -> csr_array:
            whole = fd.assemble(integrand * fd.dx(degree=8)).petscmat
            return csr_array(whole.getValuesCSR()[::-1], whole.size)

        mass, area, div = matrix(fd.dot(u, w)), matrix(eta * v), matrix(fd.div(u) * v)
        turn = matrix(f(mesh) * fd.dot(turned(u, mesh), w))
        transport = matrix(depth(mesh) * fd.dot(u, w))
        inertia = block_array([[mass, None, None], [None, area, None], [None, None, 0 * mass]])
        rest = block_array([[turn, -G * div.T, None], [None, None, div], [0 * mass, None, None]])
        flux = block_array(
            [[0 * mass, None, None], [None, 0 * area, None], [-transport, None, mass]]
        )
        self._theta, self._inertia = theta, inertia.tocsr()
        self._factors = splu((inertia + theta * dt * rest + flux).tocsc())

    def step(self, fields: Fields) -> None:
        u, eta = (each.dat.data for each in fields)
        middle = self._factors.solve(self._inertia @ np.concatenate([u, eta, 0 * u]))
        for old, new in zip(
            (u, eta), np.split(middle, np.cumsum([len(u), len(eta)])), strict=False
        ):
            old += (new - old) / self._theta


class Eddy(NamedTuple):
    latitude: float
    mountain: float  # its height, in a sea 5 km deep

    def depth(self, mesh: MeshGeometry) -> Any:
        return 5000 - fd.Constant(self.mountain) * bell(mesh, 10, 45, 1.5e6)

    def on(self, mesh: MeshGeometry) -> Fields:
        """Less its fast waves, which twelve long backward Euler steps damp."""
        u, eta = fields = at_rest(mesh)
        stream = fd.Function(fd.FunctionSpace(mesh, "CG", 3))
        stream.interpolate(1e6 * bell(mesh, 0, self.latitude, 1.5e6))
        u.project(turned(fd.grad(stream), mesh))
        eta.project(coriolis(mesh) * stream / G)
        model = Model(mesh, coriolis, self.depth, 2e4, 1.0)
        for _ in range(12):
            model.step(fields)
        return fields


EDDIES = {"at 40°N": Eddy(40, 0), "over a mountain": Eddy(40, 3500), "on the equator": Eddy(0, 0)}


def compare(
    state: Fields, target: MeshGeometry, f: Any, depth: Any, dt: float, names: Sequence[str]
) -> dict[str, list[float]]:
    """For each strategy, the ringing and the errors of the transfer itself."""
    model, results = Model(target, f, depth, dt, 0.5), {}
    for name in names:
        moved, history = ba.transfer(state, target, name, f=f, g=G, depth=depth), []
        errors = list(map(ba.l2_distance, state, moved))
        for _ in range(STEPS):
            model.step(moved)
            history.append([each.copy(deepcopy=True) for each in moved])
        results[name] = [ringing(history, depth), *errors]
    return results


def noise_energies(meshes: Sequence[MeshGeometry], transfers: int, **physics: Any) -> np.ndarray:
    """The energy of white noise, half of it in each field, at first and after each transfer."""
    state, generator = at_rest(meshes[0]), np.random.default_rng(0)
    for field in state:
        field.dat.data_wo[...] = generator.normal(size=field.dat.data_ro.shape)
        alone = [each if each is field else fd.Function(each.function_space()) for each in state]
        field.dat.data[...] /= ba.energy(*alone, depth=physics["depth"], g=G) ** 0.5
    transfer = ba.get_transfer(QUIET, g=G, check_water=False, **{"open_boundaries": (), **physics})
    energies = []
    for index in range(transfers + 1):
        state = transfer(state, meshes[index % 2]) if index else state
        energies.append(ba.energy(*state, depth=physics["depth"], g=G))
    return np.array(energies)


def main() -> None:
    warnings.simplefilter("error", ba.TransferWarning)
    (donor, target), rows = (globe(1400), globe(1500)), []
    for name, eddy in EDDIES.items():
        found = compare(eddy.on(donor), target, coriolis, eddy.depth, 600, ["galerkin", QUIET])
        usual, ours = np.array(list(found.values()))
        rows.append([name, f"{usual[0]:.1e}", f"{ours[0]:.1e}", *(ours / usual)[1:].round(2)])
    print(table(["ringing", "galerkin", QUIET, "error of u over Galerkin's", "of η"], rows), "\n")

    rows, coast = [], globe(1400, is_land=continent)
    metric = fd.Function(fd.TensorFunctionSpace(coast, "CG", 1))
    coasts = coast, ba.remesh(coast, metric.interpolate(fd.Identity(3) / 8.5e5**2))
    for name, meshes in (("no coast", (donor, target)), ("a continent", coasts)):
        energies = noise_energies(meshes, 200, f=coriolis, depth=EDDIES["over a mountain"].depth)
        growth = (energies[1:] / energies[:-1]).max()
        rows.append([name, f"{energies[-1] / energies[0]:.3g}", f"{growth:.5f}"])
    print(table(["noise", "energy left", "largest growth in one transfer"], rows), "\n")


if __name__ == "__main__":
    main()
