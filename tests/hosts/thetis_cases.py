"""Small Thetis runs. Each function makes a solver, as `ThetisModel` takes it."""

import datetime

import firedrake as fd
import thetis

EXACT = {"ksp_type": "preonly", "pc_type": "lu", "mat_type": "aij"}
latest_wind = None  # as a script keeps a variable in a module of its own


def solver_with(mesh, bed, dt, **options):
    solver = thetis.solver2d.FlowSolver2d(mesh, bed)
    settings = {"timestep": dt, "no_exports": True, "log_output": False}
    solver.options.update(settings | {"simulation_export_time": 1e9} | options)
    return solver


def standing_wave(mesh, bed):
    """20 m long in 8 m of water, with a period of 3.6 s."""
    pair = {"element_family": "dg-cg", "swe_timestepper_type": "PressureProjectionPicard"}
    solver = solver_with(mesh, bed, 0.1, **pair)
    solver.options.nh_model_options.update({"solve_nonhydrostatic_pressure": True, "q_degree": 2})
    solver.options.swe_timestepper_options.solver_parameters_pressure = dict(EXACT)
    solver.options.swe_timestepper_options.solver_parameters_momentum = dict(EXACT)
    solver.assign_initial_conditions(elev=0.1 * fd.cos(fd.pi * fd.SpatialCoordinate(mesh)[0] / 10))
    return solver


def trench_bed(mesh):
    x = fd.SpatialCoordinate(mesh)[0]
    return 0.15 * fd.max_value(0, fd.min_value(1, (3 - abs(x - 8)) / 1.5))


def trench(mesh, bed):
    """A flux of water carries sand into a trench in a flume 16 by 1.1 m."""
    solver = solver_with(mesh, bed, 0.3, norm_smoother=fd.Constant(0.1))
    options, sand = solver.options, solver.options.sediment_model_options
    sand.update(dict.fromkeys(["solve_suspended_sediment", "use_bedload", "solve_exner"], True))
    numbers = {"average_sediment_size": 1.6e-4, "bed_reference_height": 0.025}
    numbers |= {"morphological_acceleration_factor": 300, "horizontal_diffusivity": 0.15}
    numbers["morphological_viscosity"] = 1e-6
    sand.update({key: fd.Constant(value) for key, value in numbers.items()})
    options.nikuradse_bed_roughness, options.horizontal_viscosity = map(fd.Constant, (5e-4, 1e-2))
    options.set_timestepper_type("CrankNicolson", implicitness_theta=1.0)
    for each in (
        options.swe_timestepper_options,
        sand.sediment_timestepper_options,
        sand.exner_timestepper_options,
    ):
        each.solver_parameters = dict(EXACT)
    inflow, level = {"flux": fd.Constant(-0.22)}, {"elev": fd.Constant(0.397)}
    solver.bnd_functions["shallow_water"] = {1: inflow, 2: level}
    solver.bnd_functions["sediment"] = {1: inflow | {"equilibrium": None}, 2: level}
    solver.assign_initial_conditions(elev=level["elev"], uv=fd.as_vector([0.2 / (0.397 + bed), 0]))
    return solver


def bank(mesh):
    x, y = fd.SpatialCoordinate(mesh) / 1e4
    return 20 - 15 * fd.exp(-30 * ((x - 0.5) ** 2 + (y - 0.5) ** 2))


def bay(mesh, bed, folder=None, start=True):
    """A rising wind over dye and salt in a closed bay 10 km wide, with a gauge and dates."""
    wind = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1))
    solver = solver_with(mesh, bed, 100.0, wind_stress=wind, coriolis_frequency=fd.Constant(1e-4))
    options, (x, y) = solver.options, fd.SpatialCoordinate(mesh) / 1e4
    options.add_tracer_2d("dye_2d", "Dye", "Dye2d")
    options.add_tracer_2d("salt_2d", "Salt", "Salt2d")
    options.swe_timestepper_options.solver_parameters = dict(EXACT)
    options.tracer_timestepper_options.solver_parameters = dict(EXACT)
    options.simulation_initial_date = datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC)
    if folder:
        options.update({"no_exports": False, "output_directory": str(folder)})
        options.update({"simulation_export_time": 400.0, "check_volume_conservation_2d": True})
        options.fields_to_export, options.fields_to_export_hdf5 = ["elev_2d"], ["elev_2d"]
    if start:
        dye = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
        dye.interpolate(fd.conditional((x - 0.45) ** 2 + (y - 0.5) ** 2 < 0.05, 1, 0))
        solver.assign_initial_conditions(dye=dye, salt=fd.Constant(35))

    def update_forcings(time):
        wind.interpolate(fd.Constant(1 + time / 600) * fd.as_vector([y, 0]))

    return solver, update_forcings


def add_gauges(solver):
    callbacks = thetis.callback
    gauge = callbacks.DetectorsCallback(solver, [[2100.0, 3300.0]], ["elev_2d"], "gauge")
    total = callbacks.AccumulatorCallback
    total = type("Total", (total,), {"name": "total"})(lambda: fd.norm(solver.fields.uv_2d), solver)
    for each in (gauge, total):
        solver.add_callback(each, "timestep")


def bowl_bed(mesh):
    x, y = fd.SpatialCoordinate(mesh) / 1e4 - fd.as_vector([0.5, 0.5])
    return 10 * (1 - (x**2 + y**2) / 0.16)


def bowl(mesh, bed, tilt=1.5, automatic=False):
    """Thacker's sloshing, with dry land all round."""
    solver = solver_with(mesh, bed, 50.0, use_wetting_and_drying=True)
    options, x = solver.options, fd.SpatialCoordinate(mesh)[0] / 5e3 - 1
    options.wetting_and_drying_alpha = fd.Constant(2.0)
    options.use_automatic_wetting_and_drying_alpha = automatic
    options.wetting_and_drying_alpha_max = None
    options.coriolis_frequency = fd.Constant(1e-4)
    options.add_tracer_2d("dye_2d", "Dye", "Dye2d")
    options.swe_timestepper_options.use_semi_implicit_linearization = False
    options.swe_timestepper_options.solver_parameters = EXACT | {"snes_rtol": 1e-11}
    options.tracer_timestepper_options.solver_parameters = dict(EXACT)
    solver.assign_initial_conditions(elev=0.3 + fd.Constant(tilt) * x, dye=1 + x)
    return solver
