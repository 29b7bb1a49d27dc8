"""The usual way: tape a backward Euler simulation with firedrake.adjoint, and hand it to an optimiser."""

import contextlib
from typing import Any

import firedrake as fd
import numpy as np
import scipy.linalg
import scipy.optimize
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation, set_working_tape
from pyadjoint import MinimizationProblem, TAOSolver
from ufl.algorithms import estimate_total_polynomial_degree

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "petsc"}


def reduced_functional(
    V, target, *, gamma, final_time, steps, bcs, times=None, diffusivity=1, source=None, initial_state=0, capacity=1,
    form=None, load=None, nonlinear_form=None, control_measure=fd.dx, target_measure=fd.dx,
) -> Any:  # fmt: skip
    """Return J as a function of the controls at steps 1 … N − 1. The arguments are ControlProblem's."""
    u, v, is_even = fd.TrialFunction(V), fd.TestFunction(V), times is None
    state, before, control = fd.Function(V), fd.Function(V).interpolate(initial_state), fd.Function(V)
    # The tape records changes to a Function, and not to a Constant.
    t, tau = (fd.Function(fd.FunctionSpace(V.mesh(), "R", 0)) for _ in range(2))
    if is_even:
        times, tau = np.linspace(0, final_time, steps + 1), fd.Constant(final_time / steps)
    g = target(t)
    a = capacity * u * v / tau * fd.dx + fd.inner(diffusivity * fd.grad(u), fd.grad(v)) * fd.dx + (form or 0)
    L = capacity * before * v / tau * fd.dx + control * v * control_measure
    L += (source(t) * v * fd.dx if source else 0) + (load(t) if load else 0)
    controls = [fd.Function(V) for _ in times[2:]]
    continue_annotation()
    try:
        with set_working_tape() as tape:
            if nonlinear_form:
                problem = fd.NonlinearVariationalProblem(fd.action(a, state) + nonlinear_form(state, t) - L, state, bcs)
                solver = fd.NonlinearVariationalSolver(problem, solver_parameters=LU)
            else:
                problem = fd.LinearVariationalProblem(a, L, state, bcs=bcs, constant_jacobian=is_even)
                solver = fd.LinearVariationalSolver(problem, solver_parameters=LU)
            # The term that pairs state and target gets the quadrature of ∫gv, which matters where g jumps.
            paired = g * state * target_measure(degree=estimate_total_polynomial_degree(g * v))
            squares = (state**2 + g**2) * target_measure + (gamma * control**2 * control_measure if gamma else 0)
            step_cost = tau / 2 * squares - tau * paired
            J = 0.0
            for k, value in enumerate(controls, 1):
                t.assign(times[k])
                if not is_even:
                    tau.assign(times[k] - times[k - 1])
                control.assign(value)
                solver.solve()
                before.assign(state)
                J += fd.assemble(step_cost)
            return ReducedFunctional(J, [Control(value) for value in controls], tape=tape)
    finally:
        pause_annotation()


def value_and_gradient(functional: Any, V: Any, controls: np.ndarray) -> tuple[float, np.ndarray]:
    """Evaluate J and its derivative at nodal controls (step, node)."""
    value = functional([fd.Function(V, val=values.copy()) for values in controls])
    return float(value), np.array([part.dat.data_ro for part in functional.derivative()])


def quasi_newton(arguments: dict[str, Any], optimum: np.ndarray, accuracy: float, most: int = 1000) -> dict[str, float]:
    """Run L-BFGS-B until the control is within `accuracy` of `optimum` in L², or for `most` iterations."""
    V, bounds = arguments["V"], arguments.get("control_bounds")
    functional = reduced_functional(**{name: value for name, value in arguments.items() if name != "control_bounds"})
    lumped = fd.assemble(fd.TestFunction(V) * arguments.get("control_measure", fd.dx)).dat.data_ro
    nodes = np.flatnonzero(lumped > 1e-12 * lumped.max())
    # In these variables the price's Hessian is about the identity, which is what suits the optimiser best.
    scale = np.sqrt(arguments["gamma"] * arguments["final_time"] / arguments["steps"] * lumped[nodes])
    goal, controls = (optimum[:, nodes] * scale).ravel(), np.zeros_like(optimum)

    def evaluate(z: np.ndarray) -> tuple[float, np.ndarray]:
        controls[:, nodes] = z.reshape(len(controls), -1) / scale
        value, gradient = value_and_gradient(functional, V, controls)
        return value, (gradient[:, nodes] / scale).ravel()

    limits = bounds and scipy.optimize.Bounds(*(np.tile(side * scale, len(controls)) for side in bounds))
    return _descend(evaluate, goal, limits, accuracy, most)


