"""Thetis in Goalie: meshes that aim at one number, with three transfers.

A steady eddy lies beside a small hump, whose waves cross the sea. The goal is the elevation at
the end, near one point. Usage: python -m demos.goal_oriented
"""

import logging
from pathlib import Path

import animate
import firedrake as fd
import goalie
import thetis
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure

import balanced_adapt as ba

from .report import draw_field, save, table
from .seas import bell, cell_count

WIDTH, DEPTH, F, G = 1e6, 50.0, 1e-4, 9.81
STEP, END, GOAL = 1500.0, 24000.0, (700e3, 600e3)


def make_solver(mesh, bathymetry):
    solver = thetis.solver2d.FlowSolver2d(mesh, bathymetry)
    solver.options.update({"timestep": STEP, "element_family": "dg-cg", "no_exports": True})
    solver.options.update({"use_nonlinear_equations": False, "coriolis_frequency": fd.Constant(F)})
    solver.options.swe_timestepper_options.solver_parameters = {
        "snes_type": "ksponly",
        "ksp_type": "preonly",
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
    }
    solver.create_function_spaces()
    eddy = fd.Function(solver.function_spaces.H_2d).interpolate(bell(mesh, (400e3, 500e3), 110e3))
    hump = 0.1 * bell(mesh, (300e3, 300e3), 110e3)
    solver.assign_initial_conditions(elev=eddy + hump, uv=G / F * fd.perp(fd.grad(eddy)))
    return solver


def get_qoi(sequence, index):
    _, elevation = fd.split(sequence.thetis(index).fields.solution_2d)
    weight = bell(sequence[index], GOAL, 50e3) / (fd.pi * 50e3**2)
    return lambda: weight * elevation * fd.dx(degree=10)


def adaptor(sequence, solutions, indicators):
    """Each mesh follows the sum of its dual weighted residuals."""
    for index, by_step in enumerate(indicators["solution_2d"]):
        metric = animate.RiemannianMetric(sequence[index])
        metric.set_parameters({"dm_plex_metric": {"target_complexity": 200, "p": 1, "h_max": 3e5}})
        metric.compute_isotropic_metric(fd.Function(by_step[0]).assign(sum(by_step)))
        sequence[index] = ba.remesh(sequence[index], metric.normalise())
    return True


def sequence_on(columns, **keywords):
    meshes = [fd.SquareMesh(columns, columns, WIDTH)] * 4
    return ba.thetis_sequence(make_solver, meshes, DEPTH, END, get_qoi=get_qoi, **keywords)


def goal_of(sequence):
    sequence.solve_forward()
    return sequence.get_qoi(3)()


def adapted(method):
    sequence = sequence_on(16, transfer_method=method)
    rounds = goalie.GoalOrientedAdaptParameters({"miniter": 3, "maxiter": 3})
    sequence.fixed_point_iteration(adaptor, parameters=rounds)
    return sequence


def draw(sequence):
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    states = sequence.solutions["solution_2d"]["forward"]
    for index, axes in enumerate(figure.subplots(1, 4)):
        elevation = states[index][-1].subfunctions[1]
        image = draw_field(axes, elevation, cmap="coolwarm", norm=SymLogNorm(0.02, 1, -3, 3))
        axes.plot(*GOAL, "k*", markersize=12)
        axes.set_title(f"until {(index + 1) * END / 4 / 60:.0f} min")
    figure.colorbar(image, label="elevation (m)")
    save(figure, Path("build/goal-oriented.png"))


def main():
    logging.disable(logging.INFO)
    truth, rows = goal_of(sequence_on(64)), []
    runs = {"uniform": sequence_on(16)}
    runs |= {name: adapted(name) for name in ("project", "balanced", "balanced-quiet")}
    for name, sequence in runs.items():
        cells = sum(map(cell_count, sequence)) / len(sequence)
        rows.append([name, f"{cells:.0f}", f"{abs(goal_of(sequence) / truth - 1):.2%}"])
    if fd.COMM_WORLD.rank == 0:
        print(table(["run", "cells", "error of the goal"], rows))
    if fd.COMM_WORLD.size == 1:
        draw(runs["balanced-quiet"])


if __name__ == "__main__":
    main()
