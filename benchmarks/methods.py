"""What is timed. Each method runs once on a tiny mesh, to compile, and then `repeats` times on a freshly read one."""

import contextlib
import gc
import itertools
import os
import resource
import runpy
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import cases
import coupled
import firedrake as fd
import interfaces
import laminate
import meshing
import numpy as np
import psutil
import quenches
import schur
import steel
import taped
from firedrake.petsc import PETSc

import fem_ocp

COMM = fd.COMM_WORLD
EVENTS = ("OCPSetUp", "OCPCycle", "OCPProduct")
FORWARD_SOLVERS = {
    "LU": taped.LU,
    "MUMPS Cholesky": {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
    "Cholesky": {
        "ksp_type": "preonly",
        "pc_type": "cholesky",
        "pc_factor_mat_ordering_type": "nd",
        "pc_factor_mat_solver_type": "petsc",
    },
    "CHOLMOD": {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"},
    # The solver works on the change over a step, so this gives the state about the digits that ours has.
    "CG, BoomerAMG": {
        "ksp_type": "cg",
        "ksp_rtol": 1e-5,
        "pc_type": "hypre",
        "pc_hypre_boomeramg_coarsen_type": "HMIS",
        "pc_hypre_boomeramg_interp_type": "ext+i",
        "pc_hypre_boomeramg_P_max": 4,
        "pc_hypre_boomeramg_truncfactor": 0.2,
        "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
        "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
        "pc_hypre_boomeramg_no_CF": True,
        "ksp_guess_type": "fischer",
        "ksp_guess_fischer_model": "2,40",
    },
}


def _arguments(mesh: Any, case: str, steps: int, gamma: float) -> dict[str, Any]:
    if case in coupled.CASES:
        return coupled.CASES[case](mesh, steps) | {"gamma": gamma}
    return (cases.tracking(mesh, steps) if case == "plain" else cases.extended(mesh, steps, case)) | {"gamma": gamma}


def _best(prepare: Callable[[Any, int], Any], path: str, steps: int, repeats: int, comm: Any = COMM) -> dict[str, Any]:
    """Time what `prepare` returns for a mesh and a number of steps. Memory is the first run's, on the largest rank."""
    prepare(fem_ocp.read_mesh(meshing.tiny_like(path), comm), min(steps, 8))()
    results = []
    for _ in range(repeats):
        run = prepare(fem_ocp.read_mesh(path, comm), steps)
        gc.collect()
        before, start = psutil.Process().memory_info().rss, (COMM.Barrier(), time.perf_counter())[1]
        result = run()
        result["seconds"] = max(COMM.allgather(time.perf_counter() - start))
        peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        memory = {"peak": max(COMM.allgather(peak)), "added": max(COMM.allgather(peak - before))}
        results.append(result | ({name: results[0][name] for name in memory} if results else memory))
    return min(results, key=lambda result: result["seconds"]) | {"first": results[0]["seconds"]}


def control(
    path: str,
    steps: int,
    gamma: float = 1e-4,
    parameters: Any = None,
    case: str = "plain",
    members: int = 1,
    repeats: int = 1,
) -> dict[str, Any]:
    """Time fem_ocp, from `ControlProblem(...)` to the last Function."""
    ensemble = fd.Ensemble(COMM, COMM.size // members) if members > 1 else None
    PETSc.Log.begin()

    def logged() -> np.ndarray:
        return np.array([[PETSc.Log.Event(name).getPerfInfo()[key] for key in ("time", "count")] for name in EVENTS])

    def prepare(mesh: Any, steps: int) -> Callable[[], dict[str, Any]]:
        arguments = {"scheme": cases.FIXED} | _arguments(mesh, case, steps, gamma)

        def run() -> dict[str, Any]:
            before = logged()
            problem = fem_ocp.ControlProblem(**arguments, ensemble=ensemble)
            solution = problem.solve(parameters)
            for series in (solution.state, solution.adjoint, solution.control):
                for _ in series:
                    pass
            result = {"nodes": arguments["V"].dim(), "iterations": solution.iterations, "objective": solution.objective}
            krylov, report = problem._workspace and problem._workspace._krylov, solution._record.report
            if not krylov:  # Newton–CG has run
                return result
            grids = getattr(getattr(krylov.method, "cycle", None), "levels", [])
            return result | {
                "unknowns": 2 * krylov.system.operators.size * krylov.system.layout.levels,
                "phases": report.seconds,
                "cycles": report.cycles,
                "newton_steps": report.newton_steps,
                "events": dict(zip(EVENTS, (logged() - before).tolist(), strict=True)),
                "grids": [(grid.rows.rows, len(grid.rows.column)) for grid in grids],
            }

        return run

    return _best(prepare, path, steps, repeats, ensemble.comm if ensemble else COMM)


def thread_speed_ups(repeats: int, **case: Any) -> dict[str, Any]:
    """Time `control` on one thread and on two by turns, in a process that has touched its memory already."""

    def seconds(threads: int) -> float:
        os.environ["FEM_OCP_THREADS"] = str(threads)
        return control(**case)["seconds"]

    seconds(1)
    return {"speed_ups": [seconds(1) / seconds(2) for _ in range(repeats)]}


def schedule(
    path: str, steps: int, count: int, variant: str = "linear", repeats: int = 1, again: bool = True
) -> dict[str, Any]:
    """Time a problem with actuators; if it is linear, then again for a higher target, and for another start."""

    def prepare(mesh: Any, steps: int) -> Callable[[], dict[str, Any]]:
        arguments = cases.actuated(mesh, steps, count, variant)
        level, first = arguments.pop("level"), fd.Constant(0)
        arguments["initial_state"] = first

        def run() -> dict[str, Any]:
            start, problem, seconds = time.perf_counter(), fem_ocp.ControlProblem(**arguments), []
            for constant, value in [(level, 1), (level, 1.2), (first, 0.1)][
                : 3 if variant == "linear" and again else 1
            ]:
                constant.assign(value)
                solution = problem.solve()
                for _ in solution.state:
                    pass
                seconds.append(time.perf_counter() - start - sum(seconds))
            return {"solves": seconds, "cycles": 0, "iterations": solution.iterations}

        return run

    result = _best(prepare, path, steps, repeats)
    return result | {"seconds": result["solves"][0]} if again else result


def fit(path: str, steps: int, count: int, repeats: int = 1) -> dict[str, Any]:
    """Time a fit of unknowns."""

    def prepare(mesh: Any, steps: int) -> Callable[[], dict[str, Any]]:
        arguments = cases.fitted(mesh, steps, count)

        def run() -> dict[str, Any]:
            solution = fem_ocp.ControlProblem(**arguments).solve()
            return {"objective": solution.objective, "iterations": solution.iterations}

        return run

    return _best(prepare, path, steps, repeats)


def fit_optimiser(path: str, steps: int, count: int, goal: float, most: int, in_prior: bool) -> dict[str, Any]:
    """Time firedrake.adjoint on that fit, until its J is within 1e-3 of `goal` or for `most` evaluations."""

    def prepare(mesh: Any, length: int) -> Callable[[], dict[str, Any]]:
        arguments = cases.fitted(mesh, length, count)
        return lambda: taped.fit(arguments, goal, most if length == steps else 1, in_prior)

    return _best(prepare, path, steps, 1)


def _least_time(prepare: Callable[[], Callable[[], Any]], repeats: int) -> dict[str, Any]:
    """Time what `prepare` returns, after one run that compiles. Each run has a new mesh."""
    seconds = []
    for _ in range(1 + repeats):
        run = prepare()
        gc.collect()
        start = time.perf_counter()
        result = run()
        seconds.append(time.perf_counter() - start)
    return {"seconds": min(seconds[1:]), "iterations": getattr(result, "iterations", "")}


def steel_job(job: str, shape: str, steps: int, lag: int = 1, repeats: int = 1) -> dict[str, Any]:
    """Time the "loop", a "simulation", a "second simulation", the "fit" or the "flux" for the cooling steel."""

    def cooled(V: Any) -> Any:
        return fem_ocp.ControlProblem(**steel.cooling(V, steps))

    if job in ("fit", "flux"):
        readings = cooled(steel.space(shape)).simulate().readings["middle"]

    def prepare() -> Callable[[], Any]:
        V = steel.space(shape)
        if job == "loop":
            return lambda: steel.loop(V, steps, lag)
        if job == "simulation":
            return lambda: cooled(V).simulate()
        if job == "second simulation":
            problem = cooled(V)
            problem.simulate()
            return problem.simulate
        arguments = steel.fitted if job == "fit" else steel.flux_from
        return lambda: fem_ocp.ControlProblem(**arguments(V, steps, readings)).solve()

    return _least_time(prepare, repeats)


def quench(case: str, with_peers: bool) -> dict[str, Any]:
    """Time the adaptive scheme beside the other ways."""
    return quenches.compared(case, FORWARD_SOLVERS["CG, BoomerAMG"], with_peers)


def wind(has_walls: bool, is_bounded: bool, gammas: list[float]) -> dict[str, Any]:
    """Count the iterations at default settings, for three speeds of a wind through a square."""
    V = fd.FunctionSpace(fd.UnitSquareMesh(32, 32), "CG", 1)
    x, speed, gamma = fd.SpatialCoordinate(V.mesh())[0], fd.Constant(1), fd.Constant(1)
    problem = fem_ocp.ControlProblem(
        V,
        lambda t: fd.sin(fd.pi * t) * x,
        gamma=gamma,
        final_time=1,
        steps=32,
        bcs=fd.DirichletBC(V, 0, "on_boundary") if has_walls else [],
        form=speed * fd.TrialFunction(V).dx(0) * fd.TestFunction(V) * fd.dx,
        control_bounds=(-0.5, 1.5) if is_bounded else None,
    )

    def iterations(wind_speed: float, price: float) -> int:
        speed.assign(wind_speed)
        gamma.assign(price)
        return problem.solve().iterations

    return {"iterations": [[iterations(each, price) for price in gammas] for each in (15, 30, 60)]}


def laminate_job(job: str, cells: int, has_oven: bool, lag: int = 1, repeats: int = 1) -> dict[str, Any]:
    """Time the "loop", a "simulation" or the "schedule" for the curing laminate, over 80 steps."""

    def prepare() -> Callable[[], Any]:
        W = laminate.space(cells, has_oven)
        if job == "loop":
            return lambda: laminate.loop(W, 80, lag)
        if job == "simulation":
            return lambda: fem_ocp.ControlProblem(**laminate.curing(W, 80)).simulate({"dial": laminate.DIAL})
        return lambda: fem_ocp.ControlProblem(**laminate.curing(W, 80)).solve()

    return _least_time(prepare, repeats)


def simulate(path: str, steps: int, repeats: int = 1) -> dict[str, Any]:
    """Time `simulate` on the problem of `fit`."""

    def prepare(mesh: Any, steps: int) -> Callable[[], dict[str, Any]]:
        arguments = cases.fitted(mesh, steps, 4)
        return lambda: {"iterations": fem_ocp.ControlProblem(**arguments).simulate().iterations}

    return _best(prepare, path, steps, repeats)


def receding_horizon(repeats: int = 1) -> dict[str, Any]:
    """Time that demo, in a scratch folder for its picture."""
    demo = str(Path(__file__).resolve().parents[1] / "demos" / "receding_horizon.py")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return _least_time(lambda: lambda: runpy.run_path(demo), repeats)


def heated_days(days: int) -> dict[str, Any]:
    """Time the heated room's three radiators over some days, in quarter hours."""
    demo = runpy.run_path(str(Path(__file__).parents[1] / "demos" / "heated_room.py"))

    def prepare(_: Any, steps: int) -> Callable[[], dict[str, Any]]:
        arguments = demo["room"](fem_ocp.read_mesh(demo["MESH"]), steps)
        return lambda: {"objective": fem_ocp.ControlProblem(**arguments).solve().objective}

    return _best(prepare, str(meshing.unit_box(2, 2300)), 96 * days, 1)


def schedule_optimiser(path: str, steps: int, count: int, variant: str, most: int) -> dict[str, Any]:
    """Time firedrake.adjoint, until its amplitudes are within 1e-3 of the optimal ones or for `most` iterations."""

    def prepare(mesh: Any, length: int) -> Callable[[], dict[str, Any]]:
        arguments = cases.actuated(mesh, length, count, variant)
        del arguments["level"]
        V, solution = arguments["V"], fem_ocp.ControlProblem(**arguments | {"scheme": "backward-euler"}).solve()
        optimum = np.column_stack(list(solution.amplitudes.values()))[:-1]
        times = solution.times[1:-1] if variant == "moving" else [None]
        shapes = [[fd.Function(V).interpolate(b).dat.data_ro for b in cases.heaters(V, count, t)] for t in times]
        return lambda: taped.dials(arguments, np.array(shapes), optimum, 1e-3, most if length == steps else 1)

    return _best(prepare, path, steps, 1)


def simulation(path: str, steps: int, solver: str, repeats: int = 1, tabulated: bool = True) -> dict[str, Any]:
    """Time one forward simulation as Firedrake's manual writes it. Its forcing is ready, and no step is kept.

    The solver evaluates a(x) in each step's residual, unless it is `tabulated` by cells beforehand.
    """

    def prepare(mesh: Any, steps: int) -> Callable[[], dict[str, Any]]:
        arguments = cases.tracking(mesh, steps)
        if tabulated:
            arguments["diffusivity"] = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(
                arguments["diffusivity"]
            )
        V, t, tau = arguments["V"], fd.Constant(0), fd.Constant(1 / steps)
        forcing = [fd.Function(V).interpolate(arguments["target"](t.assign(k / 8))) for k in range(8)]

        def run() -> dict[str, Any]:
            u, v, state, before, f = fd.TrialFunction(V), fd.TestFunction(V), *(fd.Function(V) for _ in range(3))
            a = (u * v / tau + arguments["diffusivity"] * fd.inner(fd.grad(u), fd.grad(v))) * fd.dx
            problem = fd.LinearVariationalProblem(
                a, (before / tau + f) * v * fd.dx, state, bcs=arguments["bcs"], constant_jacobian=True
            )
            stepper = fd.LinearVariationalSolver(problem, solver_parameters=FORWARD_SOLVERS[solver])
            for step in range(steps):
                f.dat.data_wo[:] = forcing[8 * step // steps].dat.data_ro
                stepper.solve()
                before.assign(state)
            return {}

        return run

    return _best(prepare, path, steps, repeats)


def nonlinear_simulation(path: str, steps: int, case: str, lag: int, repeats: int = 1) -> dict[str, Any]:
    """Time Newton's method at each step, under the optimal control. `lag` is PETSc's for the Jacobian."""

    def prepare(mesh: Any, steps: int) -> Callable[[], dict[str, Any]]:
        arguments = _arguments(mesh, case, steps, 1e-4)
        V, controls = arguments["V"], list(fem_ocp.ControlProblem(**arguments).solve().control)

        def run() -> dict[str, Any]:
            v, state, before, u = fd.TestFunction(V), *(fd.Function(V) for _ in range(3))
            before.assign(state.assign(arguments.get("initial_state", 0)))
            F = ((state - before) * fd.Constant(steps) - u) * v * fd.dx + fd.inner(fd.grad(state), fd.grad(v)) * fd.dx
            problem = fd.NonlinearVariationalProblem(F + arguments["nonlinear_form"](state, 0), state, arguments["bcs"])
            newton = {"snes_rtol": 1e-5, "snes_lag_jacobian": lag, "snes_lag_jacobian_persists": True}
            stepper = fd.NonlinearVariationalSolver(problem, solver_parameters=FORWARD_SOLVERS["Cholesky"] | newton)
            for control in controls[1:]:
                u.dat.data_wo[:] = control.dat.data_ro
                stepper.solve()
                before.assign(state)
            return {}

        return run

    return _best(prepare, path, steps, repeats)


def optimiser(
    path: str, steps: int, gamma: float = 1e-4, case: str = "plain", algorithm: str = "L-BFGS-B", most: int = 1000
) -> dict[str, Any]:
    """Time firedrake.adjoint, until its control is within 1e-3 of the optimal one or for `most` iterations."""

    def prepare(mesh: Any, count: int) -> Callable[[], dict[str, Any]]:
        arguments = _arguments(mesh, case, count, gamma)
        solution = fem_ocp.ControlProblem(**arguments, scheme="backward-euler").solve()
        optimum = np.array([u.dat.data_ro for u in solution.control[1:-1]])
        return lambda: taped.OPTIMISERS[algorithm](arguments, optimum, 1e-3, most if count == steps else 1)

    return _best(prepare, path, steps, 1)


def peers(path: str, steps: int, repeats: int) -> dict[str, Any]:
    """Time ours and the Schur complement by turns. That has its best settings for an error of 2e-6 in the control."""
    arguments = _arguments(fem_ocp.read_mesh(path), "plain", steps, 1e-4) | {"scheme": "backward-euler"}

    def ours(parameters: dict[str, Any]) -> tuple[np.ndarray, int]:
        solution = fem_ocp.ControlProblem(**arguments).solve(parameters)
        return np.array([each.dat.data_ro for each in solution.control[1:-1]]), solution.iterations

    exact = ours(cases.PRECONDITIONERS["Multigrid"] | {"ksp_rtol": 1e-12})[0]

    def timed(way: Callable[[], tuple[np.ndarray, int]]) -> dict[str, float]:
        start = time.perf_counter()
        control, iterations = way()
        seconds = time.perf_counter() - start
        return {"seconds": seconds, "iterations": iterations, "error": abs(control - exact).max() / abs(exact).max()}

    tuned = []
    for sweeps in itertools.product((3, 6, 10), (1, 2)):
        for rtol in (3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5):
            way = partial(schur.control, arguments, rtol, *sweeps)
            if (result := timed(way))["error"] <= 2e-6:
                tuned.append((result["seconds"], way))
                break
    ways = {name: partial(ours, cases.PRECONDITIONERS[name]) for name in ("Multigrid", "RBD")}
    ways["Pearson, Stoll and Wathen"] = min(tuned, key=lambda pair: pair[0])[1]
    rounds = [{name: timed(way) for name, way in ways.items()} for _ in range(1 + repeats)]
    return {"rounds": rounds[1:]}


def interface(name: str, **sizes: int) -> dict[str, Any]:
    """Run a function of interfaces.py."""
    return getattr(interfaces, name)(**sizes)


def field_costs(nodes: int, steps: int, repeats: int) -> dict[str, Any]:
    """Time the usual problem with each further cost of its control, and with bounds."""
    arguments = _arguments(fem_ocp.read_mesh(meshing.unit_box(2, nodes)), "plain", steps, 1e-4)
    more = {"control_bounds": (0, 20), "control_sparsity": 5e-4, "control_rate_weight": 1e-6, "control_smoothing": 1e-6}

    def solve(name: str) -> Any:
        return fem_ocp.ControlProblem(**arguments, **{name: more[name]}).solve()

    return {name: _least_time(lambda name=name: partial(solve, name), repeats) for name in more}


def hard_case(name: str, nodes: int, steps: int, gammas: list[float]) -> dict[str, Any]:
    """Count PRESB's and RBD's iterations and the multigrid's cycles for each γ, to a residual of 1e-8."""
    gamma = fd.Constant(1)
    problem = fem_ocp.ControlProblem(**cases.hard_cases(nodes, steps)[name](), gamma=gamma)
    counts: dict[str, list[int | None]] = {method: [] for method in cases.PRECONDITIONERS}
    for method, parameters in cases.PRECONDITIONERS.items():
        for value in gammas:
            gamma.assign(value)
            solution = problem.solve(parameters)
            reached = solution.residuals <= 1e-8 * solution.residuals[0]
            # An iteration may hold several cycles, so those are counted to the end of the solve.
            counts[method].append(solution._record.report.cycles or (int(reached.argmax()) if reached.any() else None))
    return counts


def cycles(name: str, diffusivity: float, nodes: int, steps: int, gammas: list[float]) -> dict[str, Any]:
    """Count the cycles for each γ, at default settings."""
    arguments = cases.extended(fem_ocp.read_mesh(meshing.unit_box(2, nodes)), steps, name)
    gamma, counts = fd.Constant(1), []
    problem = fem_ocp.ControlProblem(**arguments | {"diffusivity": diffusivity}, gamma=gamma)
    for value in gammas:
        gamma.assign(value)
        counts.append(problem.solve()._record.report.cycles)
    return {"cycles": counts}


def coupled_cycles(case: str, nodes: int, steps: int, gammas: list[float]) -> dict[str, Any]:
    """Count the cycles for each γ on a system without bounds."""
    arguments = coupled.CASES[case](fem_ocp.read_mesh(meshing.unit_box(2, nodes)), steps) | {"control_bounds": None}
    solutions = (fem_ocp.ControlProblem(**arguments, gamma=each).solve() for each in gammas)
    return {"cycles": [each._record.report.cycles for each in solutions]}


def bandwidth() -> dict[str, Any]:
    """Measure the bytes per second of y ← y + ax on vectors far beyond the caches, on the slowest rank."""
    x, y = (PETSc.Vec().createWithArray(np.ones(2**26), comm=PETSc.COMM_SELF) for _ in range(2))
    seconds = []
    for _ in range(10):
        start = (COMM.Barrier(), time.perf_counter())[1]
        y.axpy(0.5, x)
        seconds.append(max(COMM.allgather(time.perf_counter() - start)))
    return {"bandwidth": 24 * x.size / min(seconds)}