def dials(
    arguments: dict[str, Any], shapes: np.ndarray, optimum: np.ndarray, accuracy: float, most: int
) -> dict[str, float]:
    """Run L-BFGS-B on amplitudes (step, actuator), whose `shapes` are nodal values (step or 1, actuator, node).

    The tape has one field for each step, which is far quicker than one real number for each amplitude.
    """
    given, V, gamma = dict(arguments, gamma=0), arguments["V"], arguments["gamma"]
    lower, upper = next(iter(given.pop("actuators").values())).bounds
    functional = reduced_functional(**given)
    steps = np.diff(given.get("times") or np.linspace(0, given["final_time"], given["steps"] + 1))[:-1, None]
    scale = np.sqrt(gamma * steps) + 0 * optimum

    def evaluate(z: np.ndarray) -> tuple[float, np.ndarray]:
        amplitudes = z.reshape(scale.shape) / scale
        value, gradient = value_and_gradient(functional, V, (amplitudes[:, None] @ shapes)[:, 0])
        return value + z @ z / 2, z + ((shapes @ gradient[..., None])[..., 0] / scale).ravel()

    limits = scipy.optimize.Bounds(lower * scale.ravel(), upper * scale.ravel())
    return _descend(evaluate, (optimum * scale).ravel(), limits, accuracy, most)


def _descend(evaluate: Any, goal: np.ndarray, limits: Any, accuracy: float, most: int) -> dict[str, float]:
    def error(z: np.ndarray) -> float:
        return float(np.linalg.norm(z - goal) / np.linalg.norm(goal))

    def stop(z: np.ndarray) -> None:
        if error(z) <= accuracy:
            raise StopIteration

    options = {"maxiter": most, "ftol": 0, "gtol": 0, "maxcor": 20}
    result = scipy.optimize.minimize(
        evaluate, 0 * goal, jac=True, method="L-BFGS-B", bounds=limits, callback=stop, options=options
    )
    return {"iterations": result.nit, "error": error(result.x)}


def newton(arguments: dict[str, Any], optimum: np.ndarray, accuracy: float, most: int = 1000) -> dict[str, float]:
    """Run TAO's Newton method with the L² Riesz map, until the control is within `accuracy` of `optimum`."""
    lumped = fd.assemble(fd.TestFunction(arguments["V"]) * fd.dx).dat.data_ro
    parameters = {
        "tao_type": "nls",
        "tao_max_it": most,
        "tao_ls_type": "unit",
        "tao_nls_ksp_type": "cg",
        "tao_nls_pc_type": "python",
        "tao_nls_pc_python_type": "pyadjoint.optimization.tao_solver.RieszMapPC",
    }
    solver = TAOSolver(MinimizationProblem(reduced_functional(**arguments)), parameters)
    tao, errors = solver.tao, []

    def is_near(controls: np.ndarray) -> bool:
        gap = controls.reshape(optimum.shape) - optimum
        errors.append(float(np.sqrt((gap**2 @ lumped).sum() / (optimum**2 @ lumped).sum())))
        return errors[-1] <= accuracy

    def stop_linear(ksp: Any, iteration: int, norm: float) -> int:
        # TAO solves for minus the step.
        is_done = iteration and (is_near(solver.x.array_r - ksp.getSolution().array_r) or len(errors) > most)
        return ksp.ConvergedReason.CONVERGED_RTOL if is_done else ksp.ConvergedReason.ITERATING

    def stop(tao: Any) -> None:
        if is_near(solver.x.array_r) or len(errors) > most:
            tao.setConvergedReason(tao.ConvergedReason.CONVERGED_USER)

    tao.setConvergenceTest(stop)
    tao.getKSP().setConvergenceTest(stop_linear)
    solver.solve()
    return {"iterations": tao.getKSP().getIterationNumber(), "error": errors[-1]}


OPTIMISERS = {"L-BFGS-B": quasi_newton, "TAO Newton": newton}


def fit(arguments: dict[str, Any], goal: float, most: int, in_prior: bool) -> dict[str, float]:
    """Run L-BFGS-B on `cases.fitted` until J is within 1e-3 of `goal`.

    It works in the Constants' logarithms, and for a field in the norm of L² or of its prior.
    """
    V, steps, sensors, unknowns = (arguments[name] for name in ("V", "steps", "sensors", "unknowns"))
    u, v, state, before = fd.TrialFunction(V), fd.TestFunction(V), fd.Function(V), fd.Function(V)
    cloud = fd.VertexOnlyMesh(V.mesh(), [each.point for each in sensors.values()])
    points, ordered = (fd.FunctionSpace(mesh, "DG", 0) for mesh in (cloud, cloud.input_ordering))
    data = [
        fd.Function(points).interpolate(fd.Function(ordered, val=row.copy()))
        for row in np.transpose([s.target for s in sensors.values()])
    ]
    is_field, real = "start" in unknowns, fd.FunctionSpace(V.mesh(), "R", 0)
    controls = [fd.Function(V)] if is_field else [fd.Function(real, val=float(m.value)) for m in unknowns.values()]
    a = arguments["diffusivity"]
    a = a if is_field else fd.replace(a, dict(zip((m.value for m in unknowns.values()), controls, strict=True)))
    continue_annotation()
    try:
        with set_working_tape() as tape:
            J, m = 0.0, controls[0]
            before.assign(m if is_field else arguments["initial_state"])
            if is_field:
                J += fd.assemble(
                    (unknowns["start"].weight * m**2 + unknowns["start"].smoothing * fd.grad(m) ** 2) / 2 * fd.dx
                )
            forms = (steps * u * v + a * fd.inner(fd.grad(u), fd.grad(v))) * fd.dx, (steps * before + 1) * v * fd.dx
            problem = fd.LinearVariationalProblem(*forms, state, bcs=arguments["bcs"], constant_jacobian=is_field)
            solver, weight = (
                fd.LinearVariationalSolver(problem, solver_parameters=LU),
                next(iter(sensors.values())).weight,
            )
            for readings in data[1:]:
                solver.solve()
                before.assign(state)
                J += fd.assemble(
                    weight / steps / 2 * (fd.assemble(fd.interpolate(state, points)) - readings) ** 2 * fd.dx
                )
            functional = ReducedFunctional(J, [Control(each) for each in controls], tape=tape)
    finally:
        pause_annotation()
    scale, found = np.sqrt(fd.assemble(v * fd.dx).dat.data_ro), []
    if in_prior:
        prior = unknowns["start"].weight * u * v + unknowns["start"].smoothing * fd.inner(fd.grad(u), fd.grad(v))
        root = scipy.linalg.cholesky(fd.assemble(prior * fd.dx).petscmat.convert("dense").getDenseArray())

    def unscaled(z: np.ndarray, transposed: bool = False) -> np.ndarray:
        return scipy.linalg.solve_triangular(root, z, int(transposed)) if in_prior else z / scale

    def evaluate(z: np.ndarray) -> tuple[float, np.ndarray]:
        values = [fd.Function(V, val=unscaled(z))] if is_field else [fd.Function(real, val=m) for m in np.exp(z)]
        found.append(float(functional(values)))
        if found[-1] <= (1 + 1e-3) * goal or len(found) > most:
            raise StopIteration
        gradient = np.concatenate([each.dat.data_ro.ravel() for each in functional.derivative()])
        return found[-1], unscaled(gradient, True) if is_field else gradient * np.exp(z)

    with contextlib.suppress(StopIteration):
        first = 0 * scale if is_field else np.log([float(each.value) for each in unknowns.values()])
        scipy.optimize.minimize(
            evaluate, first, jac=True, method="L-BFGS-B", options={"maxcor": 50, "ftol": 0, "gtol": 0}
        )
    return {"iterations": len(found), "objective": min(found)}
